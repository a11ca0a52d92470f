/* The stack of objects that a member keeps for reuse. */
#include "runtime/member/spares.h"
#include "tests/unit.h"

static size_t destroyed;

static void destroy(void *object)
{
    destroyed++;
    free(object);
}

static int *take(struct spares *spares)
{
    return spares_take(spares, sizeof(int));
}

static void the_latest_comes_back_first_and_as_it_was_given(void **state)
{
    struct spares spares = {0};
    int *first = take(&spares), *second = take(&spares);
    *first = 1;
    *second = 2;
    spares_give(&spares, first, destroy);
    spares_give(&spares, second, destroy);
    for (int expected = 2; expected >= 0; expected--) { /* The last is new. */
        int *object = take(&spares);
        assert_int_equal(*object, expected);
        free(object);
    }
    spares_free(&spares, destroy);
}

static void a_burst_leaves_a_bounded_number_behind(void **state)
{
    enum { EXTRA = 3 };
    struct spares spares = {0};
    for (int round = 0; round < 2; round++) {
        destroyed = 0;
        for (int i = 0; i < SPARE_OBJECTS_MAX + EXTRA; i++)
            spares_give(&spares, NEW(int), destroy);
        assert_int_equal(destroyed, EXTRA);
        spares_free(&spares, destroy);
        assert_int_equal(destroyed, SPARE_OBJECTS_MAX + EXTRA);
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
