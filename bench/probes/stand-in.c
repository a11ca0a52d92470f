/* Keel's stand-in under load: the same five processes, hops and writes, with fixed arithmetic in
 * place of its logic. It keeps no state, allocates nothing and takes no checkpoint, so a call costs
 * the same at any time and in any queue. What tail it has is the machine's.
 *
 *   caller -> leader -> eager follower -> host -> leader -> eager follower -> caller
 *
 * Each process handles all that has come and passes it on. The lazy follower gets it in batches.
 * Usage: stand-in sync|replicated. Its files are in the current directory. Beside `load`, it obeys
 *
 *   work ROUNDS        the arithmetic for a message in each process, which sets the peak rate
 *   offer RATE MS      see offer.h
 */
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bench/probes/bare.h"
#include "bench/probes/offer.h"

#define SYNC_INTERVAL (100 * MILLISECOND)

enum {
    FILE_BYTES = 64 * MIB,
    LAZY_BYTES_REPLICATED = 16 * KIB,
    LAZY_BYTES_SYNC = 256 * KIB,
    /* Few enough to fit the sockets' buffers, since sends block and the hops make a cycle. */
    IN_FLIGHT_MAX = 4096,
    BATCH_MESSAGES = 4 * IN_FLIGHT_MAX,
};

/* About what a request or a result takes in Keel's log. */
struct message {
    uint64_t due; /* 0 in a closed loop. */
    uint64_t rounds, digest, is_result;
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

static void work_on_all(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        work_on(&batch->at[i]);
}

static size_t bytes_in(const struct batch *batch)
{
    return batch->count * sizeof(struct message);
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

static void start_thread(void *(*body)(void *), void *argument)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, body, argument) != 0)
        probe_fail("stand-in: cannot start a thread");
}

/* ---- The nodes and the host ---- */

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
        start_thread(sync_regularly, NULL);
}

static void follow(int leader)
{
    input.count = 0;
    receive_into(&input, leader);
    bare_write(&store, input.at, bytes_in(&input));
    work_on_all(&input);
}

static void run_lazy_follower(int leader)
{
    for (open_store();;)
        follow(leader);
}

static void deliver(bool results, int member)
{
    for (size_t i = 0; i < input.count; i++)
        if (input.at[i].is_result == results)
            output.at[output.count++] = input.at[i];
    send_and_empty(&output, member);
}

static void run_eager_follower(int leader)
{
    for (open_store();;) {
        follow(leader);
        deliver(false, to_host[0]);
        deliver(true, to_caller[0]);
    }
}

static void run_host(int leader)
{
    close(to_host[0]);
    for (;;) {
        receive_into(&input, to_host[1]);
        work_on_all(&input);
        for (size_t i = 0; i < input.count; i++)
            input.at[i].is_result = true;
        send_and_empty(&input, leader);
    }
}

static void pass_on_lazily(int follower)
{
    memcpy(&output.at[output.count], input.at, bytes_in(&input));
    output.count += input.count;
    if (bytes_in(&output) >= (synced ? LAZY_BYTES_SYNC : LAZY_BYTES_REPLICATED))
        send_and_empty(&output, follower);
}

static void run_leader(int caller)
{
    const int lazy = bare_spawn(run_lazy_follower);
    bare_connect(to_host);
    struct pollfd members[] = {{.fd = caller, .events = POLLIN},
                               {.fd = bare_spawn(run_host), .events = POLLIN}};
    /* Last, so that no child inherits its connection. It ends with the leader, and the rest follow.
     */
    const int eager = bare_spawn(run_eager_follower);
    for (open_store();; input.count = 0) {
        bare_must(poll(members, COUNT_OF(members), -1), "poll");
        for (size_t i = 0; i < COUNT_OF(members); i++)
            if (members[i].revents)
                receive_into(&input, members[i].fd);
        if (!synced)
            bare_write(&store, input.at, bytes_in(&input));
        bare_send(eager, input.at, bytes_in(&input));
        pass_on_lazily(lazy);
        if (synced)
            bare_write(&store, input.at, bytes_in(&input));
        work_on_all(&input);
    }
}

/* ---- The caller ---- */

static int to_leader;
static uint64_t rounds;
static sem_t credits;

static void give_credits(uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        sem_post(&credits);
}

static void *take_results(void *unused)
{
    for (;; input.count = 0) {
        receive_into(&input, to_caller[1]);
        for (size_t i = 0; i < input.count; i++) {
            work_on(&input.at[i]);
            if (input.at[i].due)
                offer_answered(input.at[i].due);
        }
        give_credits(input.count);
    }
    return NULL;
}

static void flush(void)
{
    send_and_empty(&output, to_leader);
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
    output.at[output.count++] = (struct message){.due = due, .rounds = rounds};
}

static void await_first_call(void)
{
    call(0);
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
    take_credits(IN_FLIGHT_MAX - in_flight);
    const uint64_t start = probe_now();
    uint64_t count = 0;
    for (; probe_now() - start < milliseconds * MILLISECOND; count++)
        call(0);
    take_credits(in_flight);
    printf("%" PRIu64 " %" PRIu64, count, probe_now() - start);
    give_credits(IN_FLIGHT_MAX);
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
    start_thread(take_results, NULL);
    await_first_call(); /* The nodes make their files first. */
    probe_serve(NULL, commands);
    return EXIT_SUCCESS;
}
