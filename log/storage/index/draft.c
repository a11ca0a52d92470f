#include "log/storage/index/draft.h"

#include <stdlib.h>

#include "engine/base/checksum.h"

enum {
    ENTRIES_ENOUGH = 16 << 10, /* A mebibyte of memory, and sorted in a few milliseconds. */
    BATCH_ENTRIES_MAX = 16 << 10,
    FREE_GAP_BYTES = 4096, /* A disk reads that much anyway. */
    KINDS_USUAL = 16, /* Every reader must meet a record of another kind, such as RECORD_LOST. */
    RUN_BYTES_MAX = 64 << 10,

    /* An excerpt costs a checksum of its own, which a larger part of a batch is not worth. */
    EXCERPT_PART = 8,
};

void draft_begin(struct index_draft *draft, uint64_t first, uint64_t offset)
{
    draft->chunk = (struct index_chunk){first, first - 1, .offset = offset};
    draft->entries.count = 0;
}

void draft_free(struct index_draft *draft)
{
    free(draft->entries.at);
    free(draft->tags.at);
    *draft = (struct index_draft){0};
}

bool draft_is_full(const struct index_draft *draft)
{
    return draft->entries.count >= ENTRIES_ENOUGH || draft->chunk.opaque;
}

static bool may_extend(const struct index_draft *draft, size_t index,
                       const struct index_entry *added)
{
    const struct index_entry *latest = &draft->entries.at[index];
    if (latest->tag != added->tag || latest->whole != added->whole ||
        added->offset > latest->offset + latest->size + FREE_GAP_BYTES)
        return false;
    if (!added->whole)
        return index >= draft->batch_start;
    return added->last == latest->last ||
           added->offset + added->size - latest->offset <= RUN_BYTES_MAX;
}

static void add_entry(struct index_draft *draft, const struct index_entry *added)
{
    uint32_t *recent = &draft->recent[added->tag % DRAFT_RECENT_TAGS];
    if (*recent < draft->entries.count && may_extend(draft, *recent, added)) {
        struct index_entry *latest = &draft->entries.at[*recent];
        latest->last = added->last;
        latest->size = (uint32_t)(added->offset + added->size - latest->offset);
    } else if (draft->entries.count - draft->batch_start < BATCH_ENTRIES_MAX) {
        *recent = (uint32_t)draft->entries.count;
        index_entries_add(&draft->entries, added);
    } else {
        draft->chunk.opaque = true;
    }
}

static void seal_excerpts(struct index_draft *draft, const struct batch *batch,
                          const struct record *records, struct index_entry frame)
{
    for (size_t i = draft->batch_start; i < draft->entries.count; i++) {
        struct index_entry *entry = &draft->entries.at[i];
        frame.tag = entry->tag;
        if (entry->size >= batch->bytes.size / EXCERPT_PART) {
            *entry = frame;
            continue;
        }
        const size_t at = entry->offset - frame.offset - FRAME_HEADER_BYTES;
        entry->checksum = checksum_bytes(bytes_slice(batch->bytes, at, entry->size));
        entry->time = batch->time;
        for (uint64_t position = entry->first; position <= entry->last; position++)
            entry->kinds |= (uint16_t)(1U << records[position - batch->first].kind % KINDS_USUAL);
    }
}

void draft_add(struct index_draft *draft, const struct tagger *tagger, const struct batch *batch,
               uint64_t offset, const struct record *records)
{
    const struct index_entry frame = {
        .first = batch->first,
        .last = batch->last,
        .offset = offset,
        .size = (uint32_t)(FRAME_HEADER_BYTES + batch->bytes.size),
        .whole = true,
    };
    const bool whole = batch->compressed || batch->bytes.size <= FREE_GAP_BYTES;
    draft->batch_start = draft->entries.count;
    draft->chunk.last = batch->last;
    size_t start = BATCH_HEADER_BYTES;
    for (size_t i = 0; i <= batch->last - batch->first; i++) {
        const struct record *record = &records[i];
        struct index_entry entry = frame;
        if (!whole) {
            const size_t end = (size_t)(record->body.data - batch->bytes.data) + record->body.size;
            entry = (struct index_entry){.first = record->position,
                                         .last = record->position,
                                         .offset = offset + FRAME_HEADER_BYTES + start,
                                         .size = (uint32_t)(end - start)};
            start = end;
        }
        draft->chunk.opaque |= (unsigned)record->kind >= KINDS_USUAL;
        draft->tags.count = 0;
        tagger->tag(tagger, record, &draft->tags);
        for (size_t t = 0; t < draft->tags.count; t++) {
            entry.tag = draft->tags.at[t];
            add_entry(draft, &entry);
        }
    }
    if (!whole)
        seal_excerpts(draft, batch, records, frame);
}
