#include "engine/kernel/busy_poll.h"

/* Longer than a hop on the same core, and shorter than an interpreter's turn at a request. */
#define CROWDED_YIELD (250 * MICROSECOND)

#define REST_MIN MILLISECOND
#define REST_MAX SECOND

enum {
    /* A poll that ends somewhat early still keeps its core awake for other processes' hops. */
    CLOSE_WINDOWS = 3,

    /* So polling needs four close steps for each pause, and outlasts a few pauses. */
    PACE_MAX = 16,
    PACE_TO_POLL = 8,
    PAUSE_COST = 4,

    /* A rival takes the core again within a few steps. A hiccup of the machine does not. */
    STEPS_TO_FORGIVE = 64,
};

void busy_poll_step(struct busy_poll *poll, uint64_t now)
{
    if (now - poll->stepped_at <= CLOSE_WINDOWS * poll->window)
        poll->pace += poll->pace < PACE_MAX;
    else
        poll->pace = poll->pace > PAUSE_COST ? poll->pace - PAUSE_COST : 0;
    poll->stepped_at = now;

    if (poll->rest && busy_poll_end(poll) && ++poll->steps_undisturbed == STEPS_TO_FORGIVE)
        poll->rest = 0;
}

uint64_t busy_poll_end(const struct busy_poll *poll)
{
    const bool pays = poll->window && poll->pace >= PACE_TO_POLL;
    return pays && poll->stepped_at >= poll->rests_until ? poll->stepped_at + poll->window : 0;
}

void busy_poll_yielded(struct busy_poll *poll, uint64_t since, uint64_t now)
{
    if (now - since < CROWDED_YIELD)
        return;
    poll->rest = min_u64(max_u64(4 * poll->rest, REST_MIN), REST_MAX);
    poll->rests_until = now + poll->rest;
    poll->steps_undisturbed = 0;
}
