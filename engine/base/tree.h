/* An ordered map from bytes to bytes: a weight-balanced tree, after Adams ("Efficient sets: a
 * balancing act"), with Hirai and Yamamoto's constants. Each node knows the size of its subtree, so
 * counting or cutting out a range of any length takes logarithmic time. Null is an empty tree. */
#ifndef KEEL_ENGINE_BASE_TREE_H
#define KEEL_ENGINE_BASE_TREE_H

#include "engine/base/bytes.h"

/* The key and then the value follow it in memory, so it is the last member of whatever it names. */
struct tree {
    struct tree *left, *right;
    uint64_t bytes; /* Of all keys, values and surcharges in the subtree. */
    uint32_t count; /* Of its nodes. */
    uint32_t key_size, value_size;
    uint32_t surcharge : 7; /* For memory that it keeps in use elsewhere. */
    uint32_t snapshot : 24; /* For an entry of state: the last snapshot that contains it, */
    uint32_t stored : 1;    /* and whether its value only says where the real one is. */
};

enum { TREE_SURCHARGE_MAX = 127, TREE_SNAPSHOT_MASK = (1 << 24) - 1 };

/* A zeroed struct of `size` bytes that ends with a node, which is in no tree. Release with free().
 */
ALLOCATOR void *tree_allocate(size_t size, struct bytes key, struct bytes value);

#define NEW_NAMED(type, key, value) ((type *)tree_allocate(sizeof(type), key, value))

static inline struct bytes tree_key(const struct tree *node)
{
    return bytes_of(node + 1, node->key_size);
}

static inline struct bytes tree_value(const struct tree *node)
{
    return bytes_of((const uint8_t *)(node + 1) + node->key_size, node->value_size);
}

/* Once, and before it enters a tree. */
static inline void tree_surcharge(struct tree *node, uint32_t bytes)
{
    node->surcharge = bytes;
    node->bytes += bytes;
}

static inline uint32_t tree_count(const struct tree *root)
{
    return root ? root->count : 0;
}

static inline uint64_t tree_bytes(const struct tree *root)
{
    return root ? root->bytes : 0;
}

struct tree *tree_find(struct tree *root, struct bytes key);

/* How many keys are less than `key`. */
uint32_t tree_rank(const struct tree *root, struct bytes key);

/* Returns the node with the same key that `node` took the place of, as a tree of one, or null. */
struct tree *tree_insert(struct tree **root, struct tree *node);

/* Returns the node with this key, as a tree of one, or null. */
struct tree *tree_remove(struct tree **root, struct bytes key);

/* Returns the keys from `from` up to but excluding `to` as a tree. An empty `to` is the end. */
struct tree *tree_cut(struct tree **root, struct bytes from, struct bytes to);

/* Takes a tree apart, a node at a time and in order. Nothing else may be done with what is left. */
struct tree *tree_dismantle(struct tree **root);

enum { TREE_HEIGHT_MAX = 80 }; /* A child has at most 3/4 of the nodes, and there are under 2^32. */

/* Goes through a tree in order, while it does not change. */
struct tree_cursor {
    struct tree *path[TREE_HEIGHT_MAX];
    size_t depth;
};

/* The first node whose key is not less than `from`, and the ones after it. Null at the end. */
struct tree *tree_seek(struct tree_cursor *cursor, struct tree *root, struct bytes from);
struct tree *tree_next(struct tree_cursor *cursor);

#endif
