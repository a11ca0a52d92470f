/* The flow as a machine: decodes each record, hands it to the file that it concerns, and then runs
 * what has become due. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/failures.h"

enum { REVIEWS_PER_BATCH = 512 };

static struct flow *flow_of(const struct machine *machine)
{
    return OWNER_OF(machine, struct flow, machine);
}

/* ---- Time ---- */

static struct log_time deadline(const struct machine *machine)
{
    const struct flow *flow = flow_of(machine);
    struct log_time first = {.wall = NEVER, .steady = NEVER};
    if (flow->topics.machine)
        first = flow->topics.machine->ops->deadline(flow->topics.machine);
    first.wall = min_u64(first.wall, heap_first_key(&flow->wall_reminders));
    first.steady = min_u64(first.steady, heap_first_key(&flow->steady_reminders));
    first.steady = min_u64(first.steady, heap_first_key(&flow->request_timers));
    first.steady = min_u64(first.steady, heap_first_key(&flow->key_timers));
    first.steady = min_u64(first.steady, flow_failures_deadline(flow));
    if (!list_empty(&flow->departed) || !list_empty(&flow->removed_state))
        first.steady = min_u64(first.steady, flow->now.steady);
    return first;
}

static void run_review_queue(struct flow *flow)
{
    for (struct list *link; (link = list_pop(&flow->review_queue));)
        flow_review(flow, REQUEST_OF(link, review_link));
}

static void tick_topics(struct flow *flow, const struct record *record)
{
    struct machine *topics = flow->topics.machine;
    if (!topics)
        return;
    const struct log_time due = topics->ops->deadline(topics);
    const struct record tick = {
        .position = record->position,
        .kind = RECORD_TICK,
        .time = record->time,
    };
    if (due.wall <= flow->now.wall || due.steady <= flow->now.steady)
        topics->ops->apply(topics, &tick);
}

/* A bounded slice of what is due. If more remains, deadline() has the leader write a tick. */
static void run_timers(struct flow *flow, const struct record *record)
{
    for (size_t budget = REVIEWS_PER_BATCH; budget > 0; budget--) {
        struct heap_entry *timer = heap_due(&flow->request_timers, flow->now.steady);
        if (!timer)
            break;
        flow_review(flow, REQUEST_OF(timer, timer));
        run_review_queue(flow);
    }
    flow_fire_reminders(flow);
    flow_expire_keys(flow);
    flow_expire_failures(flow);
    tick_topics(flow, record);
    run_review_queue(flow);
    flow_sweep_departed(flow);
    flow_sweep_removed_state(flow);
}

/* ---- Records ---- */

static const struct {
    enum flow_outcome (*apply)(struct flow *flow, const struct input *input);
    bool administrative; /* Its sender needs no application. */
    bool answered_later;
} handlers[] = {
    [FLOW_REQUEST] = {.apply = flow_apply_request, .answered_later = true},
    [FLOW_RETURN] = {.apply = flow_apply_return},
    [FLOW_TAIL_CALL] = {.apply = flow_apply_tail_call},
    [FLOW_UPDATE] = {.apply = flow_apply_update},
    [FLOW_DEACTIVATE] = {.apply = flow_apply_deactivate},
    [FLOW_DELETE] = {.apply = flow_apply_request, .answered_later = true},
    [FLOW_OFFER] = {.apply = flow_apply_offer},
    [FLOW_DRAIN] = {.apply = flow_apply_drain},
    [FLOW_REMIND] = {.apply = flow_apply_remind},
    [FLOW_UNREMIND] = {.apply = flow_apply_unremind},
    [FLOW_RETRY] = {.apply = flow_apply_retry, .administrative = true},
    [FLOW_KILL] = {.apply = flow_apply_kill, .administrative = true},
    [FLOW_CLEAR] = {.apply = flow_apply_clear, .administrative = true},
    [FLOW_WITHDRAW] = {.apply = flow_apply_withdraw},
    [FLOW_DECLINE] = {.apply = flow_apply_decline},
    [FLOW_ABANDON] = {.apply = flow_apply_abandon},
    [FLOW_RESTARTED] = {.apply = flow_apply_restarted},
    [FLOW_RETRY_FAILED] = {.apply = flow_apply_to_failures, .administrative = true},
    [FLOW_DROP_FAILED] = {.apply = flow_apply_to_failures, .administrative = true},
    [FLOW_STORE_NOTE] = {.apply = flow_apply_store_note, .administrative = true},
};

