/* Opening a store: finds where the log ends, and judges why it ends there. */
#ifndef KEEL_LOG_STORAGE_READ_RECOVERY_H
#define KEEL_LOG_STORAGE_READ_RECOVERY_H

#include "log/storage/store.h"

/* Blocks. Does the work of store_open() for a store whose directory is open. */
int recover(struct store *store, struct store_recovery *recovery, struct error *error);

#endif
