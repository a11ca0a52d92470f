#include "runtime/node/reclaim.h"

#include "runtime/machine/flow/moves.h"

#define LOOK_INTERVAL (2 * SECOND)

enum { GAIN_BYTES_LEAST = 4 << 20, REMINDER_BYTES = 256 };

/* A removed value takes its room until the others in its record have gone or moved. */
static uint64_t held_bytes(const struct flow *flow)
{
    const struct flow_stats stats = flow_stats(flow);
    return stats.state_bytes + flow_waste(flow).bytes + stats.reminders * REMINDER_BYTES;
}

static uint64_t disk_bytes(const struct reclaim *reclaim)
{
    struct replica_status status;
    replica_status(reclaim->replica, &status);
    return status.disk_bytes;
}

/* The flow does not know the size of the arguments that it keeps in the log. Operators drop them
 * seldom, so each time counts, if the log is large enough for there to be a gain. */
static void look(struct timer *timer)
{
    struct reclaim *reclaim = CONTAINER_OF(timer, struct reclaim, look);
    const struct flow_stats stats = flow_stats(reclaim->flow);
    const uint64_t held = held_bytes(reclaim->flow);
    const uint64_t dropped = stats.kills + stats.failures - stats.failures_lost - stats.failed;
    /* Values on disk are no part of a checkpoint, so it may cost far less than they take. */
    const uint64_t gain_least = min_u64(held / 2, 2 * replica_checkpoint_bytes(reclaim->replica));
    const bool shrunk = reclaim->peak_bytes >= held + max_u64(gain_least, GAIN_BYTES_LEAST);
    const bool worthwhile =
        (int64_t)(dropped - reclaim->dropped) > 0 && disk_bytes(reclaim) >= held + GAIN_BYTES_LEAST;
    reclaim->dropped = dropped;
    if (!shrunk && !worthwhile)
        return;
    reclaim->peak_bytes = held;
    replica_checkpoint(reclaim->replica);
}

void reclaim_watch(struct reclaim *reclaim, struct loop *loop, struct replica *replica,
                   const struct flow *flow)
{
    reclaim->peak_bytes = max_u64(reclaim->peak_bytes, held_bytes(flow));
    if (timer_running(&reclaim->look))
        return;
    reclaim->loop = loop;
    reclaim->replica = replica;
    reclaim->flow = flow;
    reclaim->look.fire = look;
    timer_start(loop, &reclaim->look, loop_now(loop) + LOOK_INTERVAL);
}

void reclaim_stop(struct reclaim *reclaim)
{
    if (reclaim->loop)
        timer_stop(reclaim->loop, &reclaim->look);
}
