/* Judges one partition of a compacted topic by the rules of docs/topics.md. It shares no code with
 * the machines. It learns from the log what was appended and what each pack left out, checks that
 * those events were allowed to go, and compares what readers get with what remains. */
#ifndef KEEL_TESTS_SIM_CHECKER_COMPACTION_H
#define KEEL_TESTS_SIM_CHECKER_COMPACTION_H

#include "engine/base/error.h"

struct keyed_event {
    uint64_t offset;
    uint32_t key, value; /* The value of a tombstone is 0. */
};

struct keyed_events {
    struct keyed_event *at;
    size_t count, capacity;
};

struct log_moment {
    uint64_t position, steady;
};

/* Zero it, then set the first group. */
struct compacted_model {
    uint64_t min_lag, delete_retention;

    struct remembered_event *events;
    size_t count, capacity;
};

void compacted_free(struct compacted_model *model);
void compacted_append(struct compacted_model *model, struct keyed_event event,
                      struct log_moment at);

/* The log has lost `position` and all after it. */
void compacted_rewind(struct compacted_model *model, uint64_t position);

/* The rest fail with -EPROTO if a rule is broken. */

/* Of the offsets from `from` to before `to`, only `kept` remain. */
int compacted_hear_pack(struct compacted_model *model, uint64_t from, uint64_t to,
                        const struct keyed_events *kept, struct log_moment at,
                        struct error *verdict);

/* A read that began once the log had `since` asked for `offset`. `whole` says that it was for this
 * partition alone, and so must find something if there is. */
int compacted_check_read(const struct compacted_model *model, uint64_t offset, uint64_t since,
                         const struct keyed_events *read, bool whole, struct error *verdict);

/* Fails while an event remains that compaction has yet to remove. */
int compacted_finished(const struct compacted_model *model, struct error *verdict);

#endif
