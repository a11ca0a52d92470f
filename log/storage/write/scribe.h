/* Keeps the manifest on disk, in two copies that are overwritten in place one after the other.
 *
 * Nothing relies on a generation until both copies hold it. So whichever copy survives a torn write
 * or a bad sector is recent enough, and a vote costs two overwrites: no rename, no sync of the
 * directory and no free space. */
#ifndef KEEL_LOG_STORAGE_WRITE_SCRIBE_H
#define KEEL_LOG_STORAGE_WRITE_SCRIBE_H

#include "log/storage/job.h"
#include "log/storage/store.h"

enum { MANIFEST_COPIES = 2 };

struct scribe {
    struct job job;
    int files[MANIFEST_COPIES];
    unsigned next_copy;   /* The one that may be torn or behind, which is written first. */
    unsigned copies_left; /* To be written from `encoded`. */
    struct buffer encoded;
    uint64_t wanted, saved; /* Generations. */
    uint64_t meta_at;       /* The generation that holds the latest meta. */
};

void scribe_init(struct store *store);
void scribe_close(struct store *store);

/* Blocks. Reads the later sound copy into the store. Returns -ENOENT, with no message, if there
 * has never been one. */
int scribe_load(struct store *store, struct error *notice, struct error *error);

/* Call it after changing the manifest. Returns the generation that will hold the change. */
uint64_t scribe_touch(struct store *store);
bool scribe_saved(const struct store *store, uint64_t generation);

/* Blocks. Saves the manifest as it is. */
int scribe_save_now(struct store *store, struct error *error);

void scribe_work(struct store *store);

#endif
