/* What a replicated call costs in messages and writes alone, with blocking system calls and no
 * logic: five processes and eight hops over loopback TCP.
 *
 *   caller -> leader -> followers -> leader -> host -> leader -> followers -> leader -> caller
 *
 * Each replica writes each message, and the leader goes on at the first acknowledgement.
 * Usage: floor sync|replicated. Its files are in the current directory. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bench/probes/probe.h"

enum { BLOCK_BYTES = 4096, FILE_BLOCKS = 2048, FOLLOWERS = 2 };

static bool synced;
static char message[PROBE_PAYLOAD_BYTES];

static long must(long result, const char *action)
{
    if (result < 0)
        probe_fail("floor: cannot %s: %s", action, strerror(errno));
    return result;
}

static void connect_pair(int ends[2])
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    const int listener = must(socket(AF_INET, SOCK_STREAM, 0), "make a socket");
    must(bind(listener, (struct sockaddr *)&address, size), "bind");
    must(listen(listener, 1), "listen");
    must(getsockname(listener, (struct sockaddr *)&address, &size), "find the port");
    ends[0] = must(socket(AF_INET, SOCK_STREAM, 0), "make a socket");
    must(connect(ends[0], (struct sockaddr *)&address, size), "connect");
    ends[1] = must(accept(listener, NULL, NULL), "accept");
    close(listener);
    for (int i = 0; i < 2; i++)
        must(setsockopt(ends[i], IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)), "set no-delay");
}

static void send_message(int peer)
{
    must(send(peer, message, sizeof message, MSG_NOSIGNAL), "send");
}

/* Each process ends when its peer does. */
static void receive_message(int peer)
{
    if (recv(peer, message, sizeof message, MSG_WAITALL) != sizeof message)
        _exit(EXIT_SUCCESS);
}

static _Alignas(BLOCK_BYTES) char block[BLOCK_BYTES];

/* Written out beforehand, since a durable write over written blocks is the cheapest kind. */
static int open_store(void)
{
    char path[] = "floor-XXXXXX";
    int file = must(mkstemp(path), "create a file");
    for (int i = 0; i < FILE_BLOCKS; i++)
        must(write(file, block, sizeof block), "write");
    must(fsync(file), "sync");
    if (synced) {
        must(-posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED), "drop cached pages");
        close(file);
        file = must(open(path, O_WRONLY | O_DIRECT | O_DSYNC), "open a file for direct writes");
    }
    unlink(path);
    return file;
}

static void store_message(int file)
{
    static size_t offset;
    const size_t size = synced ? sizeof block : sizeof message;
    memcpy(block, message, sizeof message);
    must(pwrite(file, block, size, (off_t)offset), "write");
    offset = (offset + size) % ((size_t)FILE_BLOCKS * BLOCK_BYTES);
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
    for (const int file = open_store();;) {
        receive_message(leader);
        store_message(file);
        send_message(leader);
    }
}

/* Returns the parent's end of a connection to a child that runs `role`. */
static int spawn(void (*role)(int parent))
{
    int ends[2];
    connect_pair(ends);
    const bool child = must(fork(), "fork") == 0;
    close(ends[!child]);
    if (child)
        role(ends[1]);
    return ends[0];
}

static void commit_message(int file, struct pollfd followers[FOLLOWERS])
{
    static uint64_t sent, acknowledged[FOLLOWERS];
    if (!synced)
        store_message(file);
    for (int i = 0; i < FOLLOWERS; i++)
        send_message(followers[i].fd);
    sent++;
    if (synced)
        store_message(file);

    for (bool committed = false; !committed;) {
        must(poll(followers, FOLLOWERS, -1), "poll");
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
        followers[i] = (struct pollfd){.fd = spawn(run_follower), .events = POLLIN};
    const int members[2] = {caller, spawn(run_host)};
    const int file = open_store();
    for (int from = 0;; from = !from) {
        receive_message(members[from]);
        commit_message(file, followers);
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
    if (argc != 2)
        probe_fail("usage: floor sync|replicated");
    synced = strcmp(argv[1], "sync") == 0;
    memcpy(message, PROBE_PAYLOAD, sizeof message);
    to_leader = spawn(run_leader);
    probe_serve(trip, NULL);
    return EXIT_SUCCESS;
}
