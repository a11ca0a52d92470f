/* Keel's stand-in under load: the same five processes, hops and writes, with fixed arithmetic in
 * place of its logic. It allocates nothing and takes no checkpoint, so a call costs the same at any
 * time and in any backlog. Its tail is what the machine does to such a design, in which an actor
 * runs one call at a time. Past IN_FLIGHT_MAX, calls wait in the caller, where Keel's do not.
 *
 *   caller -> leader -> eager follower -> host -> leader -> eager follower -> caller
 *
 * Each process passes on what has come, in slices. The lazy follower gets it in batches.
 * Usage: stand-in sync|replicated. Its files are in the current directory. Beside `load`, it obeys
 *
 *   work ROUNDS        the arithmetic for a message in each process, which sets the peak rate
 *   offer RATE MS      see offer.h
 */
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bench/probes/bare.h"
#include "bench/probes/offer.h"

/* These, and the sizes of slices and lazy batches, are Keel's. */
#define SYNC_INTERVAL (100 * MILLISECOND)
#define LAZY_INTERVAL (10 * MILLISECOND)

enum {
    FILE_BYTES = 64 * MIB,
    SLICE_MESSAGES = 256,
    LAZY_BYTES_REPLICATED = 32 * KIB,
    LAZY_BYTES_SYNC = 256 * KIB,
    PACK_MESSAGES_MIN = 8,
    PACK_RATIO = 6, /* What compression does to these calls. */
    /* Few enough to fit the sockets' buffers, since sends block and the hops make a cycle. */
    IN_FLIGHT_MAX = 4096,
    BATCH_MESSAGES = 4 * IN_FLIGHT_MAX,
};

/* About what a request or a result takes in Keel's log. */
struct message {
    uint64_t due; /* 0 in a closed loop. */
    uint64_t rounds, digest, is_result, filler;
};

struct batch {
    _Alignas(BARE_BLOCK_BYTES) struct message at[BATCH_MESSAGES];
    size_t count;
};

static bool synced;
static int to_caller[2], to_host[2]; /* The eager follower sends on the first of each. */

/* In independent lanes, which keep a core's units as busy as ordinary code does. */
static void work_on(struct message *message)
{
    uint64_t lanes[4] = {message->digest, 1, 2, 3};
    for (uint64_t round = 0; round < message->rounds; round++)
#pragma GCC unroll 4
        for (size_t i = 0; i < COUNT_OF(lanes); i++)
            lanes[i] = (lanes[i] ^ lanes[i] >> 7) + round;
    message->digest = lanes[0] ^ lanes[1] ^ lanes[2] ^ lanes[3];
}

static void add(struct batch *batch, struct message message)
{
    batch->at[batch->count++] = message;
}

static size_t bytes_in(const struct batch *batch)
{
    return batch->count * sizeof(struct message);
}

static size_t stored_bytes(const struct batch *batch)
{
    return bytes_in(batch) / (batch->count < PACK_MESSAGES_MIN ? 1 : PACK_RATIO);
}

/* Adds at least one message. */
static void receive_into(struct batch *batch, int peer)
{
    char *end = (char *)&batch->at[batch->count];
    size_t size = bare_receive(peer, end, sizeof batch->at - bytes_in(batch), 0);
    const size_t missing = round_up(size, sizeof(struct message)) - size;
    if (missing > 0)
        size += bare_receive(peer, end + size, missing, MSG_WAITALL);
    batch->count += size / sizeof(struct message);
}

static void send_and_empty(struct batch *batch, int peer)
{
    bare_send(peer, batch->at, bytes_in(batch));
    batch->count = 0;
}

static void start_thread(void *(*body)(void *))
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, body, NULL) != 0)
        probe_fail("stand-in: cannot start a thread");
}

/* ---- The followers and the host ---- */

static struct bare_store store;
static struct batch input, output;

