#include "log/storage/format/index_file.h"

#include <stdlib.h>

#include "engine/base/table.h"

enum {
    AT_LAST = 8,
    AT_PAGE_COUNT = 16,
    AT_OPAQUE = 20,
    AT_FENCES = 24,
    FENCE_BYTES = 12,
    CHECKSUM_BYTES = 8,
    PAGES_MAX = (INDEX_HEADER_BYTES_MAX - AT_FENCES) / FENCE_BYTES,
    PAGE_ENTRIES_LEAST = 128,
};

static uint64_t checksum_of(struct bytes sealed, uint64_t seed)
{
    return hash_bytes(bytes_after(sealed, CHECKSUM_BYTES), seed);
}

static uint64_t header_seed(uint64_t nonce, const struct index_chunk *chunk)
{
    return (nonce + chunk->offset) ^ hash_number(chunk->first);
}

static void put_difference(struct buffer *out, uint64_t value, uint64_t before)
{
    const uint64_t difference = value - before;
    put_varint(out, difference << 1 ^ (0 - (difference >> 63)));
}

static uint64_t take_difference(struct reader *in, uint64_t before)
{
    const uint64_t coded = take_varint(in);
    return before + (coded >> 1 ^ (0 - (coded & 1)));
}

/* ---- Writing ---- */

