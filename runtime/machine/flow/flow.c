/* The flow's entry points. Each record is decoded here and handed to the file that it concerns. */
#include <stdlib.h>

#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/cancellations.h"
#include "runtime/machine/flow/commits.h"
#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/testimony.h"
#include "runtime/machine/flow/values.h"
#include "runtime/machine/flow/window.h"

enum { REVIEWS_PER_BATCH = 512, REVIEW_SLICES = 8 };

/* ---- Time ---- */

bool flow_set_time(struct flow *flow, struct log_time now)
{
    const bool moved = now.steady != flow->now.steady;
    flow->now = now;
    return moved;
}

struct log_time flow_deadline(const struct flow *flow)
{
    struct log_time first = {.wall = heap_first_key(&flow->wall_reminders),
                             .steady = heap_first_key(&flow->steady_reminders)};
    first.steady = min_u64(first.steady, heap_first_key(&flow->request_timers));
    first.steady = min_u64(first.steady, heap_first_key(&flow->key_timers));
    first.steady = min_u64(first.steady, flow_failures_deadline(flow));
    if (!list_empty(&flow->departed) || !list_empty(&flow->removed_state) ||
        !list_empty(&flow->sweeps) || !list_empty(&flow->cancellations) || flow->openings.count)
        first.steady = min_u64(first.steady, flow->now.steady);
    return first;
}

/* One review can lead to another without end, as when a whole queue has timed out. So those past a
 * bound go to the timers. Returns whether they all fitted. */
static bool run_reviews(struct flow *flow, uint64_t *budget)
{
    if (flow->openings.count) /* First, or those that wait for room would be overtaken. */
        *budget -= flow_fill_windows(flow, min_u64(*budget, flow->limits.slice));
    for (struct list *link; (link = list_pop(&flow->review_queue));) {
        if (*budget == 0) {
            flow_review_at(flow, REQUEST_OF(link, review_link), flow->now.steady);
        } else {
            --*budget;
            flow_review(flow, REQUEST_OF(link, review_link));
        }
    }
    return *budget > 0;
}

static uint64_t review_budget(const struct flow *flow)
{
    return migration_v1(flow->machine->version) ? UINT64_MAX : REVIEW_SLICES * flow->limits.slice;
}

void flow_run_reviews(struct flow *flow)
{
    run_reviews(flow, &(uint64_t){review_budget(flow)});
}

void flow_run_timers(struct flow *flow)
{
    uint64_t budget = review_budget(flow);
    for (size_t count = 0; count < REVIEWS_PER_BATCH; count++) {
        struct heap_entry *timer = heap_due(&flow->request_timers, flow->now.steady);
        if (!timer)
            break;
        flow_review(flow, REQUEST_OF(timer, timer));
        if (!run_reviews(flow, &budget))
            break;
    }
    flow_fire_reminders(flow);
    flow_run_cancellations(flow);
    flow_expire_keys(flow);
    flow_expire_failures(flow);
}

void flow_collect_garbage(struct flow *flow)
{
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
    [FLOW_CLEAR] = {.apply = flow_apply_clear, .administrative = true, .answered_later = true},
    [FLOW_WITHDRAW] = {.apply = flow_apply_withdraw},
    [FLOW_DECLINE] = {.apply = flow_apply_decline},
    [FLOW_ABANDON] = {.apply = flow_apply_abandon},
    [FLOW_RESTARTED] = {.apply = flow_apply_restarted},
    [FLOW_RETRY_FAILED] = {.apply = flow_apply_to_failures, .administrative = true},
    [FLOW_DROP_FAILED] = {.apply = flow_apply_to_failures, .administrative = true},
    [FLOW_KEEP_FAILED] = {.apply = flow_apply_keep_failed, .administrative = true},
    [FLOW_COMMIT] = {.apply = flow_apply_commit},
    [FLOW_REMEMBER] = {.apply = flow_apply_remember},
    [FLOW_RECALL] = {.apply = flow_apply_recall, .answered_later = true},
    [FLOW_STORE_NOTE] = {.apply = flow_apply_store_note, .administrative = true},
    [FLOW_KEEP_KEYS] = {.apply = flow_apply_keep_keys, .administrative = true},
    [FLOW_SHED] = {.apply = flow_apply_shed},
};

