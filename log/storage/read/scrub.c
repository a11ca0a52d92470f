#include "log/storage/read/scrub.h"

#include <errno.h>

#include "log/storage/internal.h"

#define FIRST_PASS_DELAY SECOND
#define PASS_INTERVAL (SECOND * 3600 * 24 * 7)
#define READ_INTERVAL (50 * MILLISECOND) /* 10 MiB a second, or 6 TiB a week. */

enum { READ_BYTES = 512 << 10 };

static void read_on(struct timer *timer)
{
    struct store *store = CONTAINER_OF(timer, struct store, scrub.timer);
    store_read(store, &store->scrub.read);
}

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct store *store = CONTAINER_OF(read, struct store, scrub.read);
    if (batches.count > 0)
        read->position = batches.at[batches.count - 1].last + 1;
    else if (status == -EBADMSG)
        read->position = store_hole_at(store, read->damaged)->last + 1;
    const bool over =
        (status < 0 && status != -EBADMSG) || read->position > store->manifest.checkpoint.position;
    if (over)
        read->position = 1;
    timer_start(store->loop, &store->scrub.timer,
                loop_now(store->loop) + (over ? PASS_INTERVAL : READ_INTERVAL));
}

void scrub_start(struct store *store)
{
    struct scrub *scrub = &store->scrub;
    scrub->read = (struct store_read){
        .position = 1, .bytes_max = READ_BYTES, .skip_trimmed = true, .done = batches_read};
    scrub->timer.fire = read_on;
    const uint64_t delay = store->manifest.checkpoint.position ? FIRST_PASS_DELAY : PASS_INTERVAL;
    timer_start(store->loop, &scrub->timer, loop_now(store->loop) + delay);
}

void scrub_close(struct store *store)
{
    store_read_cancel(&store->scrub.read);
    timer_stop(store->loop, &store->scrub.timer);
}
