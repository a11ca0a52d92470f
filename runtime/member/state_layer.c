#include "runtime/member/state_layer.h"

#include <stdlib.h>

enum { CHANGE_HEAD_BYTES_MIN = 3, MALLOC_OVERHEAD_BYTES = 16 };

struct key_range key_range_of(struct bytes key, struct buffer *memory)
{
    memory->size = 0;
    put_bytes(memory, key);
    put_u8(memory, 0);
    return (struct key_range){bytes_of(memory->data, key.size), buffer_bytes(memory)};
}

static bool holds_one_key(struct key_range range)
{
    return range.to.size == range.from.size + 1 && range.to.data[range.from.size] == 0 &&
           bytes_start_with(range.to, range.from);
}

static void free_tree(struct tree *root)
{
    while (root)
        free(tree_dismantle(&root));
}

void state_layer_clear(struct state_layer *layer)
{
    free_tree(layer->entries);
    free_tree(layer->ranges);
    *layer = (struct state_layer){0};
}

/* ---- Reading ---- */

static struct tree *last_up_to(struct tree *node, struct bytes key)
{
    struct tree *found = NULL;
    while (node) {
        const bool within = bytes_compare(tree_key(node), key) <= 0;
        if (within)
            found = node;
        node = within ? node->right : node->left;
    }
    return found;
}

struct tree *state_layer_range_at(const struct state_layer *layer, struct bytes key)
{
    struct tree *range = last_up_to(layer->ranges, key);
    return range && key_before_end(key, tree_value(range)) ? range : NULL;
}

static bool reaches(const struct tree *range, struct bytes key)
{
    return range && (!range->value_size || bytes_compare(key, tree_value(range)) <= 0);
}

static bool covers(const struct state_layer *layer, struct key_range range)
{
    if (!key_before_end(range.from, range.to))
        return true;
    const struct tree *known = state_layer_range_at(layer, range.from);
    return range.to.size ? reaches(known, range.to) : known && !known->value_size;
}

bool state_layer_knows(const struct state_layer *layer, struct key_range range)
{
    return covers(layer, range) || (holds_one_key(range) && tree_find(layer->entries, range.from));
}

uint64_t state_layer_count(const struct state_layer *layer, struct key_range range)
{
    const uint64_t end =
        range.to.size ? tree_rank(layer->entries, range.to) : tree_count(layer->entries);
    return end - min_u64(end, tree_rank(layer->entries, range.from));
}

/* ---- Changing ---- */

void state_layer_set(struct state_layer *layer, struct bytes key, struct bytes value)
{
    free(tree_insert(&layer->entries, NEW_NAMED(struct tree, key, value)));
}

void state_layer_remove(struct state_layer *layer, struct key_range range)
{
    if (!key_before_end(range.from, range.to))
        return;
    free_tree(tree_cut(&layer->entries, range.from, range.to));
    if (covers(layer, range))
        return;
    const struct tree *first = last_up_to(layer->ranges, range.from);
    const struct tree *last = range.to.size ? last_up_to(layer->ranges, range.to) : NULL;
    if (reaches(first, range.from))
        range.from = tree_key(first);
    if (last && reaches(last, range.to))
        range.to = tree_value(last);
    struct tree *merged = NEW_NAMED(struct tree, range.from, range.to);
    free_tree(tree_cut(&layer->ranges, tree_key(merged), tree_value(merged)));
    CHECK(!tree_insert(&layer->ranges, merged));
}

void state_layer_apply(struct state_layer *layer, const struct flow_change *change)
{
    if (change->type == FLOW_SET) {
        state_layer_set(layer, change->key, change->value);
        return;
    }
    struct buffer end = {0};
    struct key_range range = {change->key, change->value};
    if (change->type == FLOW_REMOVE) {
        range = key_range_of(change->key, &end);
    } else if (change->type == FLOW_REMOVE_PREFIX) {
        flow_put_prefix_end(&end, change->key);
        range.to = buffer_bytes(&end);
    }
    state_layer_remove(layer, range);
    buffer_free(&end);
}

void state_layer_absorb(struct state_layer *layer, struct state_layer *newer)
{
    while (newer->ranges) {
        struct tree *range = tree_dismantle(&newer->ranges);
        state_layer_remove(layer, (struct key_range){tree_key(range), tree_value(range)});
        free(range);
    }
    while (newer->entries)
        free(tree_insert(&layer->entries, tree_dismantle(&newer->entries)));
}

/* ---- As changes ---- */

static struct flow_change removal_of(const struct tree *range)
{
    const struct bytes from = tree_key(range), to = tree_value(range);
    if (holds_one_key((struct key_range){from, to}))
        return (struct flow_change){.type = FLOW_REMOVE, .key = from};
    return (struct flow_change){FLOW_REMOVE_RANGE, from, to};
}

void state_layer_put_changes(struct buffer *changes, const struct state_layer *layer)
{
    struct tree_cursor cursor;
    const struct bytes start = {0};
    for (struct tree *at = tree_seek(&cursor, layer->ranges, start); at; at = tree_next(&cursor)) {
        const struct flow_change removal = removal_of(at);
        flow_put_change(changes, &removal);
    }
    for (struct tree *at = tree_seek(&cursor, layer->entries, start); at; at = tree_next(&cursor))
        flow_put_change(changes, &(struct flow_change){FLOW_SET, tree_key(at), tree_value(at)});
}

static size_t node_count(const struct state_layer *layer)
{
    return (size_t)tree_count(layer->entries) + tree_count(layer->ranges);
}

/* The removal of one key names it once, where its range names it twice and adds a byte. */
size_t state_layer_changes_bytes_min(const struct state_layer *layer)
{
    return tree_bytes(layer->entries) +
           (tree_bytes(layer->ranges) + tree_count(layer->ranges)) / 2 - tree_count(layer->ranges) +
           node_count(layer) * CHANGE_HEAD_BYTES_MIN;
}

size_t state_layer_memory_bytes(const struct state_layer *layer)
{
    return tree_bytes(layer->entries) + tree_bytes(layer->ranges) +
           node_count(layer) * (sizeof(struct tree) + MALLOC_OVERHEAD_BYTES);
}