static enum flow_outcome handle(struct flow *flow, const struct record *record, struct input *input)
{
    if (!flow_take_record(record->body, &input->record))
        return record->body.size == 1 && record->body.data[0] == FLOW_FORBIDDEN ? FLOW_DENIED
                                                                                : FLOW_INVALID;
    if (input->record.type > FLOW_CLEAR && migration_v1(flow->machine->version))
        return FLOW_INVALID;
    const enum flow_outcome screened =
        input->record.type == FLOW_UPDATE ? flow_screen_update(flow, input) : FLOW_OK;
    if (screened != FLOW_OK)
        return screened;
    if (!handlers[input->record.type].administrative &&
        !(input->member && input->member->application))
        return FLOW_DENIED;
    const enum flow_outcome admission =
        handlers[input->record.type].administrative ? FLOW_OK : flow_admit_during_purge(input);
    if (admission != FLOW_OK)
        return admission;
    input->source = record;
    input->payload = flow_payload_of(record, record->body, input->record.message);
    return handlers[input->record.type].apply(flow, input);
}

void flow_apply(struct flow *flow, const struct record *record)
{
    flow->result = (struct flow_result){0};
    flow->applying = record;
    struct input input;
    input.member = record->kind == RECORD_DATA ? flow_find_member(flow, record->member) : NULL;
    input.sequence = record->sequence;
    CHECK(input.member || record->kind == RECORD_LEADER_DATA); /* G7, which the service keeps. */

    const enum flow_outcome outcome = flow->result.outcome = handle(flow, record, &input);
    flow->stats.refusals += outcome != FLOW_OK;
    if (outcome != FLOW_OK || flow->result.added || flow->result.removed)
        machine_add_to_digest(flow->machine, record->position << 8 | outcome,
                              flow->result.added << 32 ^ flow->result.removed);
    if (input.member && (outcome != FLOW_OK || ((input.record.flags & FLOW_WANTS_ANSWER) &&
                                                !handlers[input.record.type].answered_later))) {
        struct flow_delivery answer = {
            .type = FLOW_ANSWER,
            .sequence = record->sequence,
            .outcome = outcome,
            .added = flow->result.added,
            .removed = flow->result.removed,
            .flags = outcome == FLOW_OK || migration_v1(flow->machine->version) ? 0 : FLOW_REFUSED,
        };
        flow_deliver(flow, input.member, &answer, NULL);
    }
    flow_run_reviews(flow);
    if (input.member)
        flow_check_drained(flow, input.member);
    flow->applying = NULL;
}

void flow_digest_levels(struct flow *flow, uint64_t position)
{
    const uint64_t levels[] = {
        flow->last_request,         flow->request_table.count, flow->stats.state_keys,
        flow->stats.state_bytes,    flow->stats.reminders,     flow->stats.idempotency_keys,
        flow->machine->memory.used,
    };
    uint64_t effect = 0;
    for (size_t i = 0; i < COUNT_OF(levels); i++)
        effect = digest_pair(effect, levels[i]);
    machine_add_to_digest(flow->machine, position, effect);
}

