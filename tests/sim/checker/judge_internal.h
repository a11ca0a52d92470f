/* What the parts of the judge share. */
#ifndef KEEL_TESTS_SIM_CHECKER_JUDGE_INTERNAL_H
#define KEEL_TESTS_SIM_CHECKER_JUDGE_INTERNAL_H

#include <errno.h>
#include <inttypes.h>

#include "engine/base/list.h"
#include "tests/sim/checker/judge.h"
#include "tests/sim/checker/shelf.h"

#define BREACH(...) fail(verdict, -EPROTO, __VA_ARGS__)

enum fate { FATE_UNKNOWN, FATE_OPEN, FATE_COMPLETED, FATE_WITHDRAWN };

struct call {
    uint32_t id;
    enum fate fate;
    struct list link;
    struct call *parent;
    uint64_t caller; /* The member that waits for it. 0 if it does not depend on one. */
    bool may_time_out, keyed, orphaned, answered;
    uint32_t result; /* The run that completed it. */
    bool told;       /* Nobody ever waited for it, or an operator issued it. */
    bool failed, refused, discarded;
    bool listed;      /* The failed list must have it. */
    uint64_t failure; /* The last of its entries that an operator has taken. */

    /* Of its present step. */
    uint32_t step, actor;
    uint64_t hold; /* The holding of the actor's lock that it is part of, or 0 if it queues. */
    bool started;
    bool refusable; /* A host lacked its method, and that may end it. */
    bool upgraded;  /* It arrived under version 2. */
    bool unordered; /* Its place in the queue is not known. */
    uint32_t attempt;
    uint64_t epoch;
    uint32_t running; /* The run that is under way, on `host`. */
    uint64_t host;
};

struct run {
    struct call *call;
};

struct actor {
    uint64_t hold;                     /* Counts the times that its lock was taken. */
    uint64_t epoch, epoch_before_hold; /* The highest fencing tokens. */
    bool shares_token;                 /* Among all that run under this holding of its lock. */
    uint32_t value, version;
};

struct value {
    uint32_t actor;
    uint32_t version; /* Its rank among the actor's writes in the log, or 0. */
    uint64_t writer;
    bool refused;
    uint32_t missed_by; /* A later read of its writer's, which did not see it. */
};

struct read {
    uint32_t actor;
    uint32_t version, own_value; /* What it has to see, or something later. */
};

struct member {
    uint64_t id;
};

struct model {
    struct shelf calls, runs, actors, values, reads;
    struct list open; /* The paper's flow: unfinished calls, in the order of their steps. */
    struct member *members;
    size_t member_count, member_capacity;
    uint64_t position; /* Of the fact that is being heard. */
    bool rewound;
};

struct judge {
    enum orphan_policy policy;
    uint64_t upgraded_at;
    struct model model;
    struct fact *facts;
    size_t fact_count, fact_capacity;
};

#define THE(kind, number)                                                                          \
    ((struct kind *)shelf_at(&judge->model.kind##s, (number), sizeof(struct kind)))

#define EACH_OPEN(name)                                                                            \
    for (struct call * (name) = open_after(judge, &judge->model.open); (name);                     \
         (name) = open_after(judge, &(name)->link))

static inline struct call *open_after(const struct judge *judge, const struct list *link)
{
    return link->next == &judge->model.open ? NULL : CONTAINER_OF(link->next, struct call, link);
}

static inline bool is_live(const struct judge *judge, uint64_t member)
{
    for (size_t i = 0; i < judge->model.member_count; i++)
        if (judge->model.members[i].id == member)
            return true;
    return false;
}

typedef int fact_rule(struct judge *judge, const struct fact *fact, struct error *verdict);

/* ---- judge.c ---- */

/* Takes the call and all that is nested in it to have vanished, innermost first. Returns null, or
 * one that cannot have. */
struct call *drop(struct judge *judge, struct call *call);
struct call *drop_children(struct judge *judge, const struct call *parent);

/* ---- judge_starts.c ---- */

fact_rule hear_started, hear_deactivating;

/* ---- judge_state.c ---- */

fact_rule hear_wrote, hear_refusal, hear_read;
void hear_reading(struct judge *judge, const struct fact *fact);
int check_missed_writes(const struct judge *judge, struct error *verdict);

#endif
