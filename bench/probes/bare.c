#include "bench/probes/bare.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

long bare_must(long result, const char *action)
{
    if (result < 0)
        probe_fail("%s: cannot %s: %s", program_invocation_short_name, action, strerror(errno));
    return result;
}

bool bare_is_synced(int argc, char **argv)
{
    if (argc != 2 || (strcmp(argv[1], "sync") != 0 && strcmp(argv[1], "replicated") != 0))
        probe_fail("usage: %s sync|replicated", program_invocation_short_name);
    return strcmp(argv[1], "sync") == 0;
}

void bare_connect(int ends[2])
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    const int listener = bare_must(socket(AF_INET, SOCK_STREAM, 0), "make a socket");
    bare_must(bind(listener, (struct sockaddr *)&address, size), "bind");
    bare_must(listen(listener, 1), "listen");
    bare_must(getsockname(listener, (struct sockaddr *)&address, &size), "find the port");
    ends[0] = bare_must(socket(AF_INET, SOCK_STREAM, 0), "make a socket");
    bare_must(connect(ends[0], (struct sockaddr *)&address, size), "connect");
    ends[1] = bare_must(accept(listener, NULL, NULL), "accept");
    close(listener);
    for (int i = 0; i < 2; i++)
        bare_must(setsockopt(ends[i], IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)),
                  "set no-delay");
}

void bare_send(int peer, const void *data, size_t size)
{
    for (size_t sent = 0; sent < size;)
        sent += bare_must(send(peer, (const char *)data + sent, size - sent, MSG_NOSIGNAL), "send");
}

size_t bare_receive(int peer, void *data, size_t size, int flags)
{
    const ssize_t received = recv(peer, data, size, flags);
    if (received <= 0)
        _exit(EXIT_SUCCESS);
    return (size_t)received;
}

int bare_spawn(void (*role)(int parent))
{
    int ends[2];
    bare_connect(ends);
    const bool child = bare_must(fork(), "fork") == 0;
    close(ends[!child]);
    if (child)
        role(ends[1]);
    return ends[0];
}

/* Written out beforehand, since a durable write over written blocks is the cheapest kind. */
struct bare_store bare_open_store(size_t size, bool synced)
{
    static const char zeros[BARE_BLOCK_BYTES];
    char path[] = "floor-XXXXXX";
    int file = bare_must(mkstemp(path), "create a file");
    for (size_t written = 0; written < size; written += sizeof zeros)
        bare_must(write(file, zeros, sizeof zeros), "write");
    bare_must(fsync(file), "sync");
    if (synced) {
        bare_must(-posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED), "drop cached pages");
        close(file);
        file =
            bare_must(open(path, O_WRONLY | O_DIRECT | O_DSYNC), "open a file for direct writes");
    }
    unlink(path);
    return (struct bare_store){.file = file, .size = size, .synced = synced};
}

void bare_write(struct bare_store *store, const void *data, size_t size)
{
    if (store->synced)
        size = round_up(size, BARE_BLOCK_BYTES);
    if (store->offset + size > store->size)
        store->offset = 0;
    if (bare_must(pwrite(store->file, data, size, (off_t)store->offset), "write") != (long)size)
        probe_fail("%s: a write was cut short; is the disk full?", program_invocation_short_name);
    store->offset += size;
}
