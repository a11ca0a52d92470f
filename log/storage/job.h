/* A chain of file operations that runs in the background, one at a time. */
#ifndef KEEL_LOG_STORAGE_JOB_H
#define KEEL_LOG_STORAGE_JOB_H

#include "log/storage/directory.h"

struct store;
struct job;

/* Never runs once the store has failed. The store advances after it. */
typedef void job_step(struct job *job, int64_t result);

/* Zero it, then set `store`. */
struct job {
    struct store *store;
    bool busy;
    struct entry entry; /* What the latest operation was on. */
    job_step *then;
    struct file_op op;
    char *path, *new_path;
    unsigned repeats; /* Of the latest operation. */
    struct timer rest;
};

/* Runs `op` on `entry`, whose path it fills in where the operation takes one. An open waits for
 * as long as descriptors are out, and a read fails as in directory_read_now(). */
void job_run(struct job *job, struct entry entry, struct file_op op, job_step *then);

/* The same, blocking: the step has run when this returns. `op` takes no path. */
void job_run_now(struct job *job, struct entry entry, struct file_op op, job_step *then);

void job_open(struct job *job, struct entry entry, unsigned flags, job_step *then);
void job_rename(struct job *job, struct entry from, struct entry to, job_step *then);
void job_sync_directory(struct job *job, job_step *then);

/* If `result` is an error, fails the store with it and returns true. */
bool job_failed(struct job *job, int64_t result);

/* Blocks until the operation, if there is one, is over, and returns its result. Its step does not
 * run, and a file that it opened is closed. */
int64_t job_settle(struct job *job);

#endif
