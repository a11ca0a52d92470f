/* What the parts of a member share: its life (member.c), what it asks (requests.c), what it offers
 * (offers.c) and what it runs (hosting.c). */
#ifndef KEEL_RUNTIME_MEMBER_INTERNAL_H
#define KEEL_RUNTIME_MEMBER_INTERNAL_H

#include "engine/base/tree.h"
#include "runtime/member/atomic.h"
#include "runtime/member/object_pool.h"
#include "runtime/member/state_cache.h"
#include "runtime/member/store_lookup.h"

#define SCRATCH_BYTES_KEPT MIB

enum member_phase { MEMBER_JOINING, MEMBER_SERVING, MEMBER_LEAVING, MEMBER_ENDED };

struct requests {
    struct table by_sequence;
    struct list committing; /* Done once applied. In the order of their numbers. */
    struct list awaiting;   /* Done only by an answer. */
    struct buffer question;
    bool throttled;
    bool starved; /* Somebody was told -EAGAIN. */

    struct buffer abandoned; /* The numbers of calls, which `abandoning` tells the flow. */
    struct task abandoning;
};

/* moves.c's. */
struct moves {
    struct list candidates, moving; /* Instances. In a drain, the second are those held. */
    struct timer timer;

    uint64_t pass;        /* Counts the times that it has gone through its instances. */
    uint64_t pass_at;     /* When the next begins, if `pass_due`. */
    struct tree *settled; /* The types of which the flow wants no more in this pass. */
    bool pass_due;

    bool vacating; /* Between its two FLOW_DRAIN records. */
    size_t running_at_drain, deactivations_left;
    uint64_t held_until; /* Set when nothing runs for the first time. */
    struct member_request drain;
};

struct hosting {
    struct table instances;  /* By type and id. */
    struct table executions; /* By request. */
    uint64_t seed;
    uint64_t generation; /* Counts the times that the store may have lost writes. */

    struct list held;     /* Executions behind a roster that the store has not confirmed. */
    struct list ready;    /* Executions whose next step `task` starts. */
    struct list unerased; /* Deletions whose state the store has yet to take. */
    struct list retired;  /* Instances that `task` drops. */
    struct list retiring; /* Those that are retired, and still have executions. */
    struct object_pool execution_pool;
    struct task task;
    struct timer erase_timer;

    struct list idle; /* Instances, the longest idle first. */
    size_t proposals; /* Deactivations that the flow has not answered. */
    struct timer idle_timer;
    struct moves moves;

    struct object_pool transaction_pool;
    struct state_caches caches;
    struct buffer scratch;    /* Good until the next call to the member. */
    struct table named_calls; /* Transactions' unanswered ones, by the number of the record. */
    struct evp_md_ctx_st *hasher;

    struct table pipelines; /* By type and id. */
    struct list advancing;  /* Those that `task` looks at. */
    struct list confirming; /* Those that wait for `applied` to rise. */
    uint64_t applied;
};

struct member {
    struct loop *loop;
    const struct member_handler *handler;
    void *context;
    struct member_options options; /* Its texts are copies, and the greeting is encoded. */
    struct bytes application;

    struct session *session;   /* Null until the store is reached, and once ended. */
    struct state_store *store; /* Null for the log, and once ended. */
    uint64_t id;
    size_t payload_max;
    uint64_t roster_epoch, raised_epoch;
    struct store_lookup lookup;

    enum member_phase phase;
    bool draining, drained;
    struct error reason; /* Why it is leaving or has ended, if not of its own accord. */
    struct timer leave_timer, outage_timer;
    unsigned outage_looks; /* In a row, at which a drain has found no leader. */

    struct requests requests;
    struct hosting hosting;
};

static inline bool serving(const struct member *member)
{
    return member->phase == MEMBER_SERVING;
}

static inline bool reads_state(const struct flow_query *query)
{
    return query->type == FLOW_QUERY_GET || query->type == FLOW_QUERY_SCAN ||
           query->type == FLOW_QUERY_COUNT;
}

/* member.c */

/* Fills in the error for a request that comes after the member has stopped serving, and returns its
 * code. */
int member_gone(const struct member *member, struct error *error);

/* Call when the number of executions has changed: a drain times out only while there are none. */
void member_watch_leave(struct member *member);

/* requests.c */

void requests_init(struct member *member);
void requests_applied(struct member *member, uint64_t sequence);
void requests_answered(struct member *member, const struct flow_delivery *delivery);
void requests_admitting(struct member *member);
void requests_fail_all(struct member *member, const struct error *why);
void requests_free(struct member *member);

/* Each returns 0, or an error of member_send(). The last always fails, with -EAGAIN. */
int requests_check_asker(struct member *member, const struct invocation *from, struct error *error);
int requests_check_read(const struct flow_query *query, struct error *error);
int requests_starve(struct member *member, struct error *error);

/* As member_send() for a classic step, once requests_check_asker() has passed. */
int requests_send(struct member *member, const struct invocation *from,
                  const struct flow_record *record, struct member_request *request,
                  struct error *error);

/* Sends a record without asking for admission. `request`, if any, waits for an answer. */
void requests_put(struct member *member, const struct flow_record *record,
                  struct member_request *request);

/* Asks whatever the member's phase is. The answer sees its earlier records. */
void requests_query(struct member *member, const struct flow_query *query,
                    struct member_request *request);

/* No callback follows. */
void requests_forget(struct member *member, struct member_request *request);

/* hosting.c */

void hosting_init(struct member *member);
void hosting_prefetch(const struct member *member, const struct bytes *heads, size_t count);
void hosting_invoke(struct member *member, const struct flow_delivery *delivery);
void hosting_preempt(struct member *member, struct flow_ticket ticket);
void hosting_revoke(struct member *member, struct flow_ticket ticket);
void hosting_hasten(struct member *member, struct flow_ticket ticket);
void hosting_raised(struct member *member);
void hosting_stop(struct member *member);
void hosting_free(struct member *member);

#endif
