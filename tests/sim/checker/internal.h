/* What the parts of the oracle share. */
#ifndef KEEL_TESTS_SIM_CHECKER_INTERNAL_H
#define KEEL_TESTS_SIM_CHECKER_INTERNAL_H

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "tests/sim/checker/oracle.h"

#define BREACH(...) fail(verdict, -EPROTO, __VA_ARGS__)

#define ARRAY(type)                                                                                \
    struct {                                                                                       \
        type *at;                                                                                  \
        size_t count, capacity;                                                                    \
    }
#define APPEND(array, ...)                                                                         \
    ((array).at = must_grow((array).at, &(array).capacity, (array).count + 1, sizeof *(array).at), \
     (array).at[(array).count++] = (__VA_ARGS__))

struct version {
    uint64_t position;
    uint32_t value;
};

/* It takes effect at some position between the two. */
struct deletion {
    uint32_t name;
    uint64_t asked, done_by;
};

/* One value, with its past. */
struct cell {
    ARRAY(struct version) versions;
    ARRAY(struct deletion) deletions;
};

enum progress { EVENT_UNTOLD, EVENT_DONE, EVENT_LISTED, EVENT_RETRIED };

struct event {
    uint32_t number;
    uint64_t offset, position, wall, steady, bytes;
    enum progress progress[ORACLE_GROUPS];
};

/* What a group of subscriptions gets of one partition. */
struct share {
    bool begun;      /* It has had a subscriber. */
    bool has_offset; /* For certain, so the next subscriber goes on from there. */
    uint64_t allowed_from, allowed_until, owed_from;
    uint64_t handled_until[ORACLE_ACTORS];
    size_t missable; /* So many of the events may have gone before it was told of them. */
};

struct producer_state {
    bool known;
    uint32_t epoch, next_sequence;
    uint32_t recent[5]; /* The first events of its latest batches, whose repeats get an offset. */
    unsigned batches;
};

struct partition_model {
    uint32_t topic, index;
    uint64_t created, deleted; /* Positions. The second is 0 while it exists. */
    ARRAY(struct event) events;
    uint64_t end;
    size_t expirable; /* Retention may have taken so many of the events. */
    uint64_t truncated_to, truncated_at;
    struct producer_state producers[ORACLE_PRODUCERS];
    struct share shares[ORACLE_GROUPS];
    struct cell offsets[ORACLE_GROUPS];
};

struct topic_model {
    struct partition_model *partitions[ORACLE_PARTITIONS];
    uint32_t partition_count;
    uint64_t retention, retention_bytes;
    unsigned subscribers[ORACLE_GROUPS]; /* A bit for each actor. */
};

struct place {
    struct partition_model *partition; /* Null if the event is in none. */
    size_t index;
};

/* One setting of a periodic reminder. Its times are the model's `elapsed`. */
struct schedule {
    uint32_t name, reminder;
    uint64_t first_due, period;
    bool ended, fired_since_end;
    uint64_t firings, latest[3];
    uint64_t listed; /* Its firings that the failed list must have. */
};

struct oracle_model {
    uint64_t wall, steady;
    uint64_t upgraded_at; /* A position, or 0 under version 1. */
    int64_t wall_lead; /* The furthest that the wall clock has been ahead of steady time since. */
    uint64_t elapsed;  /* Always by whichever of the two clocks is faster. */
    struct topic_model topics[ORACLE_TOPICS];
    ARRAY(struct partition_model *) partitions; /* Deleted ones too. */
    ARRAY(struct place) places;                 /* By event. */
    struct cell states[ORACLE_ACTORS];
    ARRAY(struct schedule) schedules;
    ARRAY(uint64_t) failures_taken;
    uint64_t offset_floor;
};

typedef int rule(struct oracle_model *model, const struct observation *seen, struct error *verdict);

/* ---- oracle.c ---- */

/* False if an earlier record has taken that entry off the failed list. */
bool take_failure(struct oracle_model *model, uint64_t failure);

/* ---- partitions.c ---- */

rule hear_create, hear_configure, hear_grow, hear_delete_topic, hear_truncate, hear_publish,
    hear_produce, check_event, check_refusal, check_read, check_bounds;

/* Null unless it exists now, and has since that position. */
struct partition_model *partition_since(const struct oracle_model *model,
                                        const struct observation *seen, uint64_t position);
struct place place_of(const struct oracle_model *model, uint32_t event);
void apply_retention(struct oracle_model *model);

/* ---- subscriptions.c ---- */

rule hear_subscribe, hear_unsubscribe, hear_event_handled, hear_event_taken;
int subscriptions_served(const struct oracle_model *model, struct error *verdict);

/* ---- cells.c ---- */

rule hear_commit, hear_forget, hear_write, hear_delete_actor, hear_actor_deleted, check_offset,
    check_state;
void cell_free(struct cell *cell);

/* ---- schedules.c ---- */

rule hear_remind, hear_unremind, hear_firing_handled, hear_firing_taken;
int schedules_ended(const struct oracle_model *model, struct error *verdict);

#endif
