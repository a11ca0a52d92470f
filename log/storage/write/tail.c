#include "log/storage/write/tail.h"

#include <stdlib.h>

/* The ring's slot, its slack and the allocator's header. */
enum { ENTRY_OVERHEAD_BYTES = 64, RING_CAPACITY_MIN = 64 };

static struct tail_entry *entry_at(const struct tail *tail, size_t index)
{
    return &tail->ring[(tail->head + index) & (tail->capacity - 1)];
}

/* Memory that batches share counts for each, which errs on the safe side. */
static size_t memory_bytes(const struct tail_entry *entry)
{
    return (entry->memory ? entry->memory->size : entry->size) + ENTRY_OVERHEAD_BYTES;
}

static void drop(struct tail *tail, struct tail_entry *entry)
{
    tail->bytes -= memory_bytes(entry);
    tail->count--;
    if (entry->memory)
        shared_release(entry->memory);
    else
        free((void *)entry->data);
}

void tail_free(struct tail *tail)
{
    while (tail->count > 0)
        drop(tail, entry_at(tail, tail->count - 1));
    free(tail->ring);
    *tail = (struct tail){0};
}

static void grow(struct tail *tail)
{
    const size_t capacity = max_u64(2 * tail->capacity, RING_CAPACITY_MIN);
    struct tail_entry *ring = must_calloc(capacity, sizeof *ring);
    for (size_t i = 0; i < tail->count; i++)
        ring[i] = *entry_at(tail, i);
    free(tail->ring);
    tail->ring = ring;
    tail->capacity = capacity;
    tail->head = 0;
}

static void keep_bytes(struct tail_entry *entry, const struct batch *batch)
{
    if (shared_is_worth_holding(batch->memory, batch->bytes)) {
        entry->data = batch->bytes.data;
        entry->memory = shared_hold(batch->memory);
        return;
    }
    uint8_t *copy = must_alloc(entry->size);
    bytes_copy(copy, batch->bytes);
    entry->data = copy;
    if (entry->size >= SHARED_BYTES_MIN)
        entry->memory = shared_adopt(copy, entry->size);
}

void tail_append(struct tail *tail, const struct batch *batch)
{
    if (tail->count == tail->capacity)
        grow(tail);
    if (tail->count == 0)
        tail->first = batch->first;
    struct tail_entry *entry = entry_at(tail, tail->count++);
    *entry = (struct tail_entry){.last = batch->last, .size = batch->bytes.size};
    keep_bytes(entry, batch);
    tail->bytes += memory_bytes(entry);
}

size_t tail_find(const struct tail *tail, uint64_t position)
{
    if (position < tail->first)
        return tail->count;

    /* Nearly every search is for one of the newest, so gallop back from there. */
    size_t high = tail->count;
    size_t stride = 1;
    for (; stride <= high && entry_at(tail, high - stride)->last >= position; stride *= 2)
        high -= stride;
    size_t low = stride <= high ? high - stride + 1 : 0;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (entry_at(tail, middle)->last < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct batch tail_batch(const struct tail *tail, size_t index)
{
    CHECK(index < tail->count);
    const struct tail_entry *entry = entry_at(tail, index);
    struct bytes bytes = bytes_of(entry->data, entry->size);
    struct batch batch;
    CHECK(batch_take(&bytes, &batch));
    batch.memory = entry->memory;
    return batch;
}

void tail_set_offset(struct tail *tail, size_t index, uint64_t offset)
{
    entry_at(tail, index)->offset = offset;
}

uint64_t tail_offset(const struct tail *tail, size_t index)
{
    return index < tail->count ? entry_at(tail, index)->offset : 0;
}

void tail_shrink(struct tail *tail, size_t bytes_max, uint64_t through)
{
    while (tail->bytes > bytes_max && entry_at(tail, 0)->last <= through) {
        struct tail_entry *oldest = entry_at(tail, 0);
        tail->first = oldest->last + 1;
        tail->head++;
        drop(tail, oldest);
    }
}

void tail_truncate(struct tail *tail, uint64_t last)
{
    while (tail->count > 0 && entry_at(tail, tail->count - 1)->last > last)
        drop(tail, entry_at(tail, tail->count - 1));
    CHECK(tail->count == 0 || entry_at(tail, tail->count - 1)->last == last);
}
