/* Invocations that the flow sends before their turn (FLOW_AHEAD). Those of one actor wait here, in
 * order, and each starts when nothing else of that actor is in progress. One that may have effects
 * outside Keel also waits until it is certain to have the lock. */
#ifndef KEEL_RUNTIME_MEMBER_PIPELINE_H
#define KEEL_RUNTIME_MEMBER_PIPELINE_H

#include "runtime/member/execution.h"

/* Queues a new execution, or returns false if it may start at once. */
bool pipeline_enqueue(struct execution *execution);

/* Call these when an execution is revoked while it runs, and when any execution goes. */
void pipeline_await_revoked(struct execution *execution);
void pipeline_remove(struct execution *execution);

/* Call when the record that ends an execution has been sent. */
void pipeline_note_ending(const struct execution *execution, const struct flow_record *ending);

bool pipeline_has_waiting(const struct execution *execution); /* For the same actor. */

/* Whether it is known to have the lock. If not, the member will soon hear. */
bool pipeline_confirm(const struct execution *execution);

/* Looks at one pipeline that may have a turn to give, or returns false if there is none. */
bool pipelines_advance(struct member *member);

void pipelines_applied(struct member *member, uint64_t sequence);
void pipelines_free(struct member *member); /* After the executions. */

#endif
