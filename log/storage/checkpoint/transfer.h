/* The store's side of exports (export.c) and imports (import.c). */
#ifndef KEEL_LOG_STORAGE_CHECKPOINT_TRANSFER_H
#define KEEL_LOG_STORAGE_CHECKPOINT_TRANSFER_H

#include "log/storage/store.h"

void exports_work(struct store *store);
void exports_close(struct store *store);

/* The records that are left no longer suit a checkpoint before this position. */
void exports_spoil_before(struct store *store, uint64_t position);

void import_work(struct store *store);

#endif
