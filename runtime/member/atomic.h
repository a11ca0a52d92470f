/* Atomic methods, for a member's owner. docs/guarantees.md has their rules.
 *
 * The handler's `policy` says which invocations are atomic. Such an invocation is one transaction,
 * from its activation to the end of its method, and the functions of runtime/member/member.h and
 * runtime/member/topics.h then behave like this when it is their `from`:
 *
 *   FLOW_UPDATE of its own actor     staged; that of another actor is refused with -EINVAL
 *   a tell, FLOW_DELETE as a tell    staged
 *   FLOW_REMIND, FLOW_UNREMIND       staged
 *   TOPICS_PUBLISH                   staged; one with an idempotency key is refused with -EINVAL
 *   a call                           sent and remembered, unless it has an idempotency key
 *   anything else                    sent, and no part of the transaction
 *   member_return(), member_tail_call()   commit what is staged, unless the outcome is FLOW_FAILED
 *
 * Staging returns MEMBER_DONE, and never -EAGAIN. Two of its errors also doom the transaction,
 * which then fails terminally however the method ends: -EMSGSIZE, for a transaction over its
 * limits, and -EROFS, for a write from a call that re-enters an atomic method. A classic method
 * gets the second too.
 *
 * Conflicts, retries and pipelining need nothing from the owner, which sees only `invoke`,
 * `preempt` and `dropped`. A deactivation is never atomic. */
#ifndef KEEL_RUNTIME_MEMBER_ATOMIC_H
#define KEEL_RUNTIME_MEMBER_ATOMIC_H

#include "runtime/member/member.h"

enum { MEMBER_DONE = 1 }; /* There is nothing to wait for, and the request gets no callback. */

#define MEMBER_CACHE_BYTES_DEFAULT (64 * MIB)

struct atomic_policy {
    struct flow_retry retry; /* Its limit is usually FLOW_RETRIES_DEFAULT. */
    bool pipelined;
};

/* As member_query(), but a step reads its actor's state through the cache and through the staged
 * changes: its own, or those of the atomic method that it re-enters. If those have the answer, it
 * returns MEMBER_DONE and fills in `page`, which is valid until the next call to the member.
 *
 * A get or a count sees the changes made before the call, and a page of a scan sees those made
 * before its answer. */
int member_read(struct member *member, const struct invocation *from,
                const struct flow_query *query, struct flow_page *page,
                struct member_request *request, struct error *error);

enum member_failure {
    MEMBER_FAILURE_PLAIN,    /* A waiting caller gets it. Anything else is retried. */
    MEMBER_FAILURE_TERMINAL, /* Nothing is retried. */
    MEMBER_FAILURE_RETRY,    /* A call is retried too. */
};

/* As member_return() with FLOW_FAILED. Only an atomic invocation is ever retried for a failure. */
void member_fail(struct invocation *invocation, enum member_failure failure,
                 struct flow_message message);

/* For an owner that has just ended a step: starts the invocations that were waiting for that now,
 * and not in the loop's next turn. `invoke` runs inside it, so do not call it from a callback. */
void member_start_next(struct member *member);

/* ---- Effects outside Keel, which the SDKs call steps ----
 *
 * Call member_recall(). If that finds no result, make the effect with `key`, and if it succeeds
 * call member_remember(). Several may be under way at once. The errors are those under "Requests"
 * in runtime/member/member.h, and -EINVAL for a classic method. */

enum { MEMORY_DIGEST_BYTES = 32, MEMORY_KEY_LENGTH = 32 };

struct member_memory {
    char key[MEMORY_KEY_LENGTH + 1]; /* In hexadecimal. Equal in every attempt. */

    /* The rest is private to the member. */
    uint8_t digest[MEMORY_DIGEST_BYTES];
    uint64_t ordinal;
};

/* Fills in `memory`. There is no result if this returns MEMBER_DONE, or if the answer's status is
 * -ENOENT. */
int member_recall(struct member *member, const struct invocation *from, struct bytes name,
                  struct member_memory *memory, struct member_request *request,
                  struct error *error);

/* The answer comes when the result is durable. */
int member_remember(struct member *member, const struct invocation *from,
                    const struct member_memory *memory, struct flow_message result,
                    struct member_request *request, struct error *error);

#endif
