/* A chain of file operations that runs in the background, one at a time. */
#ifndef KEEL_LOG_STORAGE_JOB_H
#define KEEL_LOG_STORAGE_JOB_H

#include "log/storage/directory.h"

struct store;
struct store_job;

/* Never runs once the store has failed. The store advances after it. */
typedef void store_job_step(struct store_job *job, int64_t result);

/* Zero it, then set `store`. */
struct store_job {
    struct store *store;
    bool busy;
    struct dir_entry entry; /* What the latest operation was on. */
    store_job_step *then;
    struct file_op op;
    char *path, *new_path;
    unsigned repeats; /* Of the latest operation. */
    struct timer rest;
};

/* Runs `op` on `entry`, whose path it fills in where the operation takes one. An open waits for
 * as long as descriptors are out, and a read fails as in directory_read_now(). */
void store_job_run(struct store_job *job, struct dir_entry entry, struct file_op op,
                   store_job_step *then);

/* The same, blocking: the step has run when this returns. `op` takes no path. */
void store_job_run_now(struct store_job *job, struct dir_entry entry, struct file_op op,
                       store_job_step *then);

void store_job_open(struct store_job *job, struct dir_entry entry, unsigned flags,
                    store_job_step *then);
void store_job_rename(struct store_job *job, struct dir_entry from, struct dir_entry to,
                      store_job_step *then);
void store_job_sync_directory(struct store_job *job, store_job_step *then);

/* If `result` is an error, fails the store with it and returns true. */
bool store_job_failed(struct store_job *job, int64_t result);

/* Blocks until the operation, if there is one, is over, and returns its result. Its step does not
 * run, and a file that it opened is closed. */
int64_t store_job_settle(struct store_job *job);

#endif
