#include "log/storage/index/excerpts.h"

#include "engine/base/checksum.h"

enum {
    DENSITY_BYTES = 1 << 20,
    DENSE_PART = 4,
    GAP_BYTES_MAX = 16 << 10, /* Another read would cost about as much as that. */
    READ_BYTES_MAX = 256 << 10,
};

size_t excerpts_find(const struct index_entries *entries, uint64_t position)
{
    size_t index = 0;
    while (index < entries->count && entries->at[index].last < position)
        index++;
    return index;
}

bool excerpt_is_large(const struct index_entry *entry)
{
    return entry->size >= READ_BYTES_MAX;
}

bool excerpts_are_dense(const struct index_entries *entries, size_t first, uint64_t end)
{
    const uint64_t start = entries->at[first].offset;
    uint64_t covered = 0, reached = start;
    for (size_t i = first; i < entries->count && entries->at[i].offset < start + DENSITY_BYTES;
         i++) {
        const struct index_entry *entry = &entries->at[i];
        const uint64_t from = max_u64(entry->offset, reached);
        reached = max_u64(reached, entry->offset + entry->size);
        covered += reached - from;
    }
    return covered >= min_u64(DENSITY_BYTES, max_u64(end, reached) - start) / DENSE_PART;
}

/* An excerpt is read with room for a batch's header before it. */
static uint64_t start_of(const struct index_entry *entry)
{
    return entry->offset - (entry->whole ? 0 : BATCH_HEADER_BYTES);
}

struct file_range excerpts_choose(const struct index_entries *entries, size_t first, uint64_t last,
                                  struct index_entries *chosen)
{
    uint64_t start = start_of(&entries->at[first]), end = start, reached = 0;
    chosen->count = 0;
    for (size_t i = first; i < entries->count && entries->at[i].first <= last; i++) {
        const struct index_entry *entry = &entries->at[i];
        if (entry->last <= reached)
            continue;
        if (i > first && (entry->offset > end + GAP_BYTES_MAX ||
                          entry->offset + entry->size > start + READ_BYTES_MAX))
            break;
        index_entries_add(chosen, entry);
        start = min_u64(start, start_of(entry));
        end = max_u64(end, entry->offset + entry->size);
        reached = entry->last;
    }
    return (struct file_range){start, end - start};
}

static bool take_excerpt(const struct walk *walk, const struct index_entry *entry,
                         struct batch *batch)
{
    const uint64_t at = start_of(entry) - walk->window_offset;
    const size_t size = BATCH_HEADER_BYTES + (size_t)entry->size;
    if (at + size > walk->window_bytes)
        return false;
    *batch = (struct batch){
        .bytes = bytes_of(blocks_data(&walk->window) + at, size),
        .memory = walk->window.memory,
        .first = entry->first,
        .last = entry->last,
        .time = entry->time,
        .expanded_bytes = entry->size,
        .kinds = entry->kinds,
    };
    return checksum_bytes(bytes_after(batch->bytes, BATCH_HEADER_BYTES)) == entry->checksum;
}

bool excerpts_take(struct walk *walk, struct index_entry *entry, struct batch *batch)
{
    const uint64_t end = entry->offset + entry->size;
    walk->offset = entry->offset;
    walk->skipped.any = false;
    if (entry->whole ? walk_next(walk, entry->offset + 1, batch) != WALK_BATCH || walk->skipped.any
                     : !take_excerpt(walk, entry, batch))
        return false;
    if (batch->first < entry->first || batch->last > entry->last)
        return false;
    entry->first = batch->last + 1;
    entry->offset = walk->offset;
    entry->size = (uint32_t)(end - min_u64(end, walk->offset));
    return true;
}
