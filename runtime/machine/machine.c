#include "runtime/machine/machine.h"

#include <stdlib.h>

#include "runtime/machine/flow/moves.h"

static struct runtime_machine *runtime_of(const struct machine *machine)
{
    return CONTAINER_OF(machine, struct runtime_machine, machine);
}

/* ---- Between the two parts. An event's tell is tagged with the number of its subscription. ----
 */

static struct bytes member_application(const struct machine *machine, uint64_t member)
{
    return flow_member_application(runtime_of(machine)->flow, member);
}

static bool member_has_memory(const struct machine *machine, uint64_t member, uint64_t growth)
{
    return flow_member_has_memory(runtime_of(machine)->flow, member, growth);
}

static bool has_host(const struct machine *machine, const struct subscription *subscription)
{
    return flow_has_host(runtime_of(machine)->flow, subscription->application,
                         &subscription->terms.actor);
}

static void tell(struct machine *machine, const struct subscription *subscription,
                 struct excerpt payload, uint32_t attributes_bytes)
{
    const struct flow_event event = {
        .application = subscription->application,
        .target = subscription->terms.actor,
        .method = subscription->terms.method,
        .note = subscription->terms.content_type,
        .payload = payload,
        .attributes_bytes = attributes_bytes,
        .tag = subscription->object.number,
    };
    flow_tell_event(runtime_of(machine)->flow, &event);
}

static void event_finished(struct machine *machine, uint64_t tag)
{
    topics_finish_event(runtime_of(machine)->topics, tag);
}

static uint64_t purge(struct machine *machine, struct bytes application, uint64_t most)
{
    keys_forget_application(runtime_of(machine)->keys, application);
    const uint64_t removed =
        topics_purge_application(runtime_of(machine)->topics, application, most);
    topics_count_memory(runtime_of(machine)->topics);
    return removed;
}

static enum flow_outcome check_events(const struct machine *machine, const struct record *commit)
{
    return topics_flow_outcome(topics_check_staged(runtime_of(machine)->topics, commit));
}

/* The flow decides on a commit, and the topics follow. */
static void settle_events(struct runtime_machine *runtime, const struct record *commit)
{
    if (!flow_peek_effects(commit->body).size)
        return;
    topics_settle_staged(runtime->topics, commit,
                         flow_last_result(runtime->flow).outcome == FLOW_OK);
    topics_count_memory(runtime->topics);
    flow_run_reviews(runtime->flow);
}

/* ---- Time ---- */

static struct log_time deadline(const struct machine *machine)
{
    const struct log_time flow = flow_deadline(runtime_of(machine)->flow);
    const struct log_time topics = topics_deadline(runtime_of(machine)->topics);
    const uint64_t steady = min_u64(flow.steady, keys_deadline(runtime_of(machine)->keys));
    return (struct log_time){min_u64(flow.wall, topics.wall), min_u64(steady, topics.steady)};
}

/* Does a bounded amount of what is due. If more remains, deadline() has the leader write a tick. */
static void run_timers(struct runtime_machine *runtime, const struct record *record)
{
    if (record->kind == RECORD_TICK)
        flow_run_sweeps(runtime->flow);
    flow_run_timers(runtime->flow);
    keys_expire(runtime->keys, record->time.steady);
    topics_run_timers(runtime->topics, record);
    topics_count_memory(runtime->topics);
    flow_run_reviews(runtime->flow);
    flow_collect_garbage(runtime->flow);
}

/* ---- Records ---- */

static bool is_for_topics(struct bytes body)
{
    return body.size && body.data[0] >= FLOW_TOPICS_FIRST && body.data[0] <= FLOW_TOPICS_LAST;
}

static bool knows(const struct machine *machine, struct bytes body)
{
    return body.size == 0 || flow_is_record_type(body.data[0]) || body.data[0] == FLOW_FORBIDDEN ||
           flow_is_move(body) || topics_is_record_type(body.data[0]);
}

/* Looks ahead by several records at a time, so that their cache misses overlap. Without it the row
 * `actors-1m` of `bench/run scale` loses a quarter. */
static void look_ahead(struct runtime_machine *runtime, const struct record *records, size_t count)
{
    if (count == 1 || records[0].position <= runtime->prefetched)
        return;
    count = min_u64(count, FLOW_PREFETCH_RECORDS_MAX);
    flow_prefetch(runtime->flow, records, count);
    runtime->prefetched = records[count - 1].position;
}

static void apply(struct machine *machine, const struct record *record, size_t count)
{
    struct runtime_machine *runtime = runtime_of(machine);
    look_ahead(runtime, record, count);
    const bool new_batch = flow_set_time(runtime->flow, record->time);
    if (record->kind != RECORD_TICK && is_for_topics(record->body)) {
        topics_apply(runtime->topics, record);
        topics_count_memory(runtime->topics);
        flow_run_reviews(runtime->flow);
    } else if (record->kind == RECORD_LEADER_DATA && flow_is_move(record->body)) {
        flow_apply_move(runtime->flow, record);
    } else if (record->kind != RECORD_TICK) {
        flow_apply(runtime->flow, record);
        settle_events(runtime, record);
    }
    if (new_batch || record->kind == RECORD_TICK) {
        run_timers(runtime, record);
        flow_digest_levels(runtime->flow, record->position);
    }
}