static enum flow_outcome handle(struct flow *flow, const struct record *record, struct input *input)
{
    if (!flow_take_record(record->body, &input->record))
        return record->body.size == 1 && record->body.data[0] == FLOW_FORBIDDEN ? FLOW_DENIED
                                                                                : FLOW_INVALID;
    if (input->record.type > FLOW_CLEAR && migration_v1(flow->machine.version))
        return FLOW_INVALID;
    if (!handlers[input->record.type].administrative &&
        !(input->member && input->member->application))
        return FLOW_DENIED;
    const struct flow_message message = input->record.message;
    const size_t size = message.attributes.size + message.body.size;
    input->payload = (struct payload){
        .excerpt = {record->position, (uint32_t)(record->body.size - size), (uint32_t)size},
        .attributes_bytes = (uint32_t)message.attributes.size,
    };
    return handlers[input->record.type].apply(flow, input);
}

static void apply_data(struct flow *flow, const struct record *record)
{
    struct input input;
    input.member = record->kind == RECORD_DATA ? flow_find_member(flow, record->member) : NULL;
    input.sequence = record->sequence;
    CHECK(input.member || record->kind == RECORD_LEADER_DATA); /* G7, which the service keeps. */

    const enum flow_outcome outcome = flow->result.outcome = handle(flow, record, &input);
    flow->stats.refusals += outcome != FLOW_OK;
    if (outcome != FLOW_OK || flow->result.added || flow->result.removed)
        machine_add_to_digest(&flow->machine, record->position << 8 | outcome,
                              flow->result.added << 32 ^ flow->result.removed);
    if (input.member && (outcome != FLOW_OK || ((input.record.flags & FLOW_WANTS_ANSWER) &&
                                                !handlers[input.record.type].answered_later))) {
        struct flow_delivery answer = {
            .type = FLOW_ANSWER,
            .sequence = record->sequence,
            .outcome = outcome,
            .added = flow->result.added,
            .removed = flow->result.removed,
        };
        flow_deliver(flow, input.member, &answer, NULL);
    }
    run_review_queue(flow);
    if (input.member)
        flow_check_drained(flow, input.member);
}

static bool is_for_topics(const struct flow *flow, const struct record *record)
{
    return flow->topics.machine && record->body.size && record->body.data[0] >= FLOW_TOPICS_FIRST &&
           record->body.data[0] <= FLOW_TOPICS_LAST;
}

static bool knows(const struct machine *machine, struct bytes body)
{
    const struct flow *flow = flow_of(machine);
    if (body.size == 0 || flow_is_record_type(body.data[0]) || body.data[0] == FLOW_FORBIDDEN)
        return true;
    return flow->topics.machine && flow->topics.is_record_type(body.data[0]);
}

/* The counts by which work is admitted. They change with nearly all that no delivery shows, and
 * noting them once a batch costs next to nothing. */
static void note_levels(struct flow *flow, uint64_t position)
{
    const uint64_t levels[] = {
        flow->last_request,      flow->request_table.count, flow->stats.state_keys,
        flow->stats.state_bytes, flow->stats.reminders,     flow->stats.idempotency_keys,
    };
    uint64_t effect = 0;
    for (size_t i = 0; i < COUNT_OF(levels); i++)
        effect = digest_pair(effect, levels[i]);
    machine_add_to_digest(&flow->machine, position, effect);
}

static void apply(struct machine *machine, const struct record *record)
{
    struct flow *flow = flow_of(machine);
    const bool new_batch = record->time.steady != flow->now.steady;
    flow->now = record->time;
    flow->result = (struct flow_result){0};
    if (is_for_topics(flow, record)) {
        flow->topics.machine->ops->apply(flow->topics.machine, record);
        run_review_queue(flow);
    } else if (record->kind != RECORD_TICK) {
        apply_data(flow, record);
    }
    if (new_batch || record->kind == RECORD_TICK) {
        run_timers(flow, record);
        note_levels(flow, record->position);
    }
}

