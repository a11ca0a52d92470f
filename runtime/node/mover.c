#include "runtime/node/mover.h"

#include <errno.h>

#define PAUSE_FIRST (100 * MILLISECOND)
#define PAUSE_LONGEST (10 * SECOND)

enum {
    WASTE_LEAST_DEFAULT = 1 << 20,
    WASTE_PART = 8, /* Of the values. Waiting for that much lets busy keys be overwritten first. */
    ROUND_RECORDS_MAX = 256,

    /* The budget counts only a part of a sparse record's tally, so they must stay few. */
    SPARSE_RECORDS_FEW = 4096,
    SPARSE_RECORDS_PART = 16, /* Of the number of values. */
};

static bool disks_are_full(const struct mover *mover)
{
    return replica_view(service_replica(mover->cache->service))->disk_full;
}

static bool has_values_to_store(const struct mover *mover)
{
    return flow_has_values_to_store(mover->flow) && !disks_are_full(mover);
}

static bool has_waste(const struct mover *mover)
{
    const struct flow_waste waste = flow_waste(mover->flow);
    if (!waste.sparse_bytes || disks_are_full(mover))
        return waste.sparse_bytes > 0;
    if (waste.sparse_bytes < mover->waste_least)
        return false;
    const struct flow_stats stats = flow_stats(mover->flow);
    return waste.sparse_bytes >= stats.stored_bytes / WASTE_PART ||
           waste.sparse_count >= SPARSE_RECORDS_FEW + stats.stored_values / SPARSE_RECORDS_PART;
}

static void step_after(struct mover *mover, uint64_t delay)
{
    mover->busy = true;
    timer_start(mover->loop, &mover->step, loop_now(mover->loop) + delay);
}

static void drop_move(struct mover *mover)
{
    buffer_free(&mover->move.record);
    mover->move = (struct flow_move){0};
    mover->storing = false;
}

static void drop_work(struct mover *mover)
{
    if (mover->storing)
        flow_restart_gathering(mover->flow);
    drop_move(mover);
    buffer_free(&mover->body);
    mover->records_left = 0;
    mover->resets = flow_resets(mover->flow);
}

/* A value that is too large for any record under the present payload limit stays where it is. */
static void on_copied(struct copy_forward *copy, int status)
{
    struct mover *mover = CONTAINER_OF(copy, struct mover, copy);
    if (status == 0 && flow_last_result(mover->flow).added)
        mover->fruitless = false;
    if (status == 0 || status == -EMSGSIZE || !mover->storing) {
        drop_move(mover);
        step_after(mover, 0);
    } else {
        drop_work(mover);
        step_after(mover, PAUSE_FIRST);
    }
}

static void propose(struct mover *mover)
{
    mover->copy.service = mover->cache->service;
    copy_forward_start(&mover->copy, (struct bytes){0}, buffer_bytes(&mover->move.record),
                       mover->move.freed_bytes);
}

/* One that cannot be read gets another turn later. */
static void on_read(struct record_read *read, int status, struct bytes body)
{
    struct mover *mover = CONTAINER_OF(read, struct mover, read);
    if (status == 0) {
        put_bytes(&mover->body, body);
        mover->sifting = flow_begin_sifting(read->position, buffer_bytes(&mover->body));
    }
    step_after(mover, 0);
}

static void sift(struct mover *mover)
{
    if (flow_sift(mover->flow, &mover->sifting, &mover->move))
        buffer_free(&mover->body);
    if (mover->move.full)
        propose(mover);
    else
        step_after(mover, 0);
}

static void read_next(struct mover *mover)
{
    mover->records_left--;
    mover->read.position = flow_next_sparse_record(mover->flow);
    if (mover->read.position)
        record_cache_read(mover->cache, &mover->read);
    else
        step_after(mover, 0);
}

static void store_some(struct mover *mover)
{
    flow_gather_values_to_store(mover->flow, &mover->move);
    mover->storing = mover->move.record.size > 0;
    if (mover->storing)
        propose(mover);
    else
        step_after(mover, 0);
}

static void begin_round(struct mover *mover)
{
    mover->pause =
        mover->fruitless ? min_u64(max_u64(2 * mover->pause, PAUSE_FIRST), PAUSE_LONGEST) : 0;
    mover->fruitless = true;
    mover->records_left = min_u64(flow_waste(mover->flow).sparse_count, ROUND_RECORDS_MAX);
    step_after(mover, mover->pause);
}

static void step(struct timer *timer)
{
    struct mover *mover = CONTAINER_OF(timer, struct mover, step);
    if (mover->resets != flow_resets(mover->flow))
        drop_work(mover);
    if (mover->body.size)
        sift(mover);
    else if (mover->records_left)
        read_next(mover);
    else if (mover->move.record.size)
        propose(mover);
    else if (has_values_to_store(mover))
        store_some(mover);
    else if (has_waste(mover))
        begin_round(mover);
    else
        mover->busy = mover->fruitless = false;
}

void mover_watch(struct mover *mover)
{
    if (mover->leading && !mover->busy && (has_values_to_store(mover) || has_waste(mover)))
        step_after(mover, 0);
}

void mover_set_leading(struct mover *mover, bool leading)
{
    timer_stop(mover->loop, &mover->step);
    record_read_cancel(&mover->read);
    copy_forward_cancel(&mover->copy);
    drop_work(mover);
    mover->busy = mover->fruitless = false;
    mover->leading = leading;
    mover_watch(mover);
}

void mover_open(struct mover *mover, struct loop *loop, struct record_cache *cache,
                uint64_t waste_least)
{
    mover->loop = loop;
    mover->cache = cache;
    mover->flow = cache->runtime->flow;
    mover->waste_least = waste_least ? waste_least : WASTE_LEAST_DEFAULT;
    mover->step.fire = step;
    mover->read = (struct record_read){.has_values = true, .done = on_read};
    mover->copy = (struct copy_forward){.loop = loop, .done = on_copied};
}
