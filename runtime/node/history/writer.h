/* Writes and removes history's files in the background, strictly in the order of the requests.
 * Nothing is synced, and a failure loses only history. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_WRITER_H
#define KEEL_RUNTIME_NODE_HISTORY_WRITER_H

#include "engine/io/file.h"

/* Zero it, then set `reached`. list_remove() on its link cancels it. */
struct history_barrier {
    void (*reached)(struct history_barrier *barrier);
    uint64_t after; /* A count of jobs. */
    struct list link;
};

struct history_writer {
    struct loop *loop;
    char *directory;
    struct list jobs, barriers;
    uint64_t queued, finished; /* Counts of jobs. */
    size_t backlog_bytes;
    struct buffer spare; /* An empty one for the next chunk, which saves faulting in new pages. */
    int error;           /* Of the latest write that failed, until the owner clears it. */

    struct file_op op;
    char *path;
    int file; /* Left open for the next write, or -1. */
    uint64_t file_number;
    struct timer soon;
};

void history_writer_open(struct history_writer *writer, struct loop *loop, const char *directory);

/* Blocks until every job is done. Cancel the barriers first. */
void history_writer_close(struct history_writer *writer);

/* The caller frees it. */
char *history_path(const struct history_writer *writer, uint64_t number);

/* The number of the history file with this name, or 0 if it is none. */
uint64_t history_number_of(const char *name);

/* Takes over the bytes. */
void history_write(struct history_writer *writer, uint64_t number, uint64_t offset,
                   struct buffer bytes);
void history_remove(struct history_writer *writer, uint64_t number);

/* Calls back, in a later turn, once all that has been asked for so far is done. */
void history_await(struct history_writer *writer, struct history_barrier *barrier);

#endif
