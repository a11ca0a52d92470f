/* The epochs of a log: who its members are, which of their records count, and what each is still
 * to be told. The ledger stands between the committed records and the state machine. It is pure, so
 * every replica holds the same one.
 *
 * Each join and departure begins the next epoch, and a member is named by the one it joined in. */
#ifndef KEEL_LOG_SERVICE_LEDGER_H
#define KEEL_LOG_SERVICE_LEDGER_H

#include "engine/base/list.h"
#include "engine/base/table.h"
#include "log/format/snapshot_writer.h"
#include "log/service/machine.h"
#include "log/service/outbox.h"
#include "log/service/skipped.h"

enum {
    LEDGER_MEMBERS_MAX = 16384,       /* Under version 1, so it cannot change. */
    LEDGER_RECOVERY_SHIFT = 22,       /* A recovery raises an epoch's bits from here up. */
    LEDGER_ERA_ORIGIN_S = 1735689600, /* 2025-01-01 */
};

/* The body of a RECORD_JOIN. */
struct join_request {
    uint64_t token; /* Random, from the client. It tells a resent join from a second member. */
    uint64_t payload_max;
    struct bytes principal, label, claim, greeting;
};

void join_request_encode(struct buffer *out, const struct join_request *join);
bool join_request_decode(struct bytes encoded, struct join_request *join);

struct ledger_member {
    uint64_t id;
    uint64_t sequence; /* Of its last applied record. */
    uint64_t joined_wall;
    struct join_request join; /* Its bytes are in `text`. */
    struct outbox outbox;

    void *presence; /* For the ledger's owner, and no part of the replicated state. */

    struct list link;
    struct table_entry by_id, by_token, by_claim;
    uint64_t save_next, save_end; /* The deliveries that the open snapshot still lacks. */
    uint8_t text[];
};

/* All optional. They must not change the ledger. */
struct ledger_handler {
    void (*joined)(void *context, struct ledger_member *member);
    void (*refused)(void *context, uint64_t token, const struct error *reason);

    /* Before and after the machine's depart(). The member is freed in between. */
    void (*departing)(void *context, struct ledger_member *member, enum departure why,
                      const struct record *record);
    void (*departed)(void *context);

    /* The member has a new delivery, or one of its records was applied. If `receipt` is true, that
     * was an acknowledgement, and the member waits to hear of it. */
    void (*progress)(void *context, struct ledger_member *member, bool receipt);
};

struct ledger {
    uint64_t epoch;
    struct list members; /* Oldest first. */
    struct table by_id, by_token, by_claim;
    struct skipped_set skipped;
    uint64_t members_max;
    uint64_t members_memory;                   /* Without their outboxes. */
    uint64_t first_limits[MACHINE_LIMITS_END]; /* By number, as they are before any record. */

    struct machine *machine;
    struct machine_output output;
    const struct ledger_handler *handler;
    void *context;

    /* Positions at or below `saved_at` that a delivery came to name afterwards. The snapshot does
     * not list those, and the machine may let go of them while the outbox still needs them. */
    struct table pins;
    uint64_t saved_at;

    /* While a snapshot is being written. */
    struct snapshot_writer writer;
    struct snapshot machine_snapshot;
    bool machine_saved;
    uint64_t lowest_kept;
};

void ledger_init(struct ledger *ledger, struct machine *machine,
                 const struct ledger_handler *handler, void *context);

/* Leaves the machine as it is, but for its count of memory. */
void ledger_free(struct ledger *ledger);

/* These numbers enter the digest. */
enum ledger_result {
    LEDGER_APPLIED,
    LEDGER_RESENT,  /* It applied before. */
    LEDGER_GAP,     /* An earlier record of its member is missing. */
    LEDGER_FENCED,  /* Its member is gone. */
    LEDGER_REFUSED, /* A join that was turned down, or a malformed record. */
    LEDGER_UNKNOWN, /* This build cannot apply it, and so must not apply the next. */
};

/* Takes every committed record, in order. `count` includes the records after it in memory that are
 * of the same batch, which the machine may look ahead to. */
enum ledger_result ledger_apply(struct ledger *ledger, const struct record *record, size_t count);

/* Puts LEDGER_UNKNOWN into words. */
int ledger_fail_unknown(const struct record *record, struct error *error);

/* Of all that applying has produced since version 2 began. 0 until then. */
uint64_t ledger_digest(const struct ledger *ledger);

/* Appends the limits as they stand, for a RECORD_VERSION. */
void ledger_put_limits(struct ledger *ledger, struct buffer *out);

/* Live members only; else null. */
struct ledger_member *ledger_find(const struct ledger *ledger, uint64_t id);
struct ledger_member *ledger_find_token(const struct ledger *ledger, uint64_t token);

static inline struct ledger_member *ledger_member_of(struct list *link)
{
    return CONTAINER_OF(link, struct ledger_member, link);
}

static inline size_t ledger_member_count(const struct ledger *ledger)
{
    return ledger->by_id.count;
}

/* Checkpoints of the ledger and its machine together, as in struct snapshot_ops. `position` is
 * that of the last record applied. ledger_reset() calls no handler. */
void ledger_save_begin(struct ledger *ledger, struct snapshot *snapshot, uint64_t position);
bool ledger_save_step(struct ledger *ledger, size_t budget_bytes);
bool ledger_keeps(const struct ledger *ledger, const struct record *record);
void ledger_reset(struct ledger *ledger);
int ledger_load(struct ledger *ledger, uint32_t section, struct bytes item, struct error *error);
int ledger_loaded(struct ledger *ledger, uint64_t position, struct error *error);

/* Among the ledger's own files. */
enum ledger_result ledger_apply_version(struct ledger *ledger, const struct record *record);
bool ledger_take_version(struct ledger *ledger, struct reader *reader);
void ledger_remember_limits(struct ledger *ledger);
void ledger_restore_limits(struct ledger *ledger);
struct ledger_member *ledger_add_member(struct ledger *ledger, uint64_t id,
                                        const struct join_request *join);
struct delivery *ledger_add_delivery(struct ledger *ledger, struct ledger_member *member,
                                     struct bytes head, struct excerpt payload, uint64_t settled);
void ledger_save_deliveries(struct ledger *ledger, struct ledger_member *member, uint64_t end);

#endif
