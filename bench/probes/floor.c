/* What a replicated call costs in messages and writes alone, with blocking system calls and no
 * logic: five processes and eight hops over loopback TCP.
 *
 *   caller -> leader -> followers -> leader -> host -> leader -> followers -> leader -> caller
 *
 * Each replica writes each message, and the leader goes on at the first acknowledgement.
 * Usage: floor sync|replicated. Its files are in the current directory. */
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "bench/probes/bare.h"

enum { FILE_BYTES = 8 * MIB, FOLLOWERS = 2 };

static bool synced;
static _Alignas(BARE_BLOCK_BYTES) char message[BARE_BLOCK_BYTES];

static void send_message(int peer)
{
    bare_send(peer, message, PROBE_PAYLOAD_BYTES);
}

static void receive_message(int peer)
{
    bare_receive(peer, message, PROBE_PAYLOAD_BYTES, MSG_WAITALL);
}

static void store_message(struct bare_store *store)
{
    bare_write(store, message, PROBE_PAYLOAD_BYTES);
}

static void run_host(int leader)
{
    for (;;) {
        receive_message(leader);
        send_message(leader);
    }
}

static void run_follower(int leader)
{
    for (struct bare_store store = bare_open_store(FILE_BYTES, synced);;) {
        receive_message(leader);
        store_message(&store);
        send_message(leader);
    }
}

static void commit_message(struct bare_store *store, struct pollfd followers[FOLLOWERS])
{
    static uint64_t sent, acknowledged[FOLLOWERS];
    if (!synced)
        store_message(store);
    for (int i = 0; i < FOLLOWERS; i++)
        send_message(followers[i].fd);
    sent++;
    if (synced)
        store_message(store);

    for (bool committed = false; !committed;) {
        bare_must(poll(followers, FOLLOWERS, -1), "poll");
        for (int i = 0; i < FOLLOWERS; i++) {
            if (followers[i].revents) {
                receive_message(followers[i].fd);
                committed |= ++acknowledged[i] == sent;
            }
        }
    }
}

static void run_leader(int caller)
{
    struct pollfd followers[FOLLOWERS];
    for (int i = 0; i < FOLLOWERS; i++)
        followers[i] = (struct pollfd){.fd = bare_spawn(run_follower), .events = POLLIN};
    const int members[2] = {caller, bare_spawn(run_host)};
    struct bare_store store = bare_open_store(FILE_BYTES, synced);
    for (int from = 0;; from = !from) {
        receive_message(members[from]);
        commit_message(&store, followers);
        send_message(members[!from]);
    }
}

static int to_leader;

static void trip(void)
{
    send_message(to_leader);
    receive_message(to_leader);
}

int main(int argc, char **argv)
{
    synced = bare_is_synced(argc, argv);
    memcpy(message, PROBE_PAYLOAD, PROBE_PAYLOAD_BYTES);
    to_leader = bare_spawn(run_leader);
    probe_serve(trip, NULL);
    return EXIT_SUCCESS;
}
