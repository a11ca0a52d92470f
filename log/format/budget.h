/* The memory budget, and the rule by which several holders share it or any other limit.
 *
 * What is counted is a fixed cost for each object and the sizes of its texts, and never what an
 * allocator says. So every replica has the same count, whatever its build and however it began.
 *
 * A holder may grow until it has a certain multiple of what is still free: the dynamic threshold
 * of Choudhury and Hahne. So the one that holds the most is the first to be refused, and it always
 * leaves room for the others. Each of several heavy holders takes most of what the last one left,
 * so a final part of the limit is kept for light ones. */
#ifndef KEEL_LOG_FORMAT_BUDGET_H
#define KEEL_LOG_FORMAT_BUDGET_H

#include "engine/base/base.h"

/* The budget's number among the limits of a RECORD_VERSION. It is stored. */
enum { LIMIT_MEMORY = 2 };

struct budget {
    uint64_t limit; /* 0 if there is none, as always under cluster version 1. */
    uint64_t used;  /* May pass the limit, if that is lowered or by what cannot be refused. */
};

/* One of those who hold the most, for an operator. */
struct budget_holder {
    char application[128]; /* Perhaps cut short, and outside input. Empty for the topics. */
    uint64_t bytes;
};

enum { BUDGET_HOLDERS_LISTED = 5 };

enum budget_claim {
    BUDGET_NEW_WORK,
    BUDGET_RUNNING, /* A method that has begun. It has a reserve, so that it can finish. */
};

/* These shape what applying does. A holder that is alone is refused new work at 83% of the limit,
 * and its running methods at 91%. */
enum {
    BUDGET_NEW_WORK_MULTIPLE = 8,
    BUDGET_RUNNING_MULTIPLE = 32,
    BUDGET_KEPT_PART = 16,    /* One part in so many is for light holders. */
    BUDGET_LIGHT_PART = 1024, /* A light holder has at most one part in so many. */
};

static inline bool budget_is_light(struct budget budget, uint64_t held)
{
    return held <= budget.limit / BUDGET_LIGHT_PART;
}

/* If so, budget_admits() is true for any holder, and nobody need find out what it holds. */
static inline bool budget_is_ample(struct budget budget, uint64_t growth)
{
    return !budget.limit || budget.used + growth <= budget.limit / 2;
}

/* Whether a holder that has `held` of what is used may take `growth` more. */
static inline bool budget_admits(struct budget budget, uint64_t held, uint64_t growth,
                                 enum budget_claim claim)
{
    if (budget_is_ample(budget, growth) || growth == 0)
        return true;
    const bool running = claim == BUDGET_RUNNING;
    const uint64_t kept = budget.limit / BUDGET_KEPT_PART, used = budget.used + growth;
    if (budget_is_light(budget, held + growth))
        return used <= budget.limit - (running ? 0 : kept / 2);
    const uint64_t multiple = running ? BUDGET_RUNNING_MULTIPLE : BUDGET_NEW_WORK_MULTIPLE;
    return used + (held + growth - 1) / multiple <= budget.limit - kept;
}

#endif
