/* The stack of objects that a member keeps for reuse. */
#include "runtime/member/object_pool.h"
#include "tests/unit.h"

static size_t destroyed;

static void destroy(void *object)
{
    destroyed++;
    free(object);
}

static int *take(struct object_pool *pool)
{
    return object_pool_take(pool, sizeof(int));
}

static void the_latest_comes_back_first_and_as_it_was_given(void **state)
{
    struct object_pool pool = {0};
    int *first = take(&pool), *second = take(&pool);
    *first = 1;
    *second = 2;
    object_pool_give(&pool, first, destroy);
    object_pool_give(&pool, second, destroy);
    for (int expected = 2; expected >= 0; expected--) { /* The last is new. */
        int *object = take(&pool);
        assert_int_equal(*object, expected);
        free(object);
    }
    object_pool_free(&pool, destroy);
}

static void a_burst_leaves_a_bounded_number_behind(void **state)
{
    enum { EXTRA = 3 };
    struct object_pool pool = {0};
    for (int round = 0; round < 2; round++) {
        destroyed = 0;
        for (int i = 0; i < POOLED_OBJECTS_MAX + EXTRA; i++)
            object_pool_give(&pool, NEW(int), destroy);
        assert_int_equal(destroyed, EXTRA);
        object_pool_free(&pool, destroy);
        assert_int_equal(destroyed, POOLED_OBJECTS_MAX + EXTRA);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_latest_comes_back_first_and_as_it_was_given),
        cmocka_unit_test(a_burst_leaves_a_bounded_number_behind),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
