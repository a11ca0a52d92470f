/* The keys of one scope share a lifetime, so they expire in the order in which they came. They lie
 * in that order in a queue of blocks, with no pointers but those of a hash table. */
#ifndef KEEL_RUNTIME_MACHINE_KEYS_INTERNAL_H
#define KEEL_RUNTIME_MACHINE_KEYS_INTERNAL_H

#include "engine/base/heap.h"
#include "engine/base/table.h"
#include "log/format/snapshot_writer.h"
#include "runtime/machine/keys/keys.h"

/* A key, unpacked. */
struct key_entry {
    struct bytes text;
    uint64_t second; /* Its lifetime counts from here. */
    struct key_result result;
};

struct key_position {
    struct key_block *block;
    size_t offset;
};

struct key_queue {
    struct table index;
    struct key_block *first, *last;
    struct key_position head; /* The oldest key. */
    uint64_t memory;

    /* The keys that the open snapshot lacks. Their blocks stay even if they have expired. */
    struct key_position unsaved;
    uint64_t unsaved_count;
};

/* Exists while the application has keys, or a lifetime of its own. */
struct key_owner {
    struct table_entry entry;
    struct list link;
    struct list scopes;
    uint64_t lifetime;
    struct keys_usage usage;
    struct bytes application;
};

/* Exists while it has a key, and afterwards for as long as the open snapshot needs it. */
struct key_scope {
    struct table_entry entry;
    struct list link, sibling;
    struct key_owner *owner; /* Null afterwards. */
    struct bytes application;
    uint64_t number;
    struct key_queue queue;
    struct heap_entry expiry;
};

struct keys {
    struct machine *machine;
    uint64_t hash_seed;
    struct table owner_table, scope_table;
    struct list owners, scopes;
    struct heap expiring;
    struct keys_usage usage;
    struct snapshot_writer writer;
    struct buffer packed; /* Scratch space. */
};

/* ---- queue.c ---- */

/* The same in memory and in a snapshot. */
void key_entry_put(struct buffer *out, const struct key_entry *entry);
struct key_entry key_entry_take(struct reader *in);

/* What a key counts towards the budget, if key_entry_put() makes so many bytes of it. */
uint64_t key_entry_cost(size_t packed_bytes);

bool key_queue_find(const struct key_queue *queue, struct bytes text, uint64_t hash,
                    struct key_entry *found);
void key_queue_push(struct key_queue *queue, struct bytes packed, uint64_t hash);

/* For these three there must be such a key. */
struct key_entry key_queue_oldest(const struct key_queue *queue);
void key_queue_pop(struct key_queue *queue);
struct key_entry key_queue_next_unsaved(struct key_queue *queue);

/* Frees the blocks that are no longer needed. */
void key_queue_trim(struct key_queue *queue);
void key_queue_free(struct key_queue *queue);

/* ---- keys.c ---- */

void keys_add_entry(struct keys *keys, struct bytes application, uint64_t number,
                    const struct key_entry *entry);
void keys_free_scope(struct keys *keys, struct key_scope *scope);

#endif
