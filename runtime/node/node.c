#include "runtime/node/node.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/machine/topics/tags.h"
#include "runtime/node/answer.h"
#include "runtime/node/broker/broker.h"
#include "runtime/node/broker/read.h"
#include "runtime/node/history/lookup.h"
#include "runtime/node/mover.h"
#include "runtime/node/notices.h"
#include "runtime/node/reclaim.h"
#include "runtime/node/rights.h"
#include "runtime/protocol/growth.h"

/* Most waits for a lock are over sooner, and cost no search. */
#define DEADLOCK_SEARCH_DELAY (50 * MILLISECOND)

struct node {
    struct loop *loop;
    struct runtime_machine *runtime;
    struct broker *broker;
    struct service *service;
    struct service_handler owner;
    void *context;
    struct timer deadlock_search;
    struct notices notices;
    struct record_cache records;
    struct answers answers;
    struct mover mover;
    struct reclaim reclaim;
    struct history *history;
    struct tagger tagger;
};

static bool is_for_topics(struct bytes body)
{
    return body.size && body.data[0] >= FLOW_TOPICS_FIRST && body.data[0] <= FLOW_TOPICS_LAST;
}

static void on_query(void *context, struct service_query *query)
{
    struct node *node = context;
    if (is_for_topics(query->question))
        broker_query(node->broker, query);
    else if (query->question.size && query->question.data[0] == FLOW_QUERY_HISTORY)
        history_serve(node->history, query);
    else
        answers_serve(&node->answers, query);
}

static int on_outcome(void *context, const struct record *command, struct buffer *answer)
{
    struct node *node = context;
    if (is_for_topics(command->body))
        return broker_outcome(node->broker, answer);
    const struct flow_result result = flow_last_result(node->runtime->flow);
    if (result.outcome == FLOW_OK) {
        put_varint(answer, result.added);
        put_varint(answer, result.removed);
        return 0;
    }
    if (result.outcome == FLOW_NOT_FOUND) {
        put_text(answer, "there is no such unfinished request; see `keel requests list`");
        return -ESRCH;
    }
    if (result.outcome == FLOW_BUSY) {
        put_text(answer,
                 "the request is not backing off; `keel requests show` says what it waits for");
        return -EBUSY;
    }
    put_text(answer, flow_outcome_text(result.outcome));
    return -EINVAL;
}

static int on_permit(void *context, const struct principal *principal, struct bytes greeting,
                     enum service_action action, struct bytes subject, struct error *refusal)
{
    const struct node *node = context;
    const struct requester requester = {service_guard(node->service), node->runtime->flow,
                                        principal, greeting, refusal};
    return rights_check(&requester, action, subject);
}

static uint64_t on_tenant(void *context, struct bytes encoded)
{
    struct flow_greeting greeting;
    if (flow_take_greeting(encoded, &greeting, NULL) < 0 || !greeting.application.size)
        return 0;
    return hash_bytes(greeting.application, 0);
}

static bool on_adds(void *context, struct bytes record, struct buffer *refusal)
{
    return growth_put_refusal(refusal, record);
}

static void report_deadlock(void *context, struct bytes sentence)
{
    report(REPORT_WARNING, "deadlock: %.*s; `keel requests kill` on one of these ends it",
           BYTES_ARGS(sentence));
}

static void search_for_deadlocks(struct timer *timer)
{
    struct node *node = CONTAINER_OF(timer, struct node, deadlock_search);
    flow_find_deadlocks(node->runtime->flow, report_deadlock, NULL);
}

static void on_applied(void *context)
{
    struct node *node = context;
    if (flow_may_deadlock(node->runtime->flow) && !timer_running(&node->deadlock_search))
        timer_start(node->loop, &node->deadlock_search,
                    loop_now(node->loop) + DEADLOCK_SEARCH_DELAY);
    broker_applied(node->broker);
    history_applied(node->history);
    record_cache_shrink(&node->records);
    mover_watch(&node->mover);
    reclaim_watch(&node->reclaim, node->loop, service_replica(node->service), node->runtime->flow);
    if (node->owner.applied)
        node->owner.applied(node->context);
}

static void on_leading(void *context, bool leading)
{
    struct node *node = context;
    broker_leading(node->broker, leading);
    mover_set_leading(&node->mover, leading);
}

static void on_writable(void *context)
{
    const struct node *node = context;
    broker_writable(node->broker);
}

/* ---- What the log is indexed by ---- */

static bool has_tags(const struct tagger *tagger)
{
    const struct runtime_machine *runtime = CONTAINER_OF(tagger, struct node, tagger)->runtime;
    return runtime->topics->partition_count > 0 || flow_stats(runtime->flow).stored_values > 0;
}

