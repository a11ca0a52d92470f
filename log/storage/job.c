#include "log/storage/job.h"

#include <stdlib.h>

#include "log/storage/internal.h"

static void finish(struct job *job)
{
    job->busy = false;
    free(job->path);
    free(job->new_path);
    job->path = job->new_path = NULL;
}

static void discard_result(const struct job *job, int64_t result)
{
    int file = job->op.kind == FILE_OPEN ? (int)result : -1;
    directory_close_file(&job->store->directory, &file);
}

static void op_done(struct file_op *op, int64_t result)
{
    struct job *job = CONTAINER_OF(op, struct job, op);
    struct store *store = job->store;
    finish(job);
    if (store->halted) {
        discard_result(job, result);
        return;
    }
    job->then(job, result);
    store_wake(store);
}

static bool takes_path(enum file_op_kind kind)
{
    return kind == FILE_OPEN || kind == FILE_RENAME || kind == FILE_REMOVE || kind == FILE_SPACE;
}

void job_run(struct job *job, struct entry entry, struct file_op op, job_step *then)
{
    CHECK(!job->busy);
    if (takes_path(op.kind))
        op.path = job->path = directory_path(&job->store->directory, entry);
    op.done = op_done;
    job->busy = true;
    job->entry = entry;
    job->then = then;
    job->op = op;
    file_submit(job->store->loop, &job->op);
}

void job_run_now(struct job *job, struct entry entry, struct file_op op, job_step *then)
{
    CHECK(!job->busy);
    job->entry = entry;
    job->op.kind = op.kind;
    then(job, file_execute(job->store->loop, op));
}

void job_open(struct job *job, struct entry entry, unsigned flags, job_step *then)
{
    job_run(job, entry, (struct file_op){.kind = FILE_OPEN, .flags = flags}, then);
}

void job_rename(struct job *job, struct entry from, struct entry to, job_step *then)
{
    job->new_path = directory_path(&job->store->directory, to);
    job_run(job, from, (struct file_op){.kind = FILE_RENAME, .new_path = job->new_path}, then);
}

void job_sync_directory(struct job *job, job_step *then)
{
    const struct file_op sync = {.kind = FILE_SYNC, .file = job->store->directory.file};
    job_run(job, (struct entry){.kind = ENTRY_DIRECTORY}, sync, then);
}

static const char *verb_of(enum file_op_kind kind)
{
    switch (kind) {
    case FILE_OPEN:
        return "open";
    case FILE_READ:
        return "read";
    case FILE_WRITE:
        return "write";
    case FILE_SYNC:
        return "sync";
    case FILE_RENAME:
        return "rename";
    case FILE_REMOVE:
        return "remove";
    case FILE_SPACE:
        return "find the free space of";
    default:
        return "resize";
    }
}

bool job_failed(struct job *job, int64_t result)
{
    if (result >= 0)
        return false;
    struct error error;
    directory_error(&job->store->directory, &error, result, verb_of(job->op.kind), job->entry);
    store_fail(job->store, &error);
    return true;
}

int64_t job_settle(struct job *job)
{
    if (!job->busy)
        return 0;
    file_settle(job->store->loop, &job->op);
    finish(job);
    discard_result(job, job->op.result);
    return job->op.result;
}
