#include "engine/base/tree.h"

/* One side may outweigh the other DELTA times. GAMMA chooses a single or a double rotation. */
enum { DELTA = 3, GAMMA = 2 };

static struct tree *attach(struct tree *left, struct tree *node, struct tree *right)
{
    node->left = left;
    node->right = right;
    node->count = tree_count(left) + 1 + tree_count(right);
    node->bytes =
        tree_bytes(left) + node->key_size + node->value_size + node->surcharge + tree_bytes(right);
    return node;
}

void *tree_allocate(size_t size, struct bytes key, struct bytes value)
{
    CHECK(size >= sizeof(struct tree) && key.size <= UINT32_MAX && value.size <= UINT32_MAX);
    uint8_t *memory = must_alloc(size + key.size + value.size);
    memset(memory, 0, size);
    bytes_copy(memory + size, key);
    bytes_copy(memory + size + key.size, value);
    struct tree *node = (struct tree *)(void *)(memory + size) - 1;
    node->key_size = (uint32_t)key.size;
    node->value_size = (uint32_t)value.size;
    attach(NULL, node, NULL);
    return memory;
}

static uint64_t weight(const struct tree *root)
{
    return (uint64_t)tree_count(root) + 1;
}

static bool outweighs(const struct tree *heavy, const struct tree *light)
{
    return heavy && weight(heavy) > DELTA * weight(light);
}

/* As attach(), for sides that are at most one step out of balance. */
static struct tree *balance(struct tree *left, struct tree *node, struct tree *right)
{
    if (outweighs(right, left)) {
        struct tree *inner = right->left, *outer = right->right;
        if (weight(inner) < GAMMA * weight(outer))
            return attach(attach(left, node, inner), right, outer);
        return attach(attach(left, node, inner->left), inner, attach(inner->right, right, outer));
    }
    if (outweighs(left, right)) {
        struct tree *inner = left->right, *outer = left->left;
        if (weight(inner) < GAMMA * weight(outer))
            return attach(outer, left, attach(inner, node, right));
        return attach(attach(outer, left, inner->left), inner, attach(inner->right, node, right));
    }
    return attach(left, node, right);
}

/* As attach(), for sides of any sizes. */
static struct tree *join(struct tree *left, struct tree *node, struct tree *right)
{
    if (outweighs(right, left))
        return balance(join(left, node, right->left), right, right->right);
    if (outweighs(left, right))
        return balance(left->left, left, join(left->right, node, right));
    return attach(left, node, right);
}

static struct tree *without_first(struct tree *root, struct tree **first)
{
    if (root->left)
        return balance(without_first(root->left, first), root, root->right);
    *first = root;
    return root->right;
}

static struct tree *concatenate(struct tree *left, struct tree *right)
{
    if (!right)
        return left;
    struct tree *first;
    right = without_first(right, &first);
    return join(left, first, right);
}

struct halves {
    struct tree *less, *rest;
};

static struct halves split(struct tree *root, struct bytes key)
{
    if (!root)
        return (struct halves){0};
    if (bytes_compare(key, tree_key(root)) <= 0) {
        const struct halves left = split(root->left, key);
        return (struct halves){left.less, join(left.rest, root, root->right)};
    }
    const struct halves right = split(root->right, key);
    return (struct halves){join(root->left, root, right.less), right.rest};
}

struct tree *tree_find(struct tree *root, struct bytes key)
{
    while (root) {
        const int order = bytes_compare(key, tree_key(root));
        if (order == 0)
            break;
        root = order < 0 ? root->left : root->right;
    }
    return root;
}

uint32_t tree_rank(const struct tree *root, struct bytes key)
{
    uint32_t rank = 0;
    while (root) {
        if (bytes_compare(key, tree_key(root)) <= 0) {
            root = root->left;
        } else {
            rank += tree_count(root->left) + 1;
            root = root->right;
        }
    }
    return rank;
}

struct tree *tree_insert(struct tree **root, struct tree *node)
{
    struct tree *top = *root;
    if (!top) {
        *root = attach(NULL, node, NULL);
        return NULL;
    }
    const int order = bytes_compare(tree_key(node), tree_key(top));
    if (order == 0) {
        *root = attach(top->left, node, top->right);
        return attach(NULL, top, NULL);
    }
    struct tree *replaced = tree_insert(order < 0 ? &top->left : &top->right, node);
    *root = balance(top->left, top, top->right);
    return replaced;
}

struct tree *tree_remove(struct tree **root, struct bytes key)
{
    struct tree *top = *root;
    if (!top)
        return NULL;
    const int order = bytes_compare(key, tree_key(top));
    if (order == 0) {
        *root = concatenate(top->left, top->right);
        return attach(NULL, top, NULL);
    }
    struct tree *removed = tree_remove(order < 0 ? &top->left : &top->right, key);
    *root = balance(top->left, top, top->right);
    return removed;
}

struct tree *tree_cut(struct tree **root, struct bytes from, struct bytes to)
{
    const struct halves low = split(*root, from);
    const struct halves high = to.size ? split(low.rest, to) : (struct halves){.less = low.rest};
    *root = concatenate(low.less, high.rest);
    return high.less;
}

struct tree *tree_dismantle(struct tree **root)
{
    struct tree *top = *root;
    if (!top)
        return NULL;
    while (top->left) {
        struct tree *left = top->left;
        top->left = left->right;
        left->right = top;
        top = left;
    }
    *root = top->right;
    return top;
}

static struct tree *descend(struct tree_cursor *cursor, struct tree *node, struct bytes from)
{
    while (node) {
        if (bytes_compare(tree_key(node), from) < 0) {
            node = node->right;
        } else {
            CHECK(cursor->depth < TREE_HEIGHT_MAX);
            cursor->path[cursor->depth++] = node;
            node = node->left;
        }
    }
    return cursor->depth ? cursor->path[cursor->depth - 1] : NULL;
}

struct tree *tree_seek(struct tree_cursor *cursor, struct tree *root, struct bytes from)
{
    cursor->depth = 0;
    return descend(cursor, root, from);
}

struct tree *tree_next(struct tree_cursor *cursor)
{
    CHECK(cursor->depth > 0);
    return descend(cursor, cursor->path[--cursor->depth]->right, (struct bytes){0});
}
