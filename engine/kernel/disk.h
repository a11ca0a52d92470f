/* File operations as blocking system calls, made at once or on a thread of the pool. */
#ifndef KEEL_ENGINE_KERNEL_DISK_H
#define KEEL_ENGINE_KERNEL_DISK_H

#include "engine/kernel/kernel.h"

/* Entries for a `struct backend_calls`. */
int64_t disk_execute(struct backend *backend, struct file_op *op);
void disk_submit(struct backend *backend, struct file_op *op);
void disk_settle(struct backend *backend, struct file_op *op);

/* How much the next attempt at a read or write should ask for. */
size_t disk_step_bytes(const struct file_op *op);

/* Accounts for one attempt at a read, write or sync, which gave `outcome`. Returns true if the
 * operation is over, with its `result` set, and false if it needs another attempt. */
bool disk_advance(struct file_op *op, int64_t outcome);

#endif