static void tag(const struct tagger *tagger, const struct record *record, struct tags *tags)
{
    const struct runtime_machine *runtime = CONTAINER_OF(tagger, struct node, tagger)->runtime;
    topics_tag_record(runtime->topics, record, tags);
    record_cache_tag(runtime->flow, record, tags);
}

/* ---- The callbacks that only the owner wants ---- */

static void on_observe(void *context, const struct record *record, bool effective)
{
    const struct node *node = context;
    node->owner.observe(node->context, record, effective);
}

static void on_stopped(void *context, const struct error *error)
{
    struct node *node = context;
    timer_stop(node->loop, &node->deadlock_search);
    broker_stop(node->broker);
    notices_stop(&node->notices);
    mover_set_leading(&node->mover, false);
    reclaim_stop(&node->reclaim);
    node->owner.stopped(node->context, error);
}

static struct node *create(struct loop *loop, const struct node_options *options)
{
    struct node *node = NEW(struct node);
    node->loop = loop;
    const struct flow_options flow = {loop_random(loop), options->flow_limits};
    const struct topics_options topics = {loop_random(loop), options->topics_limits,
                                          topics_wake_readers};
    node->runtime = runtime_machine_open(&flow, &topics);
    node->broker = broker_open(loop, node->runtime);
    record_cache_open(&node->records, node->runtime, options->value_cache_bytes);
    answers_open(&node->answers, loop, &node->records);
    mover_open(&node->mover, loop, &node->records, options->value_waste_bytes);
    node->deadlock_search.fire = search_for_deadlocks;
    node->tagger = (struct tagger){has_tags, tag};
    return node;
}

/* Hands the node out if `status` is 0. */
static int conclude(struct node *node, int status, struct node **opened)
{
    if (status)
        node_close(node);
    else
        *opened = node;
    return status;
}

int node_open(struct loop *loop, const struct node_options *options,
              const struct service_handler *handler, void *context, struct node **opened,
              struct error *error)
{
    struct node *node = create(loop, options);
    node->owner = *handler;
    node->context = context;
    notices_start(&node->notices, loop, node->runtime->flow);
    const struct service_handler own = {
        .query = on_query,
        .outcome = on_outcome,
        .applied = on_applied,
        .stopped = on_stopped,
        .leading = on_leading,
        .observe = handler->observe ? on_observe : NULL,
        .writable = on_writable,
        .permit = on_permit,
        .adds = on_adds,
        .tenant = on_tenant,
    };

    struct service_options service = options->service;
    service.machine = &node->runtime->machine;
    service.replica.tagger = &node->tagger;
    service.put_refused = rights_put_refused;
    const int status = service_open(loop, &service, &own, node, &node->service, error);
    node->broker->service = node->records.service = node->service;
    if (status == 0)
        node->history = history_open(loop, service.replica.directory, node->service,
                                     node->runtime->flow, options->history);
    return conclude(node, status, opened);
}

int node_replay(struct loop *loop, const char *directory, struct node **opened, struct error *error)
{
    struct node *node = create(loop, &(struct node_options){0});
    struct service_replay replay;
    const int status = service_replay(loop, directory, &node->runtime->machine, &replay, error);
    return conclude(node, status, opened);
}

void node_stop(struct node *node)
{
    service_stop(node->service);
}

void node_close(struct node *node)
{
    broker_stop(node->broker);
    mover_set_leading(&node->mover, false);
    record_cache_close(&node->records);
    if (node->service) {
        history_stop(node->history);
        service_close(node->service);
        history_close(node->history);
    }
    timer_stop(node->loop, &node->deadlock_search);
    notices_stop(&node->notices);
    reclaim_stop(&node->reclaim);
    runtime_machine_close(node->runtime);
    broker_close(node->broker);
    free(node);
}

struct service *node_service(const struct node *node)
{
    return node->service;
}

struct flow *node_flow(const struct node *node)
{
    return node->runtime->flow;
}

struct history *node_history(const struct node *node)
{
    return node->history;
}

struct budget node_memory(const struct node *node)
{
    return node->runtime->machine.memory;
}

/* The program and its usual buffers come first. Half of the rest is left for what grows with the
 * budget and is not counted: large records on their way, garbage, and gaps in the heap. */
uint64_t node_default_budget(uint64_t limit)
{
    const uint64_t rest = limit - min_u64(limit, 128 * MIB);
    return max_u64(max_u64(rest / 2, limit / 8) / MIB * MIB, NODE_MEMORY_BUDGET_MIN);
}

struct broker *node_broker(const struct node *node)
{
    return node->broker;
}

int node_inspect(const struct node *node, const struct flow_query *query,
                 struct flow_answer *answer, struct error *error)
{
    const uint64_t wall = replica_time(service_replica(node->service)).wall;
    return flow_inspect(node->runtime->flow, query, wall, answer, error);
}
