#include "runtime/node/history/writer.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

enum { NUMBER_DIGITS = 12, SPARE_BYTES_MAX = 2 << 20 };

struct job {
    struct list link;
    uint64_t number, offset;
    struct buffer bytes; /* None for a removal. */
};

char *history_path(const struct history_writer *writer, uint64_t number)
{
    return must_format("%s/%0*" PRIu64 ".history", writer->directory, NUMBER_DIGITS, number);
}

uint64_t history_number_of(const char *name)
{
    const bool ours = strspn(name, "0123456789") == NUMBER_DIGITS &&
                      strcmp(name + NUMBER_DIGITS, ".history") == 0;
    return ours ? strtoull(name, NULL, 10) : 0;
}

static struct job *first_job(const struct history_writer *writer)
{
    return CONTAINER_OF(writer->jobs.next, struct job, link);
}

static void close_file(struct history_writer *writer)
{
    if (writer->file >= 0)
        file_execute(writer->loop, (struct file_op){.kind = FILE_CLOSE, .file = writer->file});
    writer->file = -1;
}

static struct file_op next_operation(struct history_writer *writer)
{
    const struct job *job = first_job(writer);
    if (job->bytes.size && writer->file >= 0 && writer->file_number == job->number)
        return (struct file_op){.kind = FILE_WRITE,
                                .file = writer->file,
                                .offset = job->offset,
                                .from = job->bytes.data,
                                .size = job->bytes.size};
    close_file(writer); /* Also so that a removed file gives its space back. */
    free(writer->path);
    writer->path = history_path(writer, job->number);
    if (!job->bytes.size)
        return (struct file_op){.kind = FILE_REMOVE, .path = writer->path};
    return (struct file_op){
        .kind = FILE_OPEN, .path = writer->path, .flags = FILE_WRITABLE | FILE_CREATE};
}

static void take_result(struct history_writer *writer, enum file_op_kind kind, int64_t result)
{
    struct job *job = first_job(writer);
    if (kind == FILE_OPEN && result >= 0) {
        writer->file = (int)result;
        writer->file_number = job->number;
        return;
    }
    if (result < 0 && !(kind == FILE_REMOVE && result == -ENOENT))
        writer->error = (int)result;
    writer->finished++;
    writer->backlog_bytes -= job->bytes.capacity;
    buffer_reset(&job->bytes, SPARE_BYTES_MAX);
    if (job->bytes.capacity > writer->spare.capacity)
        buffer_swap(&job->bytes, &writer->spare);
    buffer_free(&job->bytes);
    list_pop(&writer->jobs);
    free(job);
}

static void on_done(struct file_op *op, int64_t result);

static void advance(struct history_writer *writer)
{
    if (writer->op.pending || list_empty(&writer->jobs))
        return;
    writer->op = next_operation(writer);
    writer->op.done = on_done;
    file_submit(writer->loop, &writer->op);
}

static void pass_barriers(struct timer *timer)
{
    struct history_writer *writer = CONTAINER_OF(timer, struct history_writer, soon);
    while (!list_empty(&writer->barriers)) {
        struct history_barrier *barrier =
            CONTAINER_OF(writer->barriers.next, struct history_barrier, link);
        if (barrier->after > writer->finished)
            return;
        list_remove(&barrier->link);
        barrier->reached(barrier);
    }
}

static void on_done(struct file_op *op, int64_t result)
{
    struct history_writer *writer = CONTAINER_OF(op, struct history_writer, op);
    take_result(writer, op->kind, result);
    advance(writer);
    pass_barriers(&writer->soon);
}

void history_write(struct history_writer *writer, uint64_t number, uint64_t offset,
                   struct buffer bytes)
{
    struct job *job = NEW(struct job);
    *job = (struct job){.number = number, .offset = offset, .bytes = bytes};
    list_append(&writer->jobs, &job->link);
    writer->queued++;
    writer->backlog_bytes += bytes.capacity;
    advance(writer);
}

void history_remove(struct history_writer *writer, uint64_t number)
{
    history_write(writer, number, 0, (struct buffer){0});
}

void history_await(struct history_writer *writer, struct history_barrier *barrier)
{
    barrier->after = writer->queued;
    list_append(&writer->barriers, &barrier->link);
    timer_start(writer->loop, &writer->soon, 0);
}

void history_writer_open(struct history_writer *writer, struct loop *loop, const char *directory)
{
    *writer = (struct history_writer){
        .loop = loop, .directory = must_strdup(directory), .file = -1, .soon.fire = pass_barriers};
    list_init(&writer->jobs);
    list_init(&writer->barriers);
}

void history_writer_close(struct history_writer *writer)
{
    CHECK(list_empty(&writer->barriers));
    timer_stop(writer->loop, &writer->soon);
    if (writer->op.pending) {
        file_settle(writer->loop, &writer->op);
        take_result(writer, writer->op.kind, writer->op.result);
    }
    while (!list_empty(&writer->jobs)) {
        const struct file_op op = next_operation(writer);
        take_result(writer, op.kind, file_execute(writer->loop, op));
    }
    close_file(writer);
    buffer_free(&writer->spare);
    free(writer->path);
    free(writer->directory);
}
