/* Kafka's transactions: a two-phase commit whose steps are all records.
 *
 * A transaction has a branch at each partition that it writes to, and at each for which it commits
 * a group's offset. Its batches are appended at once, like any others, but hold the partition's
 * stable offset back. One record then decides it, and its offsets take effect with that record. The
 * leader follows up with a marker for each partition, which ends the branch there. So a partition
 * knows all that its readers need, and learns it from its own records.
 *
 *   empty --> open --+--> committing --> committed --+--> open ...
 *                    +--> aborting ----> aborted ----+ */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_TRANSACTIONS_H
#define KEEL_RUNTIME_MACHINE_TOPICS_TRANSACTIONS_H

#include "runtime/machine/topics/topics.h"

/* These shape what applying does, so only a new cluster version can change them. */
enum {
    TRANSACTIONAL_IDS_MAX = 128 * 1024,
    TRANSACTION_BRANCHES_MAX = 16 * 1024,
    PARTITION_ABORTS_MAX = 256 * 1024,
};

#define TRANSACTIONAL_ID_LIFETIME (SECOND * 7 * 24 * 3600) /* Since its last use. */

/* These numbers are stored. */
enum transaction_state {
    TRANSACTION_EMPTY = 0,
    TRANSACTION_OPEN = 1,
    TRANSACTION_COMMITTING = 2,
    TRANSACTION_ABORTING = 3,
    TRANSACTION_COMMITTED = 4,
    TRANSACTION_ABORTED = 5,
};

/* A transactional id, and its latest transaction. */
struct transaction {
    struct topics_object object;
    struct bytes id;
    struct bytes
        owner; /* The client that first used the id. Empty unless the cluster is secured. */
    struct topics_producer producer;
    struct topics_producer renewed; /* What `producer` was, if it asked for its new epoch itself. */
    enum transaction_state state;
    uint64_t timeout_ms;
    uint64_t since;    /* Steady time. When it opened, or else when it was last used. */
    uint64_t began_ms; /* Wall time, for operators. */
    struct list branches;
    size_t branch_count;
    struct heap_entry timer; /* Among the open or the idle. In neither while it awaits markers. */
    struct table_entry by_id, by_producer;

    /* Local. */
    struct list deciding_link;
    uint64_t marked_term, marked_position; /* Of the latest marker that this node proposed. */
};

struct branch {
    struct topics_object object;
    struct transaction *transaction;
    struct partition *partition;
    uint64_t first; /* Where the partition ended before its first batch, or OFFSET_NONE. */

    /* Both are empty for a branch that writes. `commit` is one item of a TOPICS_COMMIT. */
    struct bytes group, commit;
    struct table_entry entry;
    struct list in_transaction, in_partition, in_unstable;
};

/* What a transaction wrote to one partition before it was aborted. */
struct aborted_range {
    struct topics_object object;
    struct partition *partition;
    int64_t producer;
    uint64_t first, marker;
    uint64_t stable; /* Just after the marker. No later range begins before this. */
};

struct transactions {
    struct table by_id, by_producer, branches, reservations;
    struct heap open, idle;
    uint64_t memory;
    uint64_t reserved_bytes; /* Besides that, for cursors: see memory.h. */
    struct list deciding;    /* Local. Those that await markers. */
};

/* Null if there is none. */
struct transaction *topics_find_transaction(const struct topics *topics, struct bytes id);
struct transaction *topics_find_transaction_of(const struct topics *topics, int64_t producer);

/* The branch that writes. */
struct branch *transaction_find_branch(const struct topics *topics,
                                       const struct transaction *transaction,
                                       const struct partition *partition);

static inline bool transaction_is_decided(const struct transaction *transaction)
{
    return transaction->state == TRANSACTION_COMMITTING ||
           transaction->state == TRANSACTION_ABORTING;
}

/* Whether an open transaction has an offset there for the group. */
bool partition_has_pending_offset(const struct topics *topics, const struct partition *partition,
                                  struct bytes group);

/* The last stable offset. Every transaction that wrote before it has ended. */
uint64_t partition_stable(const struct partition *partition);

/* Walks the aborted ranges that overlap the offsets from `from` to before `to`. */
struct abort_walk {
    const struct partition *partition;
    size_t next;
    uint64_t to;
};

struct abort_walk partition_aborts(const struct partition *partition, uint64_t from, uint64_t to);
const struct aborted_range *abort_walk_next(struct abort_walk *walk);

/* Whether a stable batch, which has its offset, is a marker or was aborted. */
bool partition_hides(const struct partition *partition, const struct kafka_batch *batch);

#endif
