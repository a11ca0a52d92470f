/* The keys of one scope, oldest first. */
#include <stdalign.h>
#include <stdlib.h>

#include "engine/base/reader.h"
#include "runtime/machine/keys/internal.h"

enum {
    BLOCK_BYTES_MIN = 256,
    BLOCK_BYTES_MAX = 32 * KIB,
    BLOCKS_PER_QUEUE = 16, /* At least, in a large one, so that little of it lies unused. */
    LINK_BYTES = 16,
    BUCKETS_BYTES = 16, /* For each key. */
    ALIGNMENT = 8,
};

/* Holds keys back to back: each a table_entry, and then its packed fields. */
struct key_block {
    struct key_block *next;
    size_t size, capacity;
    alignas(ALIGNMENT) uint8_t data[];
};

_Static_assert(sizeof(struct table_entry) <= LINK_BYTES, "a key's link fits its place");

void key_entry_put(struct buffer *out, const struct key_entry *entry)
{
    put_blob(out, entry->text);
    put_varint(out, entry->second);
    put_varint(out, entry->result.excerpt.position);
    put_varint(out, entry->result.excerpt.offset);
    put_varint(out, entry->result.excerpt.size);
    put_varint(out, entry->result.numbers[0]);
    put_varint(out, entry->result.numbers[1]);
}

struct key_entry key_entry_take(struct reader *in)
{
    struct key_entry entry = {.text = take_blob(in)};
    entry.second = take_varint(in);
    entry.result.excerpt.position = take_varint(in);
    entry.result.excerpt.offset = (uint32_t)take_varint(in);
    entry.result.excerpt.size = (uint32_t)take_varint(in);
    entry.result.numbers[0] = take_varint(in);
    entry.result.numbers[1] = take_varint(in);
    return entry;
}

static size_t slot_bytes(size_t packed_bytes)
{
    return LINK_BYTES + round_up(packed_bytes, ALIGNMENT);
}

uint64_t key_entry_cost(size_t packed_bytes)
{
    return slot_bytes(packed_bytes) + BUCKETS_BYTES;
}

/* The fields were packed here, so they end where they should. */
static struct key_entry unpack(const struct table_entry *link, size_t *packed_bytes)
{
    enum { UNBOUNDED = INT32_MAX };
    struct reader in = reader_of(bytes_of((const uint8_t *)link + LINK_BYTES, UNBOUNDED));
    const struct key_entry entry = key_entry_take(&in);
    *packed_bytes = UNBOUNDED - in.rest.size;
    return entry;
}

/* A position may be at the end of a block, since the next one may not have existed then. */
static struct table_entry *link_at(struct key_position *position)
{
    if (position->offset == position->block->size)
        *position = (struct key_position){position->block->next, 0};
    return (struct table_entry *)(void *)(position->block->data + position->offset);
}

bool key_queue_find(const struct key_queue *queue, struct bytes text, uint64_t hash,
                    struct key_entry *found)
{
    for (const struct table_entry *link = table_find(&queue->index, hash); link;
         link = table_find_next(link)) {
        size_t packed_bytes;
        *found = unpack(link, &packed_bytes);
        if (bytes_equal(found->text, text))
            return true;
    }
    return false;
}

static void add_block(struct key_queue *queue, size_t least)
{
    const size_t wanted = min_u64(queue->memory / BLOCKS_PER_QUEUE, BLOCK_BYTES_MAX);
    const size_t capacity = max_u64(max_u64(wanted, BLOCK_BYTES_MIN), least);
    struct key_block *block = must_alloc(sizeof *block + capacity);
    *block = (struct key_block){.capacity = capacity};
    if (queue->last)
        queue->last->next = block;
    else
        queue->first = queue->head.block = block;
    queue->last = block;
}

void key_queue_push(struct key_queue *queue, struct bytes packed, uint64_t hash)
{
    const size_t size = slot_bytes(packed.size);
    if (!queue->last || queue->last->capacity - queue->last->size < size)
        add_block(queue, size);
    uint8_t *slot = queue->last->data + queue->last->size;
    queue->last->size += size;
    bytes_copy(slot + LINK_BYTES, packed);
    table_insert(&queue->index, (struct table_entry *)(void *)slot, hash);
    queue->memory += key_entry_cost(packed.size);
}

struct key_entry key_queue_oldest(const struct key_queue *queue)
{
    struct key_position head = queue->head;
    size_t packed_bytes;
    return unpack(link_at(&head), &packed_bytes);
}

void key_queue_pop(struct key_queue *queue)
{
    struct table_entry *link = link_at(&queue->head);
    size_t packed_bytes;
    unpack(link, &packed_bytes);
    table_remove(&queue->index, link);
    table_shrink(&queue->index);
    queue->head.offset += slot_bytes(packed_bytes);
    queue->memory -= key_entry_cost(packed_bytes);
    key_queue_trim(queue);
}

struct key_entry key_queue_next_unsaved(struct key_queue *queue)
{
    size_t packed_bytes;
    const struct key_entry entry = unpack(link_at(&queue->unsaved), &packed_bytes);
    queue->unsaved.offset += slot_bytes(packed_bytes);
    queue->unsaved_count--;
    return entry;
}

static void free_first_block(struct key_queue *queue)
{
    struct key_block *block = queue->first;
    queue->first = block->next;
    free(block);
}

void key_queue_trim(struct key_queue *queue)
{
    while (queue->first != queue->head.block &&
           !(queue->unsaved_count && queue->first == queue->unsaved.block))
        free_first_block(queue);
}

void key_queue_free(struct key_queue *queue)
{
    while (queue->first)
        free_first_block(queue);
    table_free(&queue->index);
}