static void foresee(const struct machine *machine, const struct record *records, size_t count)
{
    const struct flow *flow = flow_of(machine);
    if (!table_worth_prefetching(&flow->actor_table))
        return;
    CHECK(count <= RECORDS_FORESEEN_MAX);
    uint64_t hashes[RECORDS_FORESEEN_MAX];
    size_t named = 0;
    for (const struct record *record = records; record < records + count; record++) {
        struct flow_target target;
        if (record->kind != RECORD_DATA || !flow_peek_record_actor(record->body, &target))
            continue;
        const struct flow_member *member = flow_find_member(flow, record->member);
        if (member && flow_hash_actor(member->application, &target, &hashes[named]))
            named++;
    }
    table_prefetch(&flow->actor_table, hashes, named, offsetof(struct actor, entry),
                   sizeof(struct actor) + FLOW_ID_BYTES_USUAL);
}

static int join(struct machine *machine, const struct record *record, struct error *refusal)
{
    struct flow *flow = flow_of(machine);
    flow->now = record->time;
    const int status = flow_add_member(flow, record->member, record->body, refusal);
    if (status)
        return status; /* Its epoch will be the next member's. */
    flow->epoch = record->member;
    struct flow_member *member = flow_find_member(flow, record->member);
    flow_init_offer_serial(flow, member);
    flow_send_roster(flow, member);
    if (flow->topics.machine)
        CHECK(flow->topics.machine->ops->join(flow->topics.machine, record, refusal) == 0);
    run_timers(flow, record);
    return 0;
}

static void depart(struct machine *machine, uint64_t id, enum departure why, uint64_t epoch,
                   const struct record *record)
{
    struct flow *flow = flow_of(machine);
    struct flow_member *member = flow_find_member(flow, id);
    CHECK(member);
    flow->now = record->time;
    flow->epoch = epoch;
    flow_remove_member(flow, member);
    if (flow->topics.machine)
        flow->topics.machine->ops->depart(flow->topics.machine, id, why, epoch, record);
    run_review_queue(flow);
    if (why != DEPARTURE_RECOVERY) /* Then the others are about to go too. */
        run_timers(flow, record);
}

static void recover(struct machine *machine, uint64_t epoch, const struct record *record)
{
    struct machine *topics = flow_of(machine)->topics.machine;
    if (topics)
        topics->ops->recover(topics, epoch, record);
}

/* ---- Snapshots ---- */

static void save_begin(struct machine *machine, struct snapshot *snapshot)
{
    struct flow *flow = flow_of(machine);
    flow_save_begin(flow, snapshot);
    if (flow->topics.machine)
        flow->topics.machine->ops->save_begin(flow->topics.machine, snapshot);
}

static bool save_step(struct machine *machine, size_t budget_bytes)
{
    struct flow *flow = flow_of(machine);
    if (flow->saving.snapshot && !flow_save_step(flow, budget_bytes))
        return false;
    return !flow->topics.machine ||
           flow->topics.machine->ops->save_step(flow->topics.machine, budget_bytes);
}

/* The flow itself names records only one by one. */
static bool keeps(const struct machine *machine, const struct record *record)
{
    const struct machine *topics = flow_of(machine)->topics.machine;
    return topics && topics->ops->keeps(topics, record);
}

static int load(struct machine *machine, uint32_t section, struct bytes item, struct error *error)
{
    struct flow *flow = flow_of(machine);
    if (flow->topics.machine && section >= FLOW_TOPICS_SECTION_FIRST)
        return flow->topics.machine->ops->load(flow->topics.machine, section, item, error);
    return flow_load(flow, section, item, error);
}

static int loaded(struct machine *machine, struct error *error)
{
    struct flow *flow = flow_of(machine);
    const int status = flow_loaded(flow, error);
    if (status || !flow->topics.machine)
        return status;
    return flow->topics.machine->ops->loaded(flow->topics.machine, error);
}

/* ---- Opening and closing ---- */

