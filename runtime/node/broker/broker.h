/* The topics as a node serves them: the machine, and the work around it that needs the disk or the
 * leader. It reads partitions, feeds subscriptions that are behind, compacts, answers questions,
 * and has the log trimmed once enough has expired. */
#ifndef KEEL_RUNTIME_NODE_BROKER_BROKER_H
#define KEEL_RUNTIME_NODE_BROKER_BROKER_H

#include "log/service/service.h"
#include "runtime/machine/machine.h"
#include "runtime/machine/topics/transactions.h"

/* After decompressing this much of Kafka's batches, leave the rest for another turn of the loop. */
enum { BROKER_EXPANDED_BYTES_ENOUGH = 4 << 20 };

/* Trimming follows checkpoints, which only writing brings about. So once this much has expired,
 * and no checkpoint has come by itself for a while, the broker asks for one. */
enum { BROKER_TRIM_BYTES_LEAST = 4 << 20 };

/* For a front end. These are the service's callbacks of the same names. */
struct broker_watcher {
    void (*leading)(struct broker_watcher *watcher, bool leading);
    void (*applied)(struct broker_watcher *watcher);
    void (*writable)(struct broker_watcher *watcher);
};

struct broker {
    struct loop *loop;
    struct flow *flow;
    struct topics *topics;
    struct service *service;
    struct broker_watcher *watcher; /* Optional. */
    bool leading;
    struct expander expander; /* Shared, so its output is valid only until the caller returns. */

    struct list feeds;
    size_t feed_count;
    uint64_t host_changes; /* The flow's, when the feeder last followed them. */
    struct timer trim_timer, disk_pressure_timer, cleaner_timer;
    struct cleaning *cleaning; /* The pass of compaction that is under way, or null. */
    size_t keys_max;           /* That a pass maps. 0, unless a test wants fewer than fit. */
    uint64_t full_log_bytes;   /* The log's size when compaction met full disks, or 0. */
    uint64_t missed_reported;  /* Of the topics' events_missed. */
};

/* Borrows the machine. Then open the service on that, and set `service`. */
struct broker *broker_open(struct loop *loop, struct runtime_machine *runtime);

/* Stop it before closing the service, and close it after the machine. */
void broker_stop(struct broker *broker);
void broker_close(struct broker *broker);

/* The service's callbacks. The last two are for bodies from FLOW_TOPICS_FIRST to FLOW_TOPICS_LAST.
 */
void broker_leading(struct broker *broker, bool leading);
void broker_applied(struct broker *broker);
void broker_writable(struct broker *broker);
void broker_query(struct broker *broker, struct service_query *query);
int broker_outcome(struct broker *broker, struct buffer *answer);

/* What Kafka's clients know the current leader by, or -1 under version 1. */
int32_t broker_leader_epoch(const struct broker *broker);

/* As service_propose(). The outcome is the topics' `result` during the proposal's `done`. */
int broker_propose(struct broker *broker, const struct topics_record *record,
                   struct service_proposal *proposal);

#endif
