/* The quick campaign. `tools/soak sim` runs the long one. */
#include "tests/unit.h"

#include "tests/sim/campaign/trial.h"

enum { QUICK_SEEDS = 100, SEEDS_MAX = 600, REPLAYED_SEEDS = 8 };

static uint64_t run(unsigned seed, struct tally *tally)
{
    uint64_t digest;
    struct error verdict;
    if (trial_run(seed, tally, &digest, &verdict) < 0)
        fail_msg("%s\nReplay it with: KEEL_TRACE=1 tests/sim/keel-sim %u", verdict.message, seed);
    return digest;
}

/* Null if the trials have been through everything. */
static const char *first_unreached(const struct tally *tally)
{
    for (int fault = 0; fault < FAULT_KINDS; fault++)
        if (!tally->faults[fault])
            return fault_name((enum fault)fault);
#define CHECK_REACHED(group, name, words)                                                          \
    if (!tally->name)                                                                              \
        return words;
    TALLIES(CHECK_REACHED)
#undef CHECK_REACHED
    return NULL;
}

/* A campaign that has stopped reaching something passes too easily. */
static void the_quick_seeds_keep_every_rule_and_reach_everything(void **state)
{
    struct tally tally = {0};
    for (unsigned seed = 1; seed <= QUICK_SEEDS || first_unreached(&tally); seed++) {
        if (seed > SEEDS_MAX)
            fail_msg("no trial had this: %s", first_unreached(&tally));
        run(seed, &tally);
    }
}

static void a_seed_replays_the_same_run(void **state)
{
    uint64_t previous = 0;
    for (unsigned seed = 1; seed <= REPLAYED_SEEDS; seed++) {
        struct tally first = {0}, second = {0};
        const uint64_t digest = run(seed, &first);
        assert_int_equal(run(seed, &second), digest);
        assert_memory_equal(&first, &second, sizeof first);
        assert_int_not_equal(digest, previous);
        previous = digest;
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_quick_seeds_keep_every_rule_and_reach_everything),
        cmocka_unit_test(a_seed_replays_the_same_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
