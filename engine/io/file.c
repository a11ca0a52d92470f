#include "engine/io/file.h"

#include "engine/io/internal.h"

void file_submit(struct loop *loop, struct file_op *op)
{
    CHECK(!op->pending && op->done && !op->rope);
    op->pending = true;
    op->progress = 0;
    struct backend *backend = loop_backend(loop);
    backend->calls->file_submit(backend, op);
}

void file_completed(struct file_op *op, int64_t result)
{
    CHECK(op->pending);
    op->pending = false;
    op->result = result;
    op->done(op, result);
}

int64_t file_execute(struct loop *loop, struct file_op op)
{
    op.progress = 0;
    struct backend *backend = loop_backend(loop);
    return backend->calls->file_execute(backend, &op);
}

void file_settle(struct loop *loop, struct file_op *op)
{
    if (!op->pending)
        return;
    struct backend *backend = loop_backend(loop);
    backend->calls->file_settle(backend, op);
    op->pending = false;
}

uint64_t file_boot_id(struct loop *loop)
{
    struct backend *backend = loop_backend(loop);
    return backend->calls->boot_id(backend);
}
