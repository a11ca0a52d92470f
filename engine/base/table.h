/* An intrusive hash table. It grows by linear hashing, two buckets per insertion, so no insertion
 * stalls the loop. All zeros is an empty table. The order of entries means nothing. */
#ifndef KEEL_ENGINE_BASE_TABLE_H
#define KEEL_ENGINE_BASE_TABLE_H

#include "engine/base/bytes.h"

enum { TABLE_PREFETCH_ENTRIES_MIN = 4096 };

struct table_entry {
    struct table_entry *next;
    uint64_t hash;
};

struct table {
    struct table_entry **buckets;
    size_t count;
    size_t bucket_count, bucket_capacity;
    size_t mask; /* One less than the power of two at or above `bucket_count`. */
};

/* Seed it with a secret where outsiders choose the keys. */
uint64_t hash_bytes(struct bytes key, uint64_t seed);

/* A bijection: equal hashes mean equal numbers, so table_find() alone looks a number up.
 * Most keys are counters, so each run of 64 numbers gets adjacent buckets, which keeps a large
 * table from missing the cache at every step. The runs are scattered and rotated, so no stride
 * collides. */
static inline uint64_t hash_number(uint64_t number)
{
    const uint64_t within = 63;
    const uint64_t run = (number & ~within) * UINT64_C(0x9e3779b97f4a7c15);
    return ((run ^ (run >> 32)) & ~within) | ((number + (run >> 58)) & within);
}

/* For a counter whose live values are mostly a long run of the latest, such as the ids in a deep
 * queue. Such a run has no collisions and takes its buckets in order, leaving out about one in
 * seventeen, irregularly, so that most strides spread too. Below 2^63, equal hashes mean equal
 * numbers; the rest, which no counter reaches, share a hash of their own. */
static inline uint64_t hash_counter(uint64_t number)
{
    const uint64_t fraction = UINT64_C(0x9e3779b97f4a7c15) / 10;
    return number >> 63 ? UINT64_MAX : number + (uint64_t)((__uint128_t)number * fraction >> 64);
}

/* Frees the buckets. The entries belong to the caller. */
void table_free(struct table *table);
void table_insert(struct table *table, struct table_entry *entry, uint64_t hash);
void table_remove(struct table *table, struct table_entry *entry);

static inline size_t table_bucket_of(const struct table *table, uint64_t hash)
{
    const size_t bucket = hash & table->mask;
    return bucket < table->bucket_count ? bucket : bucket & (table->mask >> 1);
}

static inline struct table_entry *table_first_with(struct table_entry *chain, uint64_t hash)
{
    while (chain && chain->hash != hash)
        chain = chain->next;
    return chain;
}

/* Gives a few buckets back, if there are far too many. Call it after each removal from a table that
 * may shrink a lot, but not while going through it with table_next(). */
void table_shrink(struct table *table);

/* The first and the further entries with one hash, or null. The caller compares the keys. */
static inline struct table_entry *table_find(const struct table *table, uint64_t hash)
{
    return table->count ? table_first_with(table->buckets[table_bucket_of(table, hash)], hash)
                        : NULL;
}

static inline struct table_entry *table_find_next(const struct table_entry *entry)
{
    return table_first_with(entry->next, entry->hash);
}

/* Lookups in a large table miss the cache twice or more, one miss after another. This lets the
 * misses of several overlap: it fetches their entries, each with the `owner_bytes` of the struct
 * that it is `entry_offset` into. */
void table_prefetch(const struct table *table, const uint64_t *hashes, size_t count,
                    size_t entry_offset, size_t owner_bytes);

/* A smaller table mostly stays in the cache. */
static inline bool table_worth_prefetching(const struct table *table)
{
    return table->count >= TABLE_PREFETCH_ENTRIES_MIN;
}

/* The entry after `entry`, or the first if that is null. Insert nothing during such a walk. */
struct table_entry *table_next(const struct table *table, const struct table_entry *entry);

#endif
