/* What members see of a loss that replicated mode allows. */
#include "tests/log/service/town.h"

static unsigned joins_in_epoch_1[OFFICES_MAX];

static void count_joins(void *context, const struct record *record, bool effective)
{
    const struct office *office = context;
    if (record->kind == RECORD_JOIN && effective && service_epoch(office->service) == 1)
        joins_in_epoch_1[office->id - 1]++;
}

static uint64_t last_position(const struct office *office)
{
    struct replica_status status;
    replica_status(service_replica(office->service), &status);
    return status.last;
}

/* Leaves the first office with a join that it cannot commit. */
static struct citizen *strand_a_join(struct town *town)
{
    struct office *first = &town->offices[0];
    assert_ptr_equal(town_leader(town), first);
    const uint64_t last = last_position(first);
    struct citizen *citizen = citizen_open(town, (struct session_options){0});
    for (size_t i = 1; i < town->founders; i++) {
        network_partition(first->computer, town->offices[i].computer);
        network_partition(citizen->computer, town->offices[i].computer);
    }
    AWAIT(town, last_position(first) > last);
    return citizen;
}

static void black_out(struct town *town)
{
    for (size_t i = 0; i < town->founders; i++) {
        computer_cut_power(town->offices[i].computer, i == 0 ? LOSE_NONE : LOSE_ALL);
        office_kill(&town->offices[i]);
    }
    network_heal(town->world);
    for (size_t i = 0; i < town->founders; i++)
        office_start(&town->offices[i]);
}

/* A new leader cannot tell which end of its log was never committed, so all of it commits, ahead of
 * the recovery record. Its join then takes an epoch that the lost records had used. */
static void l3_epoch_that_an_old_tail_repeats_is_given_to_no_process(void **state)
{
    struct town *town = *state;
    town->options.replica.durability = DURABILITY_REPLICATED;
    town->handler.observe = count_joins;
    town_start(town, 3);
    struct citizen *stranded = strand_a_join(town);

    AWAIT(town, town_leader(town) && town_leader(town)->id != 1);
    const struct session_options near = {.cluster = town_leader(town)->address};
    struct citizen *lost = citizen_open(town, near);
    AWAIT(town, lost->member == 1);
    assert_int_equal(joins_in_epoch_1[0], 0);
    black_out(town);

    AWAIT(town, stranded->member && lost->ended);
    assert_int_equal(joins_in_epoch_1[0], 1);
    assert_int_equal(lost->end.code, -ESTALE);
    assert_true(stranded->member > 1 << 22);
    town_await_agreement(town);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        UNSTARTED_TEST(l3_epoch_that_an_old_tail_repeats_is_given_to_no_process),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
