/* Giving up records of which there is no good copy. Only an operator decides that. */
#include "log/storage/internal.h"
#include "log/storage/repair/aside.h"

enum { LOST_RECORDS_MAX = 4096, LOST_BATCHES_MAX = 16 }; /* In one batch, and in one patch. */

int store_keep_damaged_segments(struct store *store, struct error *error)
{
    const struct segments *segments = &store->manifest.segments;
    struct aside aside;
    int status = aside_open(&aside, &store->directory, ASIDE_SALVAGED, false);
    for (size_t i = 0; i < segments->count && status == 0; i++)
        if (segments->at[i]->damaged)
            status = aside_copy(&aside, segment_entry(segments->at[i]), 0, segments->at[i]->end);
    const int closed = aside_close(&aside);
    status = status < 0 ? status : closed;
    if (status == 0)
        return 0;
    return directory_error(&store->directory, error, status, "keep the damaged segments in",
                           (struct dir_entry){.kind = ENTRY_DIRECTORY});
}

void store_mend_as_lost(struct store *store, const struct store_hole *hole, uint64_t position)
{
    const uint64_t last = min_u64(hole->last, position + LOST_RECORDS_MAX * LOST_BATCHES_MAX - 1);
    struct buffer body = {0}, batches = {0};
    struct batch_builder builder = {0};
    struct compressor compressor = {0};
    put_varint(&body, last);
    for (uint64_t first = position; first <= last; first += LOST_RECORDS_MAX) {
        const uint64_t end = min_u64(last, first + LOST_RECORDS_MAX - 1);
        for (uint64_t each = first; each <= end; each++)
            batch_add(&builder, RECORD_LOST, 0, 0, buffer_bytes(&body));
        const uint64_t term = max_u64(store_term(store, end, NULL), 1);
        put_bytes(&batches,
                  batch_seal(&builder, first, term, (struct log_time){0}, &compressor).bytes);
    }
    const struct store_patch patch = {
        .first = position,
        .last = last,
        .batches = buffer_bytes(&batches),
        .trimmed_at = store->manifest.checkpoint.position,
    };
    const int status = store_mend(store, hole, &patch);
    CHECK(status == 0);
    compressor_free(&compressor);
    batch_builder_free(&builder);
    buffer_free(&batches);
    buffer_free(&body);
}
