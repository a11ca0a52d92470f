#include "tests/sim/checker/compaction.h"

#include "tests/sim/checker/internal.h"

struct remembered_event {
    struct keyed_event event;
    struct log_moment appended;
    uint64_t removed_at; /* A position, or 0. */
};

void compacted_free(struct compacted_model *model)
{
    free(model->events);
}

void compacted_append(struct compacted_model *model, struct keyed_event event, struct log_moment at)
{
    model->events =
        must_grow(model->events, &model->capacity, model->count + 1, sizeof *model->events);
    model->events[model->count++] = (struct remembered_event){.event = event, .appended = at};
}

void compacted_rewind(struct compacted_model *model, uint64_t position)
{
    while (model->count && model->events[model->count - 1].appended.position >= position)
        model->count--;
    for (size_t i = 0; i < model->count; i++)
        if (model->events[i].removed_at >= position)
            model->events[i].removed_at = 0;
}

static size_t index_at(const struct compacted_model *model, uint64_t offset)
{
    size_t index = 0;
    while (index < model->count && model->events[index].event.offset < offset)
        index++;
    return index;
}

static bool are_equal(struct keyed_event a, struct keyed_event b)
{
    return a.offset == b.offset && a.key == b.key && a.value == b.value;
}

static bool is_superseded(const struct compacted_model *model, size_t index)
{
    for (size_t later = index + 1; later < model->count; later++)
        if (model->events[later].event.key == model->events[index].event.key)
            return true;
    return false;
}

static bool hides_a_value(const struct compacted_model *model, size_t index)
{
    for (size_t earlier = 0; earlier < index; earlier++)
        if (model->events[earlier].event.key == model->events[index].event.key &&
            !model->events[earlier].removed_at)
            return true;
    return false;
}

static int check_removal(const struct compacted_model *model, size_t index, uint64_t now,
                         struct error *verdict)
{
    const struct keyed_event event = model->events[index].event;
    const uint64_t age = now - model->events[index].appended.steady;
    if (age < model->min_lag)
        return BREACH("compaction: offset %" PRIu64 " went too soon", event.offset);
    if (index + 1 == model->count)
        return BREACH("compaction: the last event, at offset %" PRIu64 ", went", event.offset);
    if (is_superseded(model, index))
        return 0;
    if (event.value)
        return BREACH("compaction: key %u lost its latest value", event.key);
    if (age < model->delete_retention)
        return BREACH("compaction: the tombstone at offset %" PRIu64 " went too soon",
                      event.offset);
    if (hides_a_value(model, index))
        return BREACH("compaction: key %u has come back from its tombstone", event.key);
    return 0;
}

int compacted_hear_pack(struct compacted_model *model, uint64_t from, uint64_t to,
                        const struct keyed_events *kept, struct log_moment at,
                        struct error *verdict)
{
    size_t matched = 0;
    for (size_t i = index_at(model, from); i < model->count && model->events[i].event.offset < to;
         i++) {
        struct remembered_event *known = &model->events[i];
        if (known->removed_at)
            continue;
        if (matched < kept->count && are_equal(kept->at[matched], known->event)) {
            matched++;
            continue;
        }
        const int status = check_removal(model, i, at.steady, verdict);
        if (status < 0)
            return status;
        known->removed_at = at.position;
    }
    if (matched < kept->count)
        return BREACH("compaction: a pack invents offset %" PRIu64, kept->at[matched].offset);
    return 0;
}

int compacted_check_read(const struct compacted_model *model, uint64_t offset, uint64_t since,
                         const struct keyed_events *read, bool whole, struct error *verdict)
{
    size_t matched = 0;
    for (size_t i = index_at(model, read->count ? min_u64(offset, read->at[0].offset) : offset);
         i < model->count && (matched < read->count || (whole && !read->count)); i++) {
        const struct remembered_event *known = &model->events[i];
        const bool found = read->count && are_equal(read->at[matched], known->event);
        matched += found;
        if (found && known->removed_at && known->removed_at <= since)
            return BREACH("compaction: offset %" PRIu64 " is still there", known->event.offset);
        if (!found && !known->removed_at && (read->count || known->appended.position <= since))
            return BREACH("compaction: a read left offset %" PRIu64 " out", known->event.offset);
    }
    if (matched < read->count)
        return BREACH("compaction: a read invents offset %" PRIu64, read->at[matched].offset);
    return 0;
}

int compacted_finished(const struct compacted_model *model, struct error *verdict)
{
    for (size_t i = 0; i + 1 < model->count; i++) {
        const struct remembered_event *known = &model->events[i];
        if (!known->removed_at && (!known->event.value || is_superseded(model, i)))
            return BREACH("compaction: offset %" PRIu64 " never goes", known->event.offset);
    }
    return 0;
}