static void initialise(struct flow *flow)
{
    list_init(&flow->members);
    list_init(&flow->requests);
    slab_init(&flow->request_slab, sizeof(struct request));
    list_init(&flow->objects);
    list_init(&flow->review_queue);
    list_init(&flow->departed);
    list_init(&flow->removed_state);
    list_init(&flow->failures.purged);
    list_init(&flow->saving.objects);
    list_init(&flow->saving.removed_state);
    list_init(&flow->suspects);
}

static void release(struct flow *flow)
{
    list_splice(&flow->members, &flow->departed);
    list_splice(&flow->removed_state, &flow->saving.removed_state);
    LIST_EACH(link, &flow->members)
        flow_free_member(CONTAINER_OF(link, struct flow_member, link));
    LIST_EACH(link, &flow->requests)
        flow_free_request(flow, REQUEST_OF(link, link));
    slab_free(&flow->request_slab);
    LIST_EACH(link, &flow->removed_state)
        flow_free_removed_state(CONTAINER_OF(link, struct removed_state, link));
    flow_free_names(flow);
    flow_free_failures(flow);
    flow_free_loading(flow);
    table_free(&flow->member_table);
    table_free(&flow->actor_table);
    table_free(&flow->request_table);
    heap_free(&flow->request_timers);
    heap_free(&flow->key_timers);
    heap_free(&flow->wall_reminders);
    heap_free(&flow->steady_reminders);
    buffer_free(&flow->saving.key);
    buffer_free(&flow->saving.item);
    buffer_free(&flow->head);
}

static void reset(struct machine *machine)
{
    struct flow *flow = flow_of(machine);
    release(flow);
    *flow = (struct flow){
        .machine = flow->machine,
        .limits = flow->limits,
        .hash_seed = flow->hash_seed,
        .topics = flow->topics,
        .topics_output = flow->topics_output,
        .stats = flow->stats,
        .observer = flow->observer,
    };
#define ZERO(name) flow->stats.name = 0;
    FLOW_LEVELS(ZERO)
#undef ZERO
    initialise(flow);
    if (flow->topics.machine)
        flow->topics.machine->ops->reset(flow->topics.machine);
}

struct flow *flow_open(const struct flow_options *options)
{
    static const struct machine_ops ops = {
        .join = join,
        .depart = depart,
        .recover = recover,
        .apply = apply,
        .knows = knows,
        .needs = flow_greeting_version,
        .limit = flow_find_limit,
        .foresee = foresee,
        .deadline = deadline,
        .save_begin = save_begin,
        .save_step = save_step,
        .keeps = keeps,
        .reset = reset,
        .load = load,
        .loaded = loaded,
    };
    struct flow *flow = NEW(struct flow);
    flow->machine.ops = &ops;
    flow->machine.version = CLUSTER_VERSION_HIGHEST;
    flow->limits = options->limits ? *options->limits : flow_default_limits;
    flow->hash_seed = options->hash_seed;
    initialise(flow);
    return flow;
}

void flow_close(struct flow *flow)
{
    release(flow);
    free(flow);
}

struct machine *flow_machine(struct flow *flow)
{
    return &flow->machine;
}

static void deliver_for_topics(struct machine_output *output, uint64_t member, struct bytes head,
                               struct excerpt payload)
{
    struct machine_output *own = CONTAINER_OF(output, struct flow, topics_output)->machine.output;
    own->deliver(own, member, head, payload);
}

void flow_attach_topics(struct flow *flow, const struct flow_topics *topics)
{
    flow->topics = *topics;
    flow->topics_output.deliver = deliver_for_topics;
    topics->machine->output = &flow->topics_output;
}

void flow_observe(struct flow *flow, struct flow_observer *observer)
{
    flow->observer = observer;
}

uint32_t flow_cluster_version(const struct flow *flow)
{
    return flow->machine.version;
}

struct flow_result flow_last_result(const struct flow *flow)
{
    return flow->result;
}

struct flow_stats flow_stats(const struct flow *flow)
{
    struct flow_stats stats = flow->stats;
    stats.members = flow->member_table.count;
    stats.actors = flow->actor_table.count;
    stats.requests = flow->request_table.count;
    return stats;
}
