/* A seeded generator (SplitMix64), for jitter and simulation. Never for secrets. */
#ifndef KEEL_ENGINE_BASE_RANDOM_H
#define KEEL_ENGINE_BASE_RANDOM_H

#include "engine/base/base.h"

struct random {
    uint64_t state; /* Any value is a seed. */
};

static inline uint64_t random_next(struct random *random)
{
    uint64_t z = random->state += UINT64_C(0x9e3779b97f4a7c15);
    z = (z ^ (z >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    z = (z ^ (z >> 27)) * UINT64_C(0x94d049bb133111eb);
    return z ^ (z >> 31);
}

static inline uint64_t random_below(struct random *random, uint64_t bound)
{
    CHECK(bound > 0);
    return random_next(random) % bound;
}

/* Both ends included. */
static inline uint64_t random_between(struct random *random, uint64_t low, uint64_t high)
{
    return low + random_below(random, high - low + 1);
}

#endif
