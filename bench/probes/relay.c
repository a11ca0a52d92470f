/* Stands in for a network: forwards connections, and holds every byte back for a while, each way.
 * It has no backpressure, so it suits one call at a time.
 * Usage: relay MICROSECONDS LISTEN TARGET [LISTEN TARGET]... */
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

#include "bench/probes/probe.h"
#include "engine/io/stream.h"

struct parcel {
    struct list link;
    uint64_t due;
    size_t size;
    uint8_t data[];
};

/* One end of a relayed connection, with what is on its way to it. */
struct end {
    struct stream *stream;
    struct end *other;
    struct list parcels;
    struct timer timer;
};

static struct loop *loop;
static uint64_t delay;

static struct parcel *first_parcel(const struct end *end)
{
    return list_empty(&end->parcels) ? NULL : CONTAINER_OF(end->parcels.next, struct parcel, link);
}

static void deliver(struct timer *timer)
{
    struct end *end = CONTAINER_OF(timer, struct end, timer);
    for (const struct parcel *parcel; (parcel = first_parcel(end));) {
        if (parcel->due > loop_now(loop)) {
            timer_start(loop, timer, parcel->due);
            return;
        }
        put_bytes(stream_output(end->stream), bytes_of(parcel->data, parcel->size));
        free(list_pop(&end->parcels));
    }
}

static void on_received(void *context, struct bytes data)
{
    struct end *to = ((struct end *)context)->other;
    struct parcel *parcel = must_alloc(sizeof *parcel + data.size);
    *parcel = (struct parcel){.due = loop_now(loop) + delay, .size = data.size};
    bytes_copy(parcel->data, data);
    list_append(&to->parcels, &parcel->link);
    timer_start(loop, &to->timer, first_parcel(to)->due);
}

static void close_end(struct end *end)
{
    for (struct list *parcel; (parcel = list_pop(&end->parcels));)
        free(parcel);
    timer_stop(loop, &end->timer);
    stream_close(end->stream);
    free(end);
}

static void on_ended(void *context, int status)
{
    close_end(((struct end *)context)->other);
    close_end(context);
}

static void on_accepted(void *target, struct stream *accepted)
{
    static const struct stream_handler events = {.received = on_received, .ended = on_ended};
    struct stream *streams[] = {accepted, stream_connect(loop, target)};
    struct end *ends[] = {NEW(struct end), NEW(struct end)};
    for (size_t i = 0; i < COUNT_OF(ends); i++) {
        *ends[i] = (struct end){.stream = streams[i], .other = ends[!i], .timer.fire = deliver};
        list_init(&ends[i]->parcels);
        stream_attach(streams[i], &events, ends[i]);
    }
}

int main(int argc, char **argv)
{
    if (argc < 4 || argc % 2)
        probe_fail("usage: relay MICROSECONDS LISTEN TARGET [LISTEN TARGET]...");
    delay = strtoull(argv[1], NULL, 10) * MICROSECOND;
    prctl(PR_SET_TIMERSLACK, 1);

    struct error error;
    int result = loop_open(&(struct loop_options){0}, &loop, &error);
    for (int i = 2; i < argc && result == 0; i += 2)
        result = listener_open(loop, argv[i], on_accepted, argv[i + 1], &(struct listener *){NULL},
                               &error);
    if (result < 0)
        probe_fail("%s", error.message);
    puts("listening");
    fflush(stdout);
    loop_run(loop);
    return EXIT_SUCCESS;
}
