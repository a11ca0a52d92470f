#include "runtime/node/broker/copy_forward.h"

#include <errno.h>

#define CONGESTION_PAUSE (10 * MILLISECOND)

/* A full disk lives on its reserve, and gains from a copy only at its next checkpoint, seconds
 * later. So copies must be slow there, and free more than they take. */
enum { FULL_BYTES_PER_SECOND = 256 << 10, FULL_GAIN_LEAST = 2 };

static void on_applied(struct service_proposal *proposal, int status)
{
    struct copy_forward *copy = CONTAINER_OF(proposal, struct copy_forward, proposal);
    copy->done(copy, status);
}

static void attempt(struct timer *timer)
{
    struct copy_forward *copy = CONTAINER_OF(timer, struct copy_forward, pause);
    const uint64_t now = loop_now(copy->loop);
    if (service_congested(copy->service)) {
        timer_start(copy->loop, timer, now + CONGESTION_PAUSE);
        return;
    }
    const bool full = replica_view(service_replica(copy->service))->disk_full;
    if (full && copy->rest.size * FULL_GAIN_LEAST > copy->freed_bytes) {
        copy->done(copy, -ENOSPC);
        return;
    }
    copy->rests_until = full ? now + copy->rest.size * SECOND / FULL_BYTES_PER_SECOND : 0;
    copy->proposal.done = on_applied;
    const int status = service_propose(copy->service, copy->head, copy->rest, &copy->proposal);
    if (status < 0)
        copy->done(copy, status);
}

void copy_forward_start(struct copy_forward *copy, struct bytes head, struct bytes rest,
                        uint64_t freed_bytes)
{
    copy->head = head;
    copy->rest = rest;
    copy->freed_bytes = freed_bytes;
    copy->pause.fire = attempt;
    timer_start(copy->loop, &copy->pause, copy->rests_until);
}

void copy_forward_insist(struct copy_forward *copy)
{
    copy_forward_start(copy, copy->head, copy->rest, UINT64_MAX);
}

void copy_forward_cancel(struct copy_forward *copy)
{
    timer_stop(copy->loop, &copy->pause);
    service_proposal_cancel(&copy->proposal);
}