static int by_tag(const void *left, const void *right)
{
    const struct index_entry *a = left, *b = right;
    if (a->tag != b->tag)
        return a->tag < b->tag ? -1 : 1;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

static void put_entries(struct buffer *out, const struct index_entry *entries, size_t count)
{
    struct index_entry before = {0};
    struct log_time time = {0};
    for (const struct index_entry *entry = entries; entry < entries + count; before = *entry++) {
        put_varint(out, entry->tag - before.tag);
        put_difference(out, entry->first, before.first);
        put_varint(out, entry->last - entry->first);
        put_difference(out, entry->offset, before.offset);
        put_varint(out, (uint64_t)entry->size << 1 | entry->whole);
        if (entry->whole)
            continue;
        put_u64(out, entry->checksum);
        put_varint(out, entry->kinds);
        put_difference(out, entry->time.wall, time.wall);
        put_difference(out, entry->time.steady, time.steady);
        time = entry->time;
    }
}

void index_chunk_put(struct buffer *out, uint64_t nonce, struct index_chunk *chunk,
                     struct index_entries *entries)
{
    const size_t count = chunk->opaque ? 0 : entries->count;
    if (count > 1)
        qsort(entries->at, count, sizeof *entries->at, by_tag);
    const size_t per_page = max_u64(PAGE_ENTRIES_LEAST, count / PAGES_MAX + 1);
    const size_t page_count = (count + per_page - 1) / per_page;
    const size_t start = out->size, header_bytes = AT_FENCES + page_count * FENCE_BYTES;
    buffer_extend(out, header_bytes);
    for (size_t page = 0; page < page_count; page++) {
        const size_t at = out->size, first = page * per_page;
        buffer_extend(out, CHECKSUM_BYTES);
        put_entries(out, &entries->at[first], min_u64(per_page, count - first));
        const struct bytes sealed = bytes_after(buffer_bytes(out), at);
        store_u64(out->data + at, checksum_of(sealed, nonce + chunk->offset + (at - start)));
        uint8_t *fence = out->data + start + AT_FENCES + page * FENCE_BYTES;
        store_u64(fence, entries->at[first].tag);
        store_u32(fence + sizeof(uint64_t), (uint32_t)sealed.size);
    }
    uint8_t *header = out->data + start;
    store_u64(header + AT_LAST, chunk->last);
    store_u32(header + AT_PAGE_COUNT, (uint32_t)page_count);
    store_u32(header + AT_OPAQUE, chunk->opaque);
    store_u64(header, checksum_of(bytes_of(header, header_bytes), header_seed(nonce, chunk)));
    chunk->size = out->size - start;
}

/* ---- Reading ---- */

static uint64_t page_tag(struct bytes fences, size_t page)
{
    return load_u64(fences.data + page * FENCE_BYTES);
}

static size_t page_bytes(struct bytes fences, size_t page)
{
    return load_u32(fences.data + page * FENCE_BYTES + sizeof(uint64_t));
}

static struct bytes fences_of(struct bytes header)
{
    return bytes_slice(header, AT_FENCES,
                       (size_t)load_u32(header.data + AT_PAGE_COUNT) * FENCE_BYTES);
}

bool index_header_take(struct bytes header, uint64_t nonce, struct index_chunk *chunk)
{
    if (header.size < AT_FENCES ||
        load_u32(header.data + AT_PAGE_COUNT) > (header.size - AT_FENCES) / FENCE_BYTES)
        return false;
    const struct bytes fences = fences_of(header);
    chunk->size = AT_FENCES + fences.size;
    if (load_u64(header.data) !=
        checksum_of(bytes_slice(header, 0, chunk->size), header_seed(nonce, chunk)))
        return false;
    chunk->last = load_u64(header.data + AT_LAST);
    chunk->opaque = load_u32(header.data + AT_OPAQUE);
    for (size_t page = 0; page < fences.size / FENCE_BYTES; page++)
        chunk->size += page_bytes(fences, page);
    return chunk->last >= chunk->first && chunk->last <= POSITION_MAX;
}

struct index_pages index_find_pages(struct bytes header, const struct index_chunk *chunk,
                                    const struct tags *tags)
{
    const struct bytes fences = fences_of(header);
    const size_t count = fences.size / FENCE_BYTES;
    struct index_pages pages = {0};
    uint64_t offset = chunk->offset + AT_FENCES + fences.size;
    for (size_t page = 0, first = count; page < count; offset += page_bytes(fences, page++)) {
        const size_t rank = tags_rank(tags, page_tag(fences, page));
        if (rank == tags->count ||
            (page + 1 < count && tags->at[rank] > page_tag(fences, page + 1)))
            continue;
        if (first == count) {
            first = page;
            pages.offset = offset;
        }
        pages.fences = bytes_slice(fences, first * FENCE_BYTES, (page + 1 - first) * FENCE_BYTES);
        pages.size = offset + page_bytes(fences, page) - pages.offset;
    }
    return pages;
}

static bool take_entries(struct reader in, const struct tags *tags, struct index_entries *entries)
{
    for (struct index_entry entry = {0}; in.rest.size && !in.failed;) {
        entry.tag += take_varint(&in);
        entry.first = take_difference(&in, entry.first);
        entry.last = entry.first + take_varint(&in);
        entry.offset = take_difference(&in, entry.offset);
        const uint64_t size = take_varint(&in);
        entry.size = (uint32_t)(size >> 1);
        entry.whole = size & 1;
        if (!entry.whole) {
            entry.checksum = take_u64(&in);
            entry.kinds = (uint16_t)take_varint(&in);
            entry.time.wall = take_difference(&in, entry.time.wall);
            entry.time.steady = take_difference(&in, entry.time.steady);
        }
        if (entry.last < entry.first || size >> 1 > frame_bytes(BATCH_BYTES_MAX) ||
            entry.offset < (entry.whole ? SEGMENT_HEADER_BYTES : BATCH_HEADER_BYTES))
            return false;
        const size_t rank = tags_rank(tags, entry.tag);
        if (rank < tags->count && tags->at[rank] == entry.tag)
            index_entries_add(entries, &entry);
    }
    return !in.failed;
}

bool index_pages_take(struct bytes bytes, uint64_t nonce, struct index_pages pages,
                      const struct tags *tags, struct index_entries *entries)
{
    for (size_t page = 0, at = 0; page < pages.fences.size / FENCE_BYTES; page++) {
        const size_t size = page_bytes(pages.fences, page);
        if (size < CHECKSUM_BYTES || size > bytes.size - at)
            return false;
        const struct bytes sealed = bytes_slice(bytes, at, size);
        if (load_u64(sealed.data) != checksum_of(sealed, nonce + pages.offset + at) ||
            !take_entries(reader_of(bytes_after(sealed, CHECKSUM_BYTES)), tags, entries))
            return false;
        at += size;
    }
    return true;
}
