#include "tests/unit.h"

#include "engine/base/quota.h"

struct client {
    struct quota_user user;
    struct quota_usage usage;
    bool cut;
};

static struct quota quota;
static struct client clients[4];

static struct quota_usage measure(const struct quota_user *user)
{
    return CONTAINER_OF(user, struct client, user)->usage;
}

static void cut_off(struct quota_user *user)
{
    CONTAINER_OF(user, struct client, user)->cut = true;
}

static int set_up(void **state)
{
    quota_init(&quota, 100);
    for (size_t i = 0; i < COUNT_OF(clients); i++) {
        clients[i] = (struct client){.user = {.measure = measure, .cut_off = cut_off}};
        quota_join(&quota, &clients[i].user);
    }
    return 0;
}

static void hold(size_t client, size_t input, size_t other)
{
    clients[client].usage = (struct quota_usage){input, other};
    quota_update(&quota, &clients[client].user);
}

static void the_heaviest_is_cut_off_and_not_the_latest(void **state)
{
    hold(0, 0, 60);
    hold(1, 0, 90);
    hold(2, 0, 30);
    assert_int_equal(quota.cuts, 0);
    hold(3, 0, 30);
    assert_true(clients[1].cut);
    assert_int_equal(quota.cuts, 1);
    assert_int_equal(quota.counted, 120);
}

static void one_message_may_exceed_the_limit(void **state)
{
    hold(0, 0, 1000);
    hold(1, 0, 10);
    assert_int_equal(quota.cuts, 0);
}

static void what_has_drained_does_not_count(void **state)
{
    for (size_t i = 0; i < COUNT_OF(clients); i++) {
        hold(i, 0, 90);
        clients[i].usage.other = 0;
    }
    assert_int_equal(quota.cuts, 0);
}

static void the_message_that_has_got_furthest_may_complete(void **state)
{
    hold(0, 200, 0);
    hold(1, 150, 0);
    assert_true(clients[1].cut && !clients[0].cut);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(the_heaviest_is_cut_off_and_not_the_latest, set_up),
        cmocka_unit_test_setup(one_message_may_exceed_the_limit, set_up),
        cmocka_unit_test_setup(what_has_drained_does_not_count, set_up),
        cmocka_unit_test_setup(the_message_that_has_got_furthest_may_complete, set_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