static void *sync_regularly(void *unused)
{
    for (;;) {
        probe_sleep_until(probe_now() + SYNC_INTERVAL);
        bare_must(fdatasync(store.file), "sync");
    }
    return NULL;
}

static void open_store(void)
{
    store = bare_open_store(FILE_BYTES, synced);
    if (!synced)
        start_thread(sync_regularly);
}

static void take_input(int peer)
{
    input.count = 0;
    receive_into(&input, peer);
}

static void run_lazy_follower(int leader)
{
    for (open_store();;) {
        take_input(leader);
        bare_write(&store, input.at, stored_bytes(&input));
        for (size_t i = 0; i < input.count; i++)
            work_on(&input.at[i]);
    }
}

static bool ends_slice(size_t index)
{
    return (index + 1) % SLICE_MESSAGES == 0 || index + 1 == input.count;
}

/* Calls go to the actors in turn, and an actor runs one at a time, so the rest wait here. */
static struct {
    struct message at[IN_FLIGHT_MAX];
    uint64_t arrived, dispatched, finished;
} calls;

static void apply(struct message message, struct batch *results)
{
    work_on(&message);
    if (message.is_result) {
        calls.finished++;
        add(results, message);
    } else {
        calls.at[calls.arrived++ % IN_FLIGHT_MAX] = message;
    }
    if (calls.dispatched < min_u64(calls.arrived, calls.finished + PROBE_ACTORS))
        add(&output, calls.at[calls.dispatched++ % IN_FLIGHT_MAX]);
}

static void run_eager_follower(int leader)
{
    static struct batch results;
    for (open_store();;) {
        take_input(leader);
        bare_write(&store, input.at, stored_bytes(&input));
        for (size_t i = 0; i < input.count; i++) {
            apply(input.at[i], &results);
            if (ends_slice(i)) {
                send_and_empty(&output, to_host[0]);
                send_and_empty(&results, to_caller[0]);
            }
        }
    }
}

static void run_host(int leader)
{
    close(to_host[0]);
    for (;;) {
        take_input(to_host[1]);
        for (size_t i = 0; i < input.count; i++) {
            work_on(&input.at[i]);
            input.at[i].is_result = true;
            add(&output, input.at[i]);
            if (ends_slice(i))
                send_and_empty(&output, leader);
        }
    }
}

/* ---- The leader ---- */

static _Atomic size_t unwritten_bytes;
static sem_t write_wanted;

/* A durable write must not hold the leader up. Only its size matters here. */
static void *write_in_background(void *unused)
{
    static struct batch blank;
    for (;;) {
        bare_must(sem_wait(&write_wanted), "wait");
        bare_write(&store, blank.at,
                   min_u64(atomic_exchange(&unwritten_bytes, 0), sizeof blank.at));
    }
    return NULL;
}

static void pass_on_lazily(int follower)
{
    static uint64_t sent_at;
    for (size_t i = 0; i < input.count; i++)
        add(&output, input.at[i]);
    if (bytes_in(&output) >= (synced ? LAZY_BYTES_SYNC : LAZY_BYTES_REPLICATED) ||
        probe_now() - sent_at >= LAZY_INTERVAL) {
        send_and_empty(&output, follower);
        sent_at = probe_now();
    }
}

static void replicate(int eager, int lazy)
{
    if (!synced)
        bare_write(&store, input.at, stored_bytes(&input));
    bare_send(eager, input.at, bytes_in(&input));
    pass_on_lazily(lazy);
    if (synced && atomic_fetch_add(&unwritten_bytes, stored_bytes(&input)) == 0)
        sem_post(&write_wanted);
}

