#include "engine/base/table.h"

#include <stdlib.h>
#include <xxhash.h>

/* Each entry that a search passes over is a likely cache miss, and a bucket is only a pointer. */
enum { BUCKETS_PER_ENTRY = 2 };

uint64_t hash_bytes(struct bytes key, uint64_t seed)
{
    return XXH3_64bits_withSeed(key.data, key.size, seed);
}

void table_free(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}

static void push(struct table *table, struct table_entry *entry)
{
    struct table_entry **chain = &table->buckets[table_bucket_of(table, entry->hash)];
    entry->next = *chain;
    *chain = entry;
}

static void add_bucket(struct table *table)
{
    const size_t added = table->bucket_count++;
    table->buckets = must_grow(table->buckets, &table->bucket_capacity, table->bucket_count,
                               sizeof(struct table_entry *));
    table->buckets[added] = NULL;
    if (added > table->mask)
        table->mask = table->mask * 2 + 1;

    struct table_entry **twin = &table->buckets[added & (table->mask >> 1)];
    struct table_entry *entry = *twin;
    *twin = NULL;
    while (entry) {
        struct table_entry *next = entry->next;
        push(table, entry);
        entry = next;
    }
}

void table_insert(struct table *table, struct table_entry *entry, uint64_t hash)
{
    table->count++;
    while (table->bucket_count < BUCKETS_PER_ENTRY * table->count)
        add_bucket(table);
    entry->hash = hash;
    push(table, entry);
}

void table_remove(struct table *table, struct table_entry *entry)
{
    struct table_entry **at = &table->buckets[table_bucket_of(table, entry->hash)];
    for (; *at != entry; at = &(*at)->next)
        CHECK(*at);
    *at = entry->next;
    table->count--;
}

static void remove_bucket(struct table *table)
{
    struct table_entry *entry = table->buckets[--table->bucket_count];
    if (table->bucket_count == (table->mask >> 1) + 1)
        table->mask >>= 1;
    while (entry) {
        struct table_entry *next = entry->next;
        push(table, entry);
        entry = next;
    }
}

void table_shrink(struct table *table)
{
    enum { BUCKETS_KEPT = 16 * 1024, BUCKETS_PER_ENTRY_MAX = 4 * BUCKETS_PER_ENTRY };
    if (table->bucket_count <= BUCKETS_KEPT + BUCKETS_PER_ENTRY_MAX * table->count)
        return;
    for (size_t i = 0; i < BUCKETS_PER_ENTRY_MAX; i++)
        remove_bucket(table);
    if (table->bucket_capacity > 4 * table->bucket_count) {
        table->bucket_capacity = 2 * table->bucket_count;
        table->buckets =
            must_realloc(table->buckets, table->bucket_capacity, sizeof(struct table_entry *));
    }
}

void table_prefetch(const struct table *table, const uint64_t *hashes, size_t count,
                    size_t entry_offset, size_t owner_bytes)
{
    if (table->count == 0)
        return;
    /* Each pass reads what the one before fetched: the buckets, their first entries, the second
     * ones where those are needed, and the owners. */
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&table->buckets[table_bucket_of(table, hashes[i])]);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(table->buckets[table_bucket_of(table, hashes[i])]);
    for (size_t i = 0; i < count; i++) {
        const struct table_entry *first = table->buckets[table_bucket_of(table, hashes[i])];
        if (first && first->hash != hashes[i])
            __builtin_prefetch(first->next);
    }
    for (size_t i = 0; i < count; i++) {
        const struct table_entry *entry = table_find(table, hashes[i]);
        if (entry)
            prefetch((const char *)entry - entry_offset, owner_bytes);
    }
}

struct table_entry *table_next(const struct table *table, const struct table_entry *entry)
{
    if (entry && entry->next)
        return entry->next;
    for (size_t b = entry ? table_bucket_of(table, entry->hash) + 1 : 0; b < table->bucket_count;
         b++)
        if (table->buckets[b])
            return table->buckets[b];
    return NULL;
}
