/* A node as its clients see it: a replica, the table of members and their deliveries, and a server
 * for sessions (log/client/session.h) and administrators (log/client/admin.h). It drives one state
 * machine.
 *
 * No callback runs inside a call made here, except the machine's loading hooks in service_open()
 * and the cancellations in service_close(). A callback may call anything but service_close(). */
#ifndef KEEL_LOG_SERVICE_SERVICE_H
#define KEEL_LOG_SERVICE_SERVICE_H

#include "engine/base/quota.h"
#include "log/protocol/status.h"
#include "log/replica/replica.h"
#include "log/security/guard.h"
#include "log/service/machine.h"
#include "log/service/turns.h"

struct service;

/* For a node's loop. It covers a synced write to a fast disk, the longest step of a call. */
#define SERVICE_BUSY_POLL_DEFAULT (400 * MICROSECOND)
#define SERVICE_BUSY_POLL_MAX (10 * MILLISECOND)

#define SERVICE_MEMBER_TIMEOUT_DEFAULT (2 * SECOND)
#define SERVICE_GRACE_DEFAULT (100 * MILLISECOND)
#define SERVICE_PAYLOAD_MAX (64 * MIB)
#define SERVICE_PAYLOAD_DEFAULT SERVICE_PAYLOAD_MAX

/* What a client wants to do, with the subject that permit() is shown. */
enum service_action {
    SERVICE_JOIN,       /* The greeting. */
    SERVICE_SEND,       /* A member's record. Asked only in a secured cluster. */
    SERVICE_QUERY,      /* A member's question. Asked only in a secured cluster. */
    SERVICE_INSPECT,    /* An outsider's question, or nothing for the status. */
    SERVICE_ADMINISTER, /* The command, or nothing for an eviction or a change of nodes. */
};

/* A question on its way to an answer. The node is as fresh as its asker required. */
struct service_query {
    uint64_t member; /* Live when the handler is called. 0 for an administrator. */
    const struct principal *principal; /* Valid during the handler's call. */
    struct bytes question;             /* Valid during the handler's call. */

    /* For a handler that answers later. If the asker goes away first, `cancel` (if set) is called
     * in place of the answer, and the query is freed. Set it unless you answer at once. */
    void (*cancel)(struct service_query *query);
    void *context;
};

/* Every callback is optional but `stopped`. */
struct service_handler {
    /* Answer it once with service_answer(), now or later. Queries change nothing, and may be
     * repeated at another node. */
    void (*query)(void *context, struct service_query *query);

    /* This node began to lead, or ceased to. What it proposes from here precedes every member's
     * record of the term, which is how a setting that changes applying enters the log. */
    void (*leading)(void *context, bool leading);

    /* After each committed record, of every kind. `effective` is false for a resend, a gap and a
     * fenced member's record. */
    void (*observe)(void *context, const struct record *record, bool effective);

    /* After a run of records, or after the state was replaced by a peer's checkpoint. */
    void (*applied)(void *context);

    /* service_congested() has become false. */
    void (*writable)(void *context);

    /* Directly after the machine applied an administrator's command: its status, with the answer
     * or the error's message appended to `answer`. */
    int (*outcome)(void *context, const struct record *command, struct buffer *answer);

    /* Without this, whoever the guard lets in may do anything but administer, unless its
     * rights are narrow. `greeting` is the member's, for SERVICE_SEND and SERVICE_QUERY. */
    int (*permit)(void *context, const struct principal *principal, struct bytes greeting,
                  enum service_action action, struct bytes subject, struct error *refusal);

    /* The same number for the greetings of members that work together, or 0: see turns.h. */
    uint64_t (*tenant)(void *context, struct bytes greeting);

    /* Asked on full disks. If a member's record would add to what is kept, appends a short one that
     * the machine refuses, to take its place, and returns true. */
    bool (*adds)(void *context, struct bytes record, struct buffer *refusal);

    /* The last callback, as in log/replica/replica.h. Close the service from outside it. */
    void (*stopped)(void *context, const struct error *error);
};

/* Every size and time may be 0, for its default. */
struct service_options {
    struct replica_options replica;
    const char *listen;      /* Null: only service_connect() reaches this node. */
    struct machine *machine; /* Borrowed, and empty. The service sets its `output`. */

    uint64_t member_timeout; /* Silence that evicts. */
    uint64_t grace;          /* How long a member whose connection closed has to come back. */
    size_t payload_max;      /* A member keeps the limit of the leader that it joined through. */
    size_t connections_max;
    size_t buffer_bytes; /* Of all clients' connections together: see service_quota(). */

    /* This node's directory of credentials, which secures the cluster. */
    const char *tls;

    /* Optional. Writes what enters the log in place of a record that permit() refuses, since its
     * number cannot be withdrawn. The default is an empty record. */
    void (*put_refused)(struct buffer *out, struct bytes record);
};

/* Recovers the directory, blocking, and listens. Copies the options. */
int service_open(struct loop *loop, const struct service_options *options,
                 const struct service_handler *handler, void *context, struct service **opened,
                 struct error *error);

/* Hands leadership over and syncs. `stopped` follows. */
void service_stop(struct service *service);

/* Releases the service at once. Pending proposals and scans get no callback. */
void service_close(struct service *service);

/* A stream to this node that stays within the process, for a session's `dial` on the same loop.
 * The session then prefers this node for its deliveries. */
struct stream *service_connect(struct service *service);

/* Null if the cluster is not secured. For the node's other ports. */
struct guard *service_guard(const struct service *service);

/* What clients' connections may hold in their buffers. The node's other ports share it. */
struct quota *service_quota(struct service *service);

