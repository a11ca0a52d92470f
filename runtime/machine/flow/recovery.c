/* What a failure does to requests. Nothing here starts or ends one: it marks them and sets their
 * timers, in time proportional to the failed member's unfinished work. */
#include "engine/base/random.h"
#include "runtime/machine/flow/internal.h"
#include "runtime/machine/flow/testimony.h"

#define BACKOFF_FIRST (50 * MILLISECOND)
#define BACKOFF_MAX (30 * SECOND)
#define STAGGER_MAX (2 * SECOND)

/* The first retry is immediate, and each later one waits twice as long. */
static uint64_t backoff(const struct request *request)
{
    if (request->attempts < 2)
        return 0;
    return min_u64(BACKOFF_FIRST << min_u64(request->attempts - 2, 16), BACKOFF_MAX);
}

/* A call that crashes its host takes its neighbours down with it. If they all came back together it
 * would do so for ever, so each draws a delay of its own (A10). */
static uint64_t jitter(const struct request *request, uint64_t bound)
{
    struct random random = {hash_number(request->id) + request->dispatches};
    return bound ? random_below(&random, bound) : 0;
}

uint64_t flow_spread_delay(const struct request *request, uint64_t delay)
{
    return delay / 2 + jitter(request, delay / 2);
}

uint64_t flow_unpark_delay(const struct request *request)
{
    return jitter(request, min_u64(backoff(request), STAGGER_MAX));
}

static void interrupt(struct flow *flow, struct request *request)
{
    flow_testify_setback(flow, request, FLOW_SETBACK_INTERRUPTED, FLOW_OK, NULL);
    flow_stop_running(flow, request);
    request->tried = (struct tried){0};
    const uint64_t delay = flow_spread_delay(request, backoff(request));
    request->retry_at = flow->now.steady + delay;
    flow_review_at(flow, request, flow->now.steady);
    flow->stats.interruptions++;
    flow->stats.backoffs += delay > 0;
}

void flow_abort(struct flow *flow, struct request *request, enum flow_outcome outcome)
{
    flow_touch(flow, &request->object);
    request->abort_reason = outcome;
    flow_review_at(flow, request, flow->now.steady);
}

/* Whoever repeats an idempotency key is owed the true result, so its request outlives its caller.
 */
static bool outlives_caller(const struct request *request)
{
    return request->detached || (request->key && !flow_is_repeat(request));
}

/* If so, all that is nested in it has been dealt with too. */
static bool is_stopping(const struct request *request)
{
    return request->abort_reason == FLOW_PREEMPTED || request->abort_reason == FLOW_KILLED;
}

/* Depth first and without recursion, as stacks may be deep. */
static void preempt_descendants(struct flow *flow, struct request *top)
{
    struct request *parent = top;
    struct list *link = top->children.next;
    while (link != &top->children) {
        if (link == &parent->children) {
            link = parent->sibling.next;
            parent = parent->parent;
            continue;
        }
        struct request *child = REQUEST_OF(link, sibling);
        if (is_stopping(child) || outlives_caller(child)) {
            link = link->next;
            continue;
        }
        flow_abort(flow, child, FLOW_PREEMPTED);
        parent = child;
        link = child->children.next;
    }
}

void flow_kill(struct flow *flow, struct request *request)
{
    if (!is_stopping(request))
        preempt_descendants(flow, request);
    flow->stats.kills += request->abort_reason != FLOW_KILLED;
    flow_abort(flow, request, FLOW_KILLED);
    flow_resolve(flow, request, FLOW_KILLED, NULL);
}

static void abandon_call(struct flow *flow, struct request *request, enum flow_policy policy)
{
    /* The caller's retry is owed the result of a remembered call. */
    if (outlives_caller(request) || is_stopping(request) || (request->memo && request->parent))
        return;
    if (policy == FLOW_POLICY_PREEMPT) {
        flow_abort(flow, request, FLOW_PREEMPTED);
        preempt_descendants(flow, request);
    } else if (policy == FLOW_POLICY_CANCEL && !flow_is_owed(request) &&
               request->type->kind == FLOW_ACTOR) {
        flow_abort(flow, request, FLOW_CANCELLED);
        flow->stats.cancellations++;
    }
}

void flow_reconcile_invocation(struct flow *flow, struct request *request)
{
    const enum flow_policy policy = flow_policy_of(request->type->application);
    flow->token_lead++;
    interrupt(flow, request);
    LIST_EACH(link, &request->children)
        abandon_call(flow, REQUEST_OF(link, sibling), policy);
}

void flow_reconcile(struct flow *flow, struct flow_member *member, enum flow_policy policy)
{
    LIST_EACH(link, &member->running)
        interrupt(flow, REQUEST_OF(link, host_link));
    LIST_EACH(link, &member->sent) {
        struct request *request = REQUEST_OF(link, sent);
        flow_touch(flow, &request->object);
        if (request->call)
            abandon_call(flow, request, policy);
        request->call = 0;
        flow_refund(flow, request);
    }
}
