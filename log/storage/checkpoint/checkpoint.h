/* Writes a checkpoint in slices, lists it in the manifest, and then trims the log. */
#ifndef KEEL_LOG_STORAGE_CHECKPOINT_CHECKPOINT_H
#define KEEL_LOG_STORAGE_CHECKPOINT_CHECKPOINT_H

#include "log/storage/checkpoint/spool.h"
#include "log/storage/store.h"

/* Makes a durable file the manifest's checkpoint, and releases its spool. */
void checkpoint_adopt(struct store *store, struct spool *spool, struct store_checkpoint checkpoint);

/* Ends the one under way, if any, with no callback. */
void checkpoint_abandon(struct store *store);

/* The room that the one under way may yet need, if its snapshot comes to `expected_bytes`. */
uint64_t checkpoint_bytes_to_come(const struct store *store, uint64_t expected_bytes);

void checkpoint_work(struct store *store);

#endif
