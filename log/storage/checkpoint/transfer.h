/* The store's side of exports (export.c) and imports (import.c). */
#ifndef KEEL_LOG_STORAGE_CHECKPOINT_TRANSFER_H
#define KEEL_LOG_STORAGE_CHECKPOINT_TRANSFER_H

#include "log/storage/store.h"

void exports_work(struct store *store);
void exports_close(struct store *store);

void import_work(struct store *store);

#endif