/* Without this, the row `actors-1m` of `bench/run scale` loses a quarter. */
void flow_prefetch(const struct flow *flow, const struct record *records, size_t count)
{
    if (!table_worth_prefetching(&flow->actor_table))
        return;
    CHECK(count <= FLOW_PREFETCH_RECORDS_MAX);
    uint64_t hashes[FLOW_PREFETCH_RECORDS_MAX];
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

int flow_join(struct flow *flow, uint64_t id, struct bytes greeting, struct error *refusal)
{
    const int status = flow_add_member(flow, id, greeting, refusal);
    if (status)
        return status; /* Its epoch will be the next member's. */
    flow->epoch = id;
    struct flow_member *member = flow_find_member(flow, id);
    flow_init_offer_serial(flow, member);
    flow_send_roster(flow, member);
    flow_ask_for_balance(flow, member);
    return 0;
}

void flow_depart(struct flow *flow, uint64_t id, uint64_t epoch)
{
    struct flow_member *member = flow_find_member(flow, id);
    CHECK(member);
    flow->epoch = epoch;
    flow_remove_member(flow, member);
    flow_run_reviews(flow);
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
    list_init(&flow->sweeps);
    list_init(&flow->cancellations);
    list_init(&flow->removed_state);
    list_init(&flow->failures.purged);
    list_init(&flow->saving.removed_state);
    list_init(&flow->values.sparse);
    list_init(&flow->suspects);
}

static void release(struct flow *flow)
{
    flow->machine->memory.used -= flow->memory;
    list_splice(&flow->members, &flow->departed);
    list_splice(&flow->removed_state, &flow->saving.removed_state);
    LIST_EACH(link, &flow->members)
        flow_free_member(CONTAINER_OF(link, struct flow_member, link));
    LIST_EACH(link, &flow->requests)
        flow_free_request(flow, REQUEST_OF(link, link));
    slab_free(&flow->request_slab);
    LIST_EACH(link, &flow->removed_state)
        flow_free_removed_state(flow, CONTAINER_OF(link, struct removed_state, link));
    flow_free_sweeps(flow);
    flow_free_cancellations(flow);
    flow_free_names(flow);
    flow_free_values(flow);
    flow_free_failures(flow);
    flow_free_loading(flow);
    table_free(&flow->member_table);
    table_free(&flow->actor_table);
    table_free(&flow->request_table);
    heap_free(&flow->openings);
    heap_free(&flow->request_timers);
    heap_free(&flow->key_timers);
    heap_free(&flow->wall_reminders);
    heap_free(&flow->steady_reminders);
    buffer_free(&flow->saving.key);
    buffer_free(&flow->saving.writer.item);
    buffer_free(&flow->head);
}

void flow_reset(struct flow *flow)
{
    flow_testify_reset(flow);
    release(flow);
    *flow = (struct flow){
        .machine = flow->machine,
        .keys = flow->keys,
        .limits = flow->limits,
        .hash_seed = flow->hash_seed,
        .handler = flow->handler,
        .stats = flow->stats,
        .observer = flow->observer,
        .witness = flow->witness,
        .resets = flow->resets + 1,
        .request_times = flow->request_times,
    };
#define ZERO(name) flow->stats.name = 0;
    FLOW_LEVELS(ZERO)
#undef ZERO
    initialise(flow);
}

struct flow *flow_open(struct machine *machine, struct keys *keys,
                       const struct flow_handler *handler, struct flow_options options)
{
    struct flow *flow = NEW(struct flow);
    flow->machine = machine;
    flow->keys = keys;
    flow->handler = handler;
    flow->limits = options.limits ? *options.limits : flow_default_limits;
    flow->hash_seed = options.hash_seed;
    initialise(flow);
    return flow;
}

void flow_close(struct flow *flow)
{
    release(flow);
    free(flow);
}

void flow_observe(struct flow *flow, struct flow_observer *observer)
{
    flow->observer = observer;
}

struct flow_result flow_last_result(const struct flow *flow)
{
    return flow->result;
}

const struct histogram *flow_request_times(const struct flow *flow)
{
    return &flow->request_times;
}

struct flow_stats flow_stats(const struct flow *flow)
{
    struct flow_stats stats = flow->stats;
    stats.members = flow->member_table.count;
    stats.actors = flow->actor_table.count;
    stats.requests = flow->request_table.count;
    stats.state_bytes += stats.stored_bytes; /* In place of their places. */
    stats.state_bytes -= min_u64(stats.state_bytes, flow->values.held_bytes);
    stats.idempotency_keys += keys_usage(flow->keys).count;
    return stats;
}
