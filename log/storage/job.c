#include "log/storage/job.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/storage/internal.h"

#define DESCRIPTOR_REST (10 * MILLISECOND)

enum { RESTS_BEFORE_WARNING = 100 };

static void finish(struct store_job *job)
{
    job->busy = false;
    timer_stop(job->store->loop, &job->rest);
    free(job->path);
    free(job->new_path);
    job->path = job->new_path = NULL;
}

static void discard_result(const struct store_job *job, int64_t result)
{
    int file = job->op.kind == FILE_OPEN ? (int)result : -1;
    directory_close_file(&job->store->directory, &file);
}

static void repeat(struct timer *timer)
{
    struct store_job *job = CONTAINER_OF(timer, struct store_job, rest);
    file_submit(job->store->loop, &job->op);
}

/* Returns whether the operation will be tried again. Whoever can connect can use up descriptors, so
 * a lack of them must not stop the store. */
static bool repeat_if_passing(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    const bool lack = job->op.kind == FILE_OPEN && (result == -EMFILE || result == -ENFILE);
    const bool misread = job->op.kind == FILE_READ && result == -EIO && job->repeats == 0;
    if (store->halted || !(lack || misread))
        return false;
    if (++job->repeats == RESTS_BEFORE_WARNING) {
        struct error error;
        directory_error(&store->directory, &error, result, "open", job->entry);
        report(REPORT_WARNING, "%s", error.message);
    }
    job->rest.fire = repeat;
    timer_start(store->loop, &job->rest, lack ? loop_now(store->loop) + DESCRIPTOR_REST : 0);
    return true;
}

static void op_done(struct file_op *op, int64_t result)
{
    struct store_job *job = CONTAINER_OF(op, struct store_job, op);
    struct store *store = job->store;
    if (repeat_if_passing(job, result))
        return;
    finish(job);
    if (store->halted) {
        discard_result(job, result);
        return;
    }
    job->then(job, op->kind == FILE_READ && result == -EIO ? -EBADMSG : result);
    store_wake(store);
}

static bool takes_path(enum file_op_kind kind)
{
    return kind == FILE_OPEN || kind == FILE_RENAME || kind == FILE_REMOVE || kind == FILE_SPACE;
}

void store_job_run(struct store_job *job, struct dir_entry entry, struct file_op op,
                   store_job_step *then)
{
    CHECK(!job->busy);
    if (takes_path(op.kind))
        op.path = job->path = directory_path(&job->store->directory, entry);
    op.done = op_done;
    job->busy = true;
    job->repeats = 0;
    job->entry = entry;
    job->then = then;
    job->op = op;
    file_submit(job->store->loop, &job->op);
}

void store_job_run_now(struct store_job *job, struct dir_entry entry, struct file_op op,
                       store_job_step *then)
{
    CHECK(!job->busy);
    job->entry = entry;
    job->op.kind = op.kind;
    then(job, file_execute(job->store->loop, op));
}

void store_job_open(struct store_job *job, struct dir_entry entry, unsigned flags,
                    store_job_step *then)
{
    store_job_run(job, entry, (struct file_op){.kind = FILE_OPEN, .flags = flags}, then);
}

void store_job_rename(struct store_job *job, struct dir_entry from, struct dir_entry to,
                      store_job_step *then)
{
    job->new_path = directory_path(&job->store->directory, to);
    store_job_run(job, from, (struct file_op){.kind = FILE_RENAME, .new_path = job->new_path},
                  then);
}

void store_job_sync_directory(struct store_job *job, store_job_step *then)
{
    const struct file_op sync = {.kind = FILE_SYNC, .file = job->store->directory.file};
    store_job_run(job, (struct dir_entry){.kind = ENTRY_DIRECTORY}, sync, then);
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

bool store_job_failed(struct store_job *job, int64_t result)
{
    if (result >= 0)
        return false;
    struct error error;
    directory_error(&job->store->directory, &error, result, verb_of(job->op.kind), job->entry);
    store_fail(job->store, &error);
    return true;
}

int64_t store_job_settle(struct store_job *job)
{
    if (!job->busy)
        return 0;
    file_settle(job->store->loop, &job->op);
    finish(job);
    discard_result(job, job->op.result);
    return job->op.result;
}
