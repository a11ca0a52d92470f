/* Ropes and the shared memory that they hold. */
#include "engine/base/rope.h"

#include "engine/base/checksum.h"
#include "engine/base/random.h"
#include "tests/engine/rig.h"

static void assert_rope_has_pattern(const struct rope *rope, size_t size, struct random *random)
{
    assert_int_equal(rope_size(rope), size);
    const size_t skip = random_between(random, 0, size);
    struct iovec pieces[3];
    size_t at = skip;
    for (size_t count; (count = rope_pieces(rope, at, pieces, COUNT_OF(pieces)));) {
        for (size_t i = 0; i < count; at += pieces[i++].iov_len)
            assert_pattern(bytes_of(pieces[i].iov_base, pieces[i].iov_len), at);
    }
    assert_int_equal(at, size);

    struct buffer plain = {0};
    put_pattern(&plain, skip, size - skip);
    assert_int_equal(checksum_rope(rope, skip), checksum_bytes(buffer_bytes(&plain)));
    buffer_free(&plain);
}

static size_t add_pieces(struct rope *rope, size_t from, struct random *random)
{
    for (uint64_t count = random_below(random, 5); count > 0; count--) {
        const size_t size = random_below(random, 2 * (uint64_t)SHARED_BYTES_MIN);
        if (random_below(random, 2))
            put_shared_pattern(rope, from, size);
        else
            put_pattern(&rope->own, from, size);
        from += size;
    }
    return from;
}

static void a_rope_reads_like_one_buffer_whatever_is_done_to_it(void **state)
{
    struct random random = {1};
    for (int round = 0; round < 200; round++) {
        struct rope rope = {0}, other = {0};
        size_t size = add_pieces(&other, add_pieces(&rope, 0, &random), &random);
        rope_move(&rope, &other);
        assert_int_equal(rope_size(&other), 0);
        assert_rope_has_pattern(&rope, size, &random);

        const size_t mark = rope.own.size;
        put_u8(&rope.own, 0);
        add_pieces(&rope, 0, &random);
        rope_cut(&rope, mark);
        size = add_pieces(&rope, size, &random);
        assert_rope_has_pattern(&rope, size, &random);

        assert_int_equal(rope_flatten(&rope)->size, size);
        assert_rope_has_pattern(&rope, size, &random);
        rope_free(&rope);
    }
}

static void only_a_large_part_of_shared_memory_is_held(void **state)
{
    static const uint8_t elsewhere[256 * KIB];
    struct shared *large = shared_adopt(must_calloc(1, MIB), MIB);
    struct shared *small = shared_adopt(must_calloc(1, KIB), KIB);
    struct rope rope = {0};
    rope_put(&rope, bytes_of(large->data, MIB / 4 - 1), large);
    rope_put(&rope, bytes_of(elsewhere, sizeof elsewhere), large);
    rope_put(&rope, bytes_of(elsewhere, sizeof elsewhere), NULL);
    rope_put(&rope, bytes_of(small->data, KIB), small);
    assert_true(rope.run_count == 0 && large->holders == 1 && small->holders == 1);

    rope_put(&rope, bytes_of(large->data, MIB / 4), large);
    assert_true(rope.run_bytes == MIB / 4 && large->holders == 2);
    rope_reset(&rope, 0);
    assert_true(rope_size(&rope) == 0 && large->holders == 1);
    rope_free(&rope);
    shared_release(large);
    shared_release(small);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_rope_reads_like_one_buffer_whatever_is_done_to_it),
        cmocka_unit_test(only_a_large_part_of_shared_memory_is_held),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
