/* The flow alone, with no log under it: applying a call and its result, and reconciling. */
#include <stdlib.h>

#include "bench/micro/workloads.h"
#include "engine/base/text.h"
#include "runtime/machine/machine.h"

enum { CALLER = 1, UNFINISHED = 10000 };

struct rig {
    struct machine_output output;
    struct runtime_machine *runtime;
    struct machine *machine;
    struct record record; /* The latest. */
    struct buffer body, id;
    uint64_t epoch, host;
    uint64_t actor_count, calls;
    uint64_t invocations, answers;
    struct flow_ticket ticket; /* Of the latest invocation. */
};

static void deliver(struct machine_output *output, uint64_t member, struct bytes head,
                    struct excerpt payload)
{
    struct rig *rig = CONTAINER_OF(output, struct rig, output);
    rig->answers += member == CALLER;
    if (member != CALLER) {
        struct flow_delivery delivery;
        CHECK(flow_take_delivery(head, (struct bytes){0}, &delivery) &&
              delivery.type == FLOW_INVOKE);
        rig->ticket = delivery.ticket;
        rig->invocations++;
    }
}

/* Takes what is in `body`. */
static const struct record *next_record(struct rig *rig, enum record_kind kind, uint64_t member)
{
    rig->record.position++;
    rig->record.sequence++;
    rig->record.kind = kind;
    rig->record.member = member;
    rig->record.body = buffer_bytes(&rig->body);
    rig->body.size = 0;
    return &rig->record;
}

static uint64_t join(struct rig *rig, bool host)
{
    struct buffer offers = {0};
    if (host)
        flow_put_offer(&offers, FLOW_ACTOR, BYTES("Echo"));
    flow_put_greeting(&rig->body, &(struct flow_greeting){.application = BYTES("bench"),
                                                          .offers = buffer_bytes(&offers)});
    buffer_free(&offers);
    CHECK(rig->machine->ops->join(rig->machine, next_record(rig, RECORD_JOIN, ++rig->epoch),
                                  NULL) == 0);
    return rig->epoch;
}

static void apply(struct rig *rig, uint64_t member, struct flow_record record)
{
    record.message.body = BYTES("twenty bytes of text");
    flow_put_record(&rig->body, &record);
    rig->machine->ops->apply(rig->machine, next_record(rig, RECORD_DATA, member), 1);
}

static void call(struct rig *rig)
{
    rig->id.size = 0;
    put_decimal(&rig->id, rig->calls++ % rig->actor_count);
    apply(rig, CALLER,
          (struct flow_record){.type = FLOW_REQUEST,
                               .flags = FLOW_WANTS_ANSWER,
                               .target = {FLOW_ACTOR, BYTES("Echo"), buffer_bytes(&rig->id)},
                               .name = BYTES("echo")});
}

static void call_and_return(void *state)
{
    struct rig *rig = state;
    call(rig);
    apply(rig, rig->host, (struct flow_record){.type = FLOW_RETURN, .ticket = rig->ticket});
    CHECK(rig->answers == rig->calls);
}

static void start(struct rig *rig, uint64_t actor_count)
{
    *rig = (struct rig){.output = {deliver}, .actor_count = actor_count};
    rig->runtime = runtime_machine_open(NULL, NULL);
    rig->machine = &rig->runtime->machine;
    rig->machine->output = &rig->output;
    CHECK(join(rig, false) == CALLER);
    rig->host = join(rig, true);
}

static void stop(struct rig *rig)
{
    runtime_machine_close(rig->runtime);
    buffer_free(&rig->body);
    buffer_free(&rig->id);
}

static void *open_rig(uint64_t actor_count)
{
    struct rig *rig = NEW(struct rig);
    start(rig, actor_count);
    while (rig->calls < actor_count)
        call_and_return(rig);
    return rig;
}

static void close_rig(void *state)
{
    stop(state);
    free(state);
}

static void leave_unfinished(void *state)
{
    struct rig *rig = state;
    stop(rig);
    start(rig, UNFINISHED);
    while (rig->calls < UNFINISHED)
        call(rig);
    join(rig, true);
}

static void reconcile(void *state)
{
    struct rig *rig = state;
    const struct machine_ops *ops = rig->machine->ops;
    ops->depart(rig->machine, rig->host, DEPARTURE_SILENT, ++rig->epoch,
                next_record(rig, RECORD_EVICT, rig->host));
    while (rig->invocations < 2 * UNFINISHED) {
        CHECK(ops->deadline(rig->machine).steady != NEVER);
        rig->record.time.steady++;
        ops->apply(rig->machine, next_record(rig, RECORD_TICK, 0), 1);
    }
}

const struct workload flow_workloads[] = {
    {"apply-call-1k-actors", 1000, 1, 0, open_rig, NULL, call_and_return, close_rig},
    {"apply-call-100k-actors", 100000, 1, 0, open_rig, NULL, call_and_return, close_rig},
    {"reconcile-request", 1, UNFINISHED, 0, open_rig, leave_unfinished, reconcile, close_rig},
    {0},
};
