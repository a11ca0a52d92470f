#include "tests/sim/checker/internal.h"

struct oracle {
    struct oracle_model model;
    uint64_t lost_end; /* No history that was lost has used an offset from here on. */
    ARRAY(struct observation) history; /* Of what has changed the model. */
};

struct oracle *oracle_open(void)
{
    return NEW(struct oracle);
}

static void model_free(struct oracle_model *model)
{
    for (size_t i = 0; i < model->partitions.count; i++) {
        struct partition_model *partition = model->partitions.at[i];
        for (size_t group = 0; group < ORACLE_GROUPS; group++)
            cell_free(&partition->offsets[group]);
        free(partition->events.at);
        free(partition);
    }
    for (size_t actor = 0; actor < ORACLE_ACTORS; actor++)
        cell_free(&model->states[actor]);
    free((void *)model->partitions.at);
    free(model->places.at);
    free(model->schedules.at);
    free(model->failures_taken.at);
    *model = (struct oracle_model){0};
}

void oracle_close(struct oracle *oracle)
{
    model_free(&oracle->model);
    free(oracle->history.at);
    free(oracle);
}

static int hear_time(struct oracle_model *model, const struct observation *seen,
                     struct error *verdict)
{
    model->elapsed += max_u64(seen->wall - min_u64(seen->wall, model->wall),
                              seen->steady - min_u64(seen->steady, model->steady));
    model->wall = seen->wall;
    model->steady = seen->steady;
    model->offset_floor = seen->offset;
    if (model->upgraded_at && (int64_t)(seen->wall - seen->steady) > model->wall_lead)
        model->wall_lead = (int64_t)(seen->wall - seen->steady);
    apply_retention(model);
    return 0;
}

static int hear_upgrade(struct oracle_model *model, const struct observation *seen,
                        struct error *verdict)
{
    model->upgraded_at = seen->position;
    model->wall_lead = (int64_t)(model->wall - model->steady);
    apply_retention(model);
    return 0;
}

bool take_failure(struct oracle_model *model, uint64_t failure)
{
    for (size_t i = 0; i < model->failures_taken.count; i++)
        if (model->failures_taken.at[i] == failure)
            return false;
    APPEND(model->failures_taken, failure);
    return true;
}

static rule *const rules[] = {
    [SEEN_TIME] = hear_time,
    [SEEN_UPGRADE] = hear_upgrade,

    [SEEN_CREATE] = hear_create,
    [SEEN_CONFIGURE] = hear_configure,
    [SEEN_GROW] = hear_grow,
    [SEEN_DELETE_TOPIC] = hear_delete_topic,
    [SEEN_TRUNCATE] = hear_truncate,
    [SEEN_PUBLISH] = hear_publish,
    [SEEN_PRODUCE] = hear_produce,
    [SEEN_SUBSCRIBE] = hear_subscribe,
    [SEEN_UNSUBSCRIBE] = hear_unsubscribe,
    [SEEN_EVENT_HANDLED] = hear_event_handled,
    [SEEN_COMMIT] = hear_commit,
    [SEEN_FORGET] = hear_forget,
    [SEEN_WRITE] = hear_write,
    [SEEN_DELETE_ACTOR] = hear_delete_actor,
    [SEEN_REMIND] = hear_remind,
    [SEEN_UNREMIND] = hear_unremind,
    [SEEN_FIRING_HANDLED] = hear_firing_handled,
    [SEEN_EVENT_TAKEN] = hear_event_taken,
    [SEEN_FIRING_TAKEN] = hear_firing_taken,
    [SEEN_ACTOR_DELETED] = hear_actor_deleted,
    [SEEN_EVENT] = check_event,
    [SEEN_REFUSAL] = check_refusal,
    [SEEN_READ] = check_read,
    [SEEN_BOUNDS] = check_bounds,
    [SEEN_OFFSET] = check_offset,
    [SEEN_STATE] = check_state,
};

static int check_recovery(const struct oracle *oracle, struct error *verdict)
{
    const uint64_t floor = oracle->model.offset_floor;
    if (oracle->model.upgraded_at && floor < oracle->lost_end)
        return BREACH("topics: a recovery lets offset %" PRIu64 " be used again", floor);
    return 0;
}

int oracle_hear(struct oracle *oracle, const struct observation *seen, struct error *verdict)
{
    if (seen->kind == SEEN_RECOVERY)
        return check_recovery(oracle, verdict);
    if (seen->kind < SEEN_EVENT)
        APPEND(oracle->history, *seen);
    return rules[seen->kind](&oracle->model, seen, verdict);
}

void oracle_rewind(struct oracle *oracle, uint64_t position)
{
    for (size_t i = 0; i < oracle->model.partitions.count; i++)
        oracle->lost_end = max_u64(oracle->lost_end, oracle->model.partitions.at[i]->end);
    model_free(&oracle->model);
    const struct observation *history = oracle->history.at;
    size_t kept = 0;
    for (; kept < oracle->history.count && history[kept].position < position; kept++)
        rules[history[kept].kind](&oracle->model, &history[kept], NULL);
    oracle->history.count = kept;
}

int oracle_finished(const struct oracle *oracle, struct error *verdict)
{
    const int status = subscriptions_served(&oracle->model, verdict);
    return status < 0 ? status : schedules_ended(&oracle->model, verdict);
}

uint32_t oracle_partitions(const struct oracle *oracle, uint32_t topic)
{
    return oracle->model.topics[topic].partition_count;
}

uint64_t oracle_offset(const struct oracle *oracle, uint32_t topic, uint32_t partition,
                       uint64_t choice)
{
    const struct topic_model *model = &oracle->model.topics[topic];
    if (partition >= model->partition_count)
        return 0;
    const struct partition_model *chosen = model->partitions[partition];
    const size_t index = choice % (chosen->events.count + 1);
    return index < chosen->events.count ? chosen->events.at[index].offset : chosen->end;
}