static int join(struct machine *machine, const struct record *record, struct error *refusal)
{
    struct runtime_machine *runtime = runtime_of(machine);
    flow_set_time(runtime->flow, record->time);
    const int status = flow_join(runtime->flow, record->member, record->body, refusal);
    if (status == 0)
        run_timers(runtime, record);
    return status;
}

static void depart(struct machine *machine, uint64_t member, enum departure why, uint64_t epoch,
                   const struct record *record)
{
    struct runtime_machine *runtime = runtime_of(machine);
    flow_set_time(runtime->flow, record->time);
    flow_depart(runtime->flow, member, epoch);
    if (why != DEPARTURE_RECOVERY) /* In a recovery, the other members are about to go too. */
        run_timers(runtime, record);
}

static void recover(struct machine *machine, uint64_t epoch, const struct record *record)
{
    topics_recover(runtime_of(machine)->topics, epoch, record);
}

static uint64_t *limit(struct machine *machine, unsigned number)
{
    return number < TOPICS_LIMIT_FIRST ? flow_find_limit(runtime_of(machine)->flow, number)
                                       : topics_find_limit(runtime_of(machine)->topics, number);
}

/* ---- Snapshots ---- */

static void save_begin(void *machine, struct snapshot *snapshot)
{
    flow_save_begin(runtime_of(machine)->flow, snapshot);
    topics_save_begin(runtime_of(machine)->topics, snapshot);
    keys_save_begin(runtime_of(machine)->keys, snapshot);
}

static bool save_step(void *machine, size_t budget_bytes)
{
    return flow_save_step(runtime_of(machine)->flow, budget_bytes) &&
           topics_save_step(runtime_of(machine)->topics, budget_bytes) &&
           keys_save_step(runtime_of(machine)->keys, budget_bytes);
}

/* Only the topics keep ranges of records. The flow names its records one by one. */
static bool keeps(void *machine, const struct record *record)
{
    return topics_keeps(runtime_of(machine)->topics, record);
}

static void reset(void *machine)
{
    runtime_of(machine)->prefetched = 0;
    flow_reset(runtime_of(machine)->flow);
    topics_reset(runtime_of(machine)->topics);
    keys_reset(runtime_of(machine)->keys);
}

static int load(void *machine, uint32_t section, struct bytes item, struct error *error)
{
    if (section == KEYS_SECTION)
        return keys_load(runtime_of(machine)->keys, item, error);
    return section < TOPICS_SECTION
               ? flow_load(runtime_of(machine)->flow, section, item, error)
               : topics_load(runtime_of(machine)->topics, section, item, error);
}

static int loaded(void *machine, uint64_t position, struct error *error)
{
    topics_count_memory(runtime_of(machine)->topics);
    const int status = flow_loaded(runtime_of(machine)->flow, error);
    return status ? status : topics_loaded(runtime_of(machine)->topics, error);
}

/* ---- Opening and closing ---- */

struct runtime_machine *runtime_machine_open(const struct flow_options *flow,
                                             const struct topics_options *topics)
{
    static const struct machine_ops ops = {
        .join = join,
        .depart = depart,
        .recover = recover,
        .apply = apply,
        .knows = knows,
        .put_lost = flow_put_lost_delivery,
        .needs = flow_greeting_version,
        .limit = limit,
        .holders = runtime_machine_holders,
        .deadline = deadline,
        .snapshot.save_begin = save_begin,
        .snapshot.save_step = save_step,
        .snapshot.keeps = keeps,
        .snapshot.reset = reset,
        .snapshot.load = load,
        .snapshot.loaded = loaded,
    };
    static const struct flow_handler for_flow = {event_finished, purge, check_events};
    static const struct topics_handler for_topics = {member_application, member_has_memory,
                                                     has_host, tell};
    struct runtime_machine *runtime = NEW(struct runtime_machine);
    runtime->machine = (struct machine){.ops = &ops, .version = CLUSTER_VERSION_HIGHEST};
    runtime->keys = keys_open(&runtime->machine, flow ? flow->hash_seed : 0);
    runtime->flow = flow_open(&runtime->machine, runtime->keys, &for_flow,
                              flow ? *flow : (struct flow_options){0});
    runtime->topics = topics_open(&runtime->machine, runtime->keys, &for_topics,
                                  topics ? *topics : (struct topics_options){0});
    return runtime;
}

void runtime_machine_close(struct runtime_machine *runtime)
{
    flow_close(runtime->flow);
    topics_close(runtime->topics);
    keys_close(runtime->keys);
    free(runtime);
}
