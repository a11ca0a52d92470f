/* Values that have to read back: a group's committed offsets, and the state of an actor that may be
 * deleted. */
#include "tests/sim/checker/internal.h"

enum reading { READING_SOUND, READING_STALE, READING_DELETED };

void cell_free(struct cell *cell)
{
    free(cell->versions.at);
    free(cell->deletions.at);
}

static bool surely_deleted(const struct cell *cell, uint64_t written, uint64_t since)
{
    for (size_t i = 0; i < cell->deletions.count; i++)
        if (cell->deletions.at[i].asked > written && cell->deletions.at[i].done_by <= since)
            return true;
    return false;
}

/* Deletions take effect in the order in which they were asked for. */
static bool perhaps_deleted(const struct cell *cell, uint64_t written)
{
    const size_t count = cell->deletions.count;
    return count && cell->deletions.at[count - 1].done_by >= written;
}

static enum reading judge_reading(const struct cell *cell, const struct observation *seen)
{
    for (size_t count = cell->versions.count; count > 0; count--) {
        const struct version *version = &cell->versions.at[count - 1];
        if (version->value == seen->value)
            return surely_deleted(cell, version->position, seen->since) ? READING_DELETED
                                                                        : READING_SOUND;
        if (version->position <= seen->since)
            return !seen->value && perhaps_deleted(cell, version->position) ? READING_SOUND
                                                                            : READING_STALE;
    }
    return seen->value ? READING_STALE : READING_SOUND;
}

/* ---- Offsets ---- */

int hear_commit(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    struct partition_model *partition = partition_since(model, seen, seen->position);
    if (partition)
        APPEND(partition->offsets[seen->group].versions,
               (struct version){seen->position, seen->value});
    return 0;
}

int hear_forget(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    for (size_t i = 0; i < model->partitions.count; i++)
        APPEND(model->partitions.at[i]->offsets[seen->group].versions,
               (struct version){seen->position, 0});
    return 0;
}

int check_offset(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct partition_model *partition = partition_since(model, seen, seen->since);
    if (partition && judge_reading(&partition->offsets[seen->group], seen) != READING_SOUND)
        return BREACH("offsets: commit %u is not the latest of group %u in partition %u/%u",
                      seen->value, seen->group, seen->topic, seen->partition);
    return 0;
}

/* ---- State ---- */

int hear_write(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    APPEND(model->states[seen->actor].versions, (struct version){seen->position, seen->value});
    return 0;
}

int hear_delete_actor(struct oracle_model *model, const struct observation *seen,
                      struct error *verdict)
{
    APPEND(model->states[seen->actor].deletions,
           (struct deletion){seen->value, seen->position, UINT64_MAX});
    return 0;
}

int hear_actor_deleted(struct oracle_model *model, const struct observation *seen,
                       struct error *verdict)
{
    struct cell *cell = &model->states[seen->actor];
    for (size_t i = 0; i < cell->deletions.count; i++) {
        struct deletion *deletion = &cell->deletions.at[i];
        deletion->done_by = min_u64(deletion->done_by, seen->position);
        if (deletion->name == seen->value)
            return 0;
    }
    return BREACH("deletion: number %u was acknowledged, and is not in the log", seen->value);
}

int check_state(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const enum reading reading = judge_reading(&model->states[seen->actor], seen);
    if (reading == READING_DELETED)
        return BREACH("deletion: value %u has outlived its actor", seen->value);
    if (reading == READING_STALE)
        return BREACH("state: a read that began at %" PRIu64 " got the stale value %u", seen->since,
                      seen->value);
    return 0;
}
