/* Keeps the manifest on disk, in two copies that are overwritten in place one after the other.
 *
 * Nothing relies on a generation until both copies hold it. So whichever copy survives a torn write
 * or a bad sector is recent enough, and a vote costs two overwrites: no rename, no sync of the
 * directory and no free space. */
#ifndef KEEL_LOG_STORAGE_WRITE_MANIFEST_WRITER_H
#define KEEL_LOG_STORAGE_WRITE_MANIFEST_WRITER_H

#include "log/storage/job.h"
#include "log/storage/store.h"

enum { MANIFEST_COPIES = 2 };

struct manifest_writer {
    struct store_job job;
    int files[MANIFEST_COPIES];
    unsigned next_copy;   /* The one that may be torn or behind, which is written first. */
    unsigned copies_left; /* To be written from `encoded`. */
    struct buffer encoded;
    uint64_t wanted, saved; /* Generations. */
    uint64_t meta_at;       /* The generation that holds the latest meta. */
};

void manifest_writer_init(struct store *store);
void manifest_writer_close(struct store *store);

/* Blocks. Reads the later sound copy into the store. Returns -ENOENT, with no message, if there
 * has never been one. */
int manifest_load(struct store *store, struct error *notice, struct error *error);

/* Call it after changing the manifest. Returns the generation that will hold the change. */
uint64_t manifest_mark_dirty(struct store *store);
bool manifest_saved(const struct store *store, uint64_t generation);

/* Blocks. Saves the manifest as it is. */
int manifest_save_now(struct store *store, struct error *error);

void manifest_writer_work(struct store *store);

#endif