/* Reads the credentials again, and hangs up on the clients whose entries changed. */
int service_reload(struct service *service, struct error *error);

/* For its view, nodes, statistics, checkpoints and changes, but not to propose or read. */
struct replica *service_replica(const struct service *service);

/* For a handler that answers later, and holds about this much of the answer meanwhile. The asker's
 * further questions wait while that comes to a lot. */
void service_expect_answer(struct service_query *query, size_t bytes);

/* With a negative status, `answer` is the message. Copies it, and frees the query. */
void service_answer(struct service_query *query, int status, struct bytes answer);

/* ---- On the leader ---- */

/* Zero it, then set `done`. It stays alive until then. */
struct service_proposal {
    /* 0: directly after the record was applied here, so the machine still holds its outcome.
     * -ENOLINK: leadership was lost, and the record may or may not commit. */
    void (*done)(struct service_proposal *proposal, int status);
    uint64_t position; /* Set by the call that proposes. */
    struct list link;
};

/* Each of these returns 0, or -EREMOTE if this node does not lead. `proposal` may be null. */

/* Copies `head` and then `rest` into one RECORD_LEADER_DATA. Also fails with -EMSGSIZE, and with
 * -EOPNOTSUPP if the machine does not know the type that the first part begins with. Hold back
 * while congested. */
int service_propose(struct service *service, struct bytes head, struct bytes rest,
                    struct service_proposal *proposal);

/* Once it is done, this node has applied all that was committed before the call. */
int service_barrier(struct service *service, struct service_proposal *proposal);

/* Fences a member. Also fails with -ESRCH if it is not a live one. */
int service_evict(struct service *service, uint64_t member, struct service_proposal *proposal);

/* No callback follows; the record still may commit. Does nothing unless it is pending. */
void service_proposal_cancel(struct service_proposal *proposal);

bool service_congested(const struct service *service);

/* For a client of another port, whose record was just proposed. It sends no more while
 * sender_waits(). Call the second before freeing it. */
void service_charge(struct service *service, struct turn_sender *sender, size_t bytes,
                    uint64_t position);
void service_forget_sender(struct service *service, struct turn_sender *sender);

/* ---- Reading applied records ---- */

/* Finds an excerpt in the recent tail. The bytes are valid until the next peek, or the caller's
 * return to the loop or the service. On a miss, scan its one position. */
bool service_peek(struct service *service, struct excerpt excerpt, struct bytes *bytes);

/* Zero it, then set the fields above `next`. */
struct service_scan {
    uint64_t first, last; /* 1 <= first <= last <= service_applied(). */
    bool skip_trimmed;    /* For a range that the machine keeps only some records of. */

    /* Optional, borrowed and sorted, with `skip_trimmed`. It may pass over records that have none
     * of these (log/format/tags.h), and then reads little besides those that do. */
    const struct tags *tags;

    /* Each RECORD_DATA and RECORD_LEADER_DATA that took effect, in order, valid during the call.
     * Returning false ends the scan after this record. */
    bool (*record)(struct service_scan *scan, const struct record *record);

    /* Optional. A salvage gave up the records from `first` to `last`. The scan then ends. */
    void (*lost)(struct service_scan *scan, uint64_t first, uint64_t last);

    /* 0, -ENOENT if the record at `next` was trimmed, or -EIO if it is damaged on this node. The
     * scan may be started again or freed from here. */
    void (*done)(struct service_scan *scan, int status);

    uint64_t next; /* The first position that was not looked at. */

    /* The service's. */
    struct service *service;
    struct replica_read read;
    struct timer timer;
    struct list link;
    bool ended;
};

/* During `record`: what to hold so that its body lasts, for rope_put(). May be null. */
struct shared *service_scan_memory(const struct service_scan *scan, uint64_t position);

/* Goes in slices, so that a long scan does not stall the loop. */
void service_scan(struct service *service, struct service_scan *scan);

/* No callback follows. Does nothing unless the scan is pending. Not from its own `record`. */
void service_scan_cancel(struct service_scan *scan);

uint64_t service_applied(const struct service *service);

/* ---- Status ---- */

/* Equal on all replicas that have applied the same records. 0 under version 1. */
uint64_t service_digest(const struct service *service);

/* For a member that joins now: the option, or less under a small memory budget. */
size_t service_payload_max(const struct service *service);

uint64_t service_epoch(const struct service *service);

/* Lists the members too. Release it with service_status_free(). */
void service_status(const struct service *service, struct service_status *status);

struct service_stats {
    /* Of the records applied since this node started. */
    uint64_t joins, joins_refused, resends_skipped, gaps_refused, fenced_refused;
    uint64_t departures[DEPARTURE_OVERRUN + 1]; /* By enum departure. */

    uint64_t connections_refused, protocol_errors;
    uint64_t record_frames, records_received, pauses, ticks;
    uint64_t delivery_frames, deliveries_sent, payloads_read; /* The last: from storage. */
    uint64_t queries, fresh_timeouts;

    /* Levels. */
    uint64_t connections, members, deliveries_unacknowledged;
};

void service_stats(const struct service *service, struct service_stats *stats);

/* ---- Offline ---- */

struct service_replay {
    uint64_t checkpoint; /* The position of the snapshot that it began from, or 0. */
    uint64_t position;   /* Of the last record. */
    uint64_t epoch;
    size_t members;
};

/* Rebuilds an empty machine from the checkpoint and segments in a directory, blocking and changing
 * nothing there. It applies every stored record, the last few of which may not have committed. */
int service_replay(struct loop *loop, const char *directory, struct machine *machine,
                   struct service_replay *replay, struct error *error);

#endif
