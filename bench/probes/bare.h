/* Processes, sockets and files for the floor, with blocking system calls and nothing of Keel's. */
#ifndef KEEL_BENCH_PROBES_BARE_H
#define KEEL_BENCH_PROBES_BARE_H

#include "bench/probes/probe.h"

enum { BARE_BLOCK_BYTES = 4096 };

/* Passes on a system call's result, unless that is a failure to do `action`. */
long bare_must(long result, const char *action);

/* From the command line, whose one argument is the durability mode. */
bool bare_is_synced(int argc, char **argv);

void bare_connect(int ends[2]);
void bare_send(int peer, const void *data, size_t size);

/* Returns how much came. Each process ends when its peer does. */
size_t bare_receive(int peer, void *data, size_t size, int flags);

/* Returns the parent's end of a connection to a child that runs `role`, which never returns. */
int bare_spawn(void (*role)(int parent));

/* A nameless file in the current directory, written round and round. */
struct bare_store {
    int file;
    size_t size, offset;
    bool synced;
};

struct bare_store bare_open_store(size_t size, bool synced);

/* A synced store writes whole blocks, so `data` must be aligned to them and that long. */
void bare_write(struct bare_store *store, const void *data, size_t size);

#endif
