/* The limits that change what applying does, and the numbers by which the log carries them. */
#include "runtime/machine/flow/internal.h"

/* These hold while the cluster is at version 1, so those that release 1 has cannot change here. */
const struct flow_limits flow_default_limits = {
    .member_credits = FLOW_MEMBER_CREDITS,
    .requests = 4 * MIB,
    .reminders = 16 * MIB,
    .keys = 16 * MIB,
    .state_bytes = UINT64_C(32) * GIB,
    .stores = 64 * KIB,
    .failure_bytes = GIB,
    .failure_lifetime = 14 * 24 * 3600 * SECOND,
    .slice = 512,
    .firings = 16 * KIB,
    .stored_least = 256,
};

uint64_t *flow_find_limit(struct flow *flow, unsigned number)
{
    struct flow_limits *limits = &flow->limits;
    /* The numbers are stored: add at the end. */
    uint64_t *const numbered[] = {
        &limits->member_credits, &limits->requests,         &limits->reminders,
        &limits->keys,           &limits->state_bytes,      &limits->stores,
        &limits->failure_bytes,  &limits->failure_lifetime, &limits->slice,
        &limits->firings,        &limits->stored_least,
    };
    _Static_assert(COUNT_OF(numbered) == sizeof *limits / sizeof(uint64_t),
                   "each limit needs a number here");
    const size_t index = number - MACHINE_LIMIT_FIRST;
    return index < COUNT_OF(numbered) ? numbered[index] : NULL;
}
