/* What an atomic invocation has done so far. transaction.c stages and commits it, state_reads.c
 * reads through it, and memories.c names its calls and its effects outside Keel. */
#ifndef KEEL_RUNTIME_MEMBER_TRANSACTION_H
#define KEEL_RUNTIME_MEMBER_TRANSACTION_H

#include "runtime/member/execution.h"

struct transaction {
    struct execution *execution;
    struct state_layer changes;
    struct buffer effects;
    size_t effect_count;
    struct list reads;    /* Those that wait for the cluster. */
    struct tree *tallies; /* Of its memories, by digest. */
    enum member_failure failure;
    struct error *doom; /* Why it cannot commit, or null. */
};

/* Whether its records go through transaction_send(). */
static inline bool is_restricted(const struct invocation *from)
{
    return from && (from->atomic || (from->delivery.flags & FLOW_READ_ONLY));
}

/* transaction.c */

/* Call before an execution's first step, whether it is atomic or not. */
void transaction_begin(struct execution *execution);

/* Ends the transaction with the commit that takes the place of a FLOW_RETURN or FLOW_TAIL_CALL. */
void transaction_commit(struct execution *execution, const struct flow_record *ending);

/* Ends it with nothing committed, which spoils the instance. */
void transaction_abort(struct execution *execution);

void transactions_free(struct member *member);

/* As member_send() and topics_send(), once the member is known to take the request. */
int transaction_send(const struct invocation *from, const struct flow_record *record,
                     struct member_request *request, struct error *error);
int transaction_publish(const struct invocation *from, struct bytes head, struct bytes body,
                        struct error *error);

/* Fails with -EAGAIN until `from` is known to have the lock. For what its commit cannot undo. */
int transaction_confirm(const struct invocation *from, struct error *error);

/* The transaction through which `from` reads its actor's state, or null. */
struct transaction *transaction_visible_to(const struct invocation *from);

/* Null if the cache has moved on to another version. */
struct state_cache *transaction_cache(const struct transaction *transaction);

/* state_reads.c */

/* Their answers still come, without the transaction's changes. */
void state_reads_detach(struct transaction *transaction);

/* memories.c */

int memories_call(struct transaction *transaction, const struct flow_record *call,
                  struct member_request *request, struct error *error);

/* For every FLOW_ANSWER. */
void memories_answered(struct member *member, const struct flow_delivery *answer);

void memories_clear(struct transaction *transaction);
void memories_free(struct member *member);

#endif
