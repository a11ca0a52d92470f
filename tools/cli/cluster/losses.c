#include "tools/cli/cluster/losses.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "log/storage/repair/repair.h"

enum { READ_BYTES = 1 << 20 };

#define POLL_INTERVAL MILLISECOND

struct pass {
    struct loop *loop;
    struct store *store;
    struct store_read read;
    bool over;
};

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct pass *pass = CONTAINER_OF(read, struct pass, read);
    pass->over = status < 0 && status != -EBADMSG;
    if (pass->over) {
        loop_hurry(pass->loop);
        return;
    }
    read->position = 1 + (status == 0 ? batches.at[batches.count - 1].last
                                      : store_hole_at(pass->store, read->damaged)->last);
    store_read(pass->store, read);
}

static void find_holes(struct loop *loop, struct store *store, const struct error *error)
{
    struct pass pass = {
        .loop = loop,
        .store = store,
        .read = {.position = 1,
                 .bytes_max = READ_BYTES,
                 .skip_trimmed = true,
                 .done = batches_read},
    };
    store_read(store, &pass.read);
    while (!pass.over && !error->code)
        loop_turn(loop, NEVER);
    store_read_cancel(&pass.read);
}

uint64_t losses_report(struct loop *loop, struct store *store, const struct error *error)
{
    find_holes(loop, store, error);
    /* A log that was never trimmed is replayed from its start if its checkpoint is damaged. */
    const uint64_t state = store_checkpoint_damage(store) ? 0 : store_checkpoint(store).position;
    const struct store_holes holes = store_holes(store);
    uint64_t last = store_last(store);
    for (size_t i = 0; i < holes.count; i++) {
        const struct store_hole *hole = &holes.at[i];
        struct error damage;
        store_hole_describe(store, hole, &damage);
        if (hole_is_empty(hole))
            continue;
        printf("%s.\nPositions %" PRIu64 " to %" PRIu64 " cannot be read. ", damage.message,
               hole->first, hole->last);
        if (hole->last <= state) {
            printf("The state has their effects, but any events, payloads and large values among "
                   "them are lost.\n");
            continue;
        }
        printf("Without them nothing later can be applied, and the log goes on to %" PRIu64 ".\n",
               store_last(store));
        last = min_u64(last, max_u64(hole->first - 1, state));
    }
    return last;
}

int losses_accept(struct loop *loop, struct store *store, struct error *error)
{
    find_holes(loop, store, error);
    if (store_holes(store).count == 0 || error->code ||
        store_keep_damaged_segments(store, error) < 0)
        return error->code;
    while (store_holes(store).count > 0 && !error->code) {
        const struct store_hole *hole = store_holes(store).at;
        uint64_t position = 0;
        const enum mend_stage stage = store_mend_stage(store, &position);
        if (stage == MEND_NONE && store_full(store))
            return fail(error, -ENOSPC, "the disk is full; free some space and salvage again");
        if (stage == MEND_NONE)
            store_mend(store, hole, &(struct store_patch){.first = 1});
        else if (stage == MEND_NEEDS_PATCH)
            store_mend_as_lost(store, store_hole_at(store, position), position);
        loop_turn(loop, loop_clock(loop) + POLL_INTERVAL);
    }
    return error->code;
}
