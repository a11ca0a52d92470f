/* The tail's bound is on the memory that it holds, which can be more than its batches. */
#include "log/storage/write/tail.h"

#include "tests/unit.h"

static void a_batch_counts_for_all_the_memory_that_it_lies_in(void **state)
{
    enum { BATCH_BYTES = 64 << 10, MEMORY_BYTES = 4 * BATCH_BYTES, BATCHES = 8, KEPT = 2 };
    struct tail tail = {0};
    for (uint64_t position = 1; position <= BATCHES; position++) {
        struct shared *memory = shared_adopt(must_calloc(1, MEMORY_BYTES), MEMORY_BYTES);
        tail_append(&tail, &(struct batch){.first = position,
                                           .last = position,
                                           .bytes = bytes_of(memory->data, BATCH_BYTES),
                                           .memory = memory});
        assert_int_equal(memory->holders, 2);
        shared_release(memory);
    }
    tail_shrink(&tail, KEPT * MEMORY_BYTES + KIB, BATCHES);
    assert_int_equal(tail.count, KEPT);
    tail_free(&tail);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_batch_counts_for_all_the_memory_that_it_lies_in),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
