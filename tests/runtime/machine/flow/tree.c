/* The ordered map, against an array of flags. */
#include "engine/base/tree.h"

#include <stdlib.h>

#include "engine/base/random.h"
#include "tests/runtime/machine/flow/script.h"

enum { KEYS = 2000 };

static struct bytes key_of(uint16_t *storage, uint64_t number)
{
    *storage = htobe16((uint16_t)number);
    return bytes_of(storage, sizeof *storage);
}

static void check_balance(const struct tree *root)
{
    if (!root)
        return;
    const uint32_t left = tree_count(root->left) + 1, right = tree_count(root->right) + 1;
    CHECK(left <= 3 * right && right <= 3 * left && root->count == left + right - 1);
    CHECK(root->bytes == (uint64_t)root->count * 3);
    check_balance(root->left);
    check_balance(root->right);
}

static uint32_t free_tree(struct tree *root)
{
    check_balance(root);
    uint32_t count = 0;
    for (; root; count++)
        free(tree_dismantle(&root));
    return count;
}

static void check_contents(struct tree *root, const bool *present, uint64_t from)
{
    uint16_t storage;
    uint32_t rank = 0;
    for (uint64_t number = 0; number < from; number++)
        rank += present[number];
    assert_int_equal(tree_rank(root, key_of(&storage, from)), rank);
    assert_int_equal(tree_find(root, key_of(&storage, from)) != NULL, present[from]);

    struct tree_cursor cursor;
    const struct tree *node = tree_seek(&cursor, root, key_of(&storage, from));
    for (uint64_t number = from; number < KEYS; number++) {
        if (!present[number])
            continue;
        CHECK(node && bytes_equal(tree_key(node), key_of(&storage, number)));
        node = tree_next(&cursor);
    }
    assert_null(node);
}

static void it_stays_ordered_and_balanced(void **state)
{
    struct random random = {1};
    struct tree *root = NULL;
    bool present[KEYS] = {0};
    for (unsigned round = 0; round < 100000; round++) {
        uint16_t from, to;
        const uint64_t number = round / KEYS % 2 ? round % KEYS : random_below(&random, KEYS);
        const struct bytes key = key_of(&from, number);
        const uint64_t action = random_below(&random, 200);
        if (action < 160) {
            struct tree *node = NEW_NAMED(struct tree, key, BYTES("v"));
            assert_int_equal(free_tree(tree_insert(&root, node)), present[number]);
            present[number] = true;
        } else if (action < 199) {
            assert_int_equal(free_tree(tree_remove(&root, key)), present[number]);
            present[number] = false;
        } else {
            const uint64_t end = random_below(&random, KEYS);
            uint32_t count = 0;
            for (uint64_t i = number; i < end; present[i++] = false)
                count += present[i];
            assert_int_equal(free_tree(tree_cut(&root, key, key_of(&to, end))), count);
            check_balance(root);
            check_contents(root, present, random_below(&random, KEYS));
        }
    }
    free_tree(root);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(it_stays_ordered_and_balanced)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