static void run_leader(int caller)
{
    const int lazy = bare_spawn(run_lazy_follower);
    bare_connect(to_host);
    const int host = bare_spawn(run_host);
    /* Last, so that no child inherits its link. It ends with the leader, and the rest follow. */
    const int eager = bare_spawn(run_eager_follower);
    close(to_caller[0]);
    open_store();
    sem_init(&write_wanted, 0, 0);
    if (synced)
        start_thread(write_in_background);

    /* The follower sends nothing, but it may die. */
    struct pollfd peers[] = {{caller, POLLIN, 0}, {host, POLLIN, 0}, {eager, POLLIN, 0}};
    for (size_t unapplied = 0;;) {
        bare_must(poll(peers, COUNT_OF(peers), unapplied ? 0 : -1), "poll");
        input.count = 0;
        for (size_t i = 0; i < COUNT_OF(peers); i++)
            if (peers[i].revents)
                receive_into(&input, peers[i].fd);
        if (input.count > 0)
            replicate(eager, lazy);
        unapplied += input.count;
        for (size_t i = 0; i < SLICE_MESSAGES && unapplied > 0; i++, unapplied--)
            work_on(&input.at[0]);
    }
}

/* ---- The caller ---- */

static int to_leader;
static _Atomic uint64_t rounds;
static sem_t credits;
static pthread_mutex_t sending = PTHREAD_MUTEX_INITIALIZER;
static _Atomic uint64_t completed;
static _Atomic bool loop_closed;

static void give_credits(uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        sem_post(&credits);
}

static void send_calls(struct batch *batch)
{
    pthread_mutex_lock(&sending);
    send_and_empty(batch, to_leader);
    pthread_mutex_unlock(&sending);
}

/* As in Keel's probe, this thread makes a closed loop's next calls. Waking another for them would
 * lower the peak, and so make half of it a lighter load than Keel's. */
static void call_again(size_t count)
{
    static struct batch again;
    while (again.count < count)
        add(&again, (struct message){.rounds = rounds});
    send_calls(&again);
}

static void *take_results(void *unused)
{
    for (;;) {
        take_input(to_caller[1]);
        for (size_t i = 0; i < input.count; i++) {
            work_on(&input.at[i]);
            if (input.at[i].due)
                offer_answered(input.at[i].due);
        }
        completed += input.count;
        if (loop_closed)
            call_again(input.count);
        else
            give_credits(input.count);
    }
    return NULL;
}

static void flush(void)
{
    send_calls(&output);
}

static void take_credits(uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        if (sem_trywait(&credits) < 0) {
            flush();
            bare_must(sem_wait(&credits), "wait");
        }
}

static void call(uint64_t due)
{
    take_credits(1);
    add(&output, (struct message){.due = due, .rounds = rounds});
}

static void await_results(void)
{
    take_credits(IN_FLIGHT_MAX);
    give_credits(IN_FLIGHT_MAX);
}

static void set_work(uint64_t count, uint64_t unused)
{
    rounds = count;
}

static void load(uint64_t in_flight, uint64_t milliseconds)
{
    if (in_flight < 1 || in_flight > IN_FLIGHT_MAX)
        probe_fail("stand-in: keep 1 to %d calls in flight", IN_FLIGHT_MAX);
    await_results();
    completed = 0;
    loop_closed = true;
    const uint64_t start = probe_now();
    for (uint64_t i = 0; i < in_flight; i++)
        call(0);
    flush();
    probe_sleep_until(start + milliseconds * MILLISECOND);
    loop_closed = false;
    await_results();
    printf("%" PRIu64 " %" PRIu64, completed, probe_now() - start);
}

static void offer(uint64_t rate, uint64_t milliseconds)
{
    offer_calls(rate, milliseconds, call, flush);
}

int main(int argc, char **argv)
{
    static const struct probe_command commands[] = {
        {"work", set_work}, {"load", load}, {"offer", offer}, {0}};
    synced = bare_is_synced(argc, argv);
    bare_connect(to_caller);
    to_leader = bare_spawn(run_leader);
    close(to_caller[0]);
    sem_init(&credits, 0, IN_FLIGHT_MAX);
    start_thread(take_results);
    call(0);
    await_results(); /* The nodes make their files first. */
    probe_serve(NULL, commands);
    return EXIT_SUCCESS;
}
