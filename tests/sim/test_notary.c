/* The notary, given histories that break one rule each. */
#include "tests/unit.h"

#include <errno.h>
#include <string.h>

#include "tests/sim/checker/notary.h"

enum { HOLDER = 7, SUCCESSOR = 8, TIMEOUT = 100 };

#define DECIDED(outcome)                                                                           \
    {                                                                                              \
        DEED_DECIDED, .holder = HOLDER, .commit = (outcome)                                        \
    }
#define MARKED(outcome)                                                                            \
    {                                                                                              \
        DEED_MARKED, .offset = 2, .commit = (outcome)                                              \
    }
#define READ(from, number)                                                                         \
    {                                                                                              \
        DEED_READ, .offset = (from), .end = (number), .event = (number)                            \
    }

/* Event 1 is in an open transaction with an offset, and event 2 follows it outside any. */
static const struct deed opening[] = {
    {DEED_GRANTED, .holder = HOLDER, .timeout = TIMEOUT},
    {DEED_ENLISTED, .holder = HOLDER},
    {DEED_WRITTEN, .holder = HOLDER, .batch = 1, .event = 1, .count = 1},
    {DEED_STAGED, .holder = HOLDER, .value = 5},
    {DEED_WRITTEN, .offset = 1, .event = 2, .count = 1},
};

/* The verdict is on the last deed, or else on the end. Null: there is none. */
static const struct {
    const char *verdict;
    struct deed deeds[5];
} histories[] = {
    {NULL, {DECIDED(true), MARKED(true), READ(0, 1), {DEED_SHOWN, .offset = 3, .value = 5}}},
    {NULL, {{DEED_MARKED, .steady = TIMEOUT, .offset = 2}, READ(0, 2)}},
    {"T1: the marker", {{DEED_MARKED, .steady = TIMEOUT - 1, .offset = 2}}},
    {"T1: the marker", {DECIDED(false), MARKED(true)}},
    {"T1: the marker", {DECIDED(true), MARKED(true), MARKED(true)}},
    {"T1: id 0 was told", {DECIDED(false), DECIDED(true)}},
    {"T1: event 3", {{DEED_WRITTEN, .holder = HOLDER, .partition = 1, .event = 3, .count = 1}}},
    {"T1: event 3 was given", {{DEED_WRITTEN, .batch = 2, .event = 3, .count = 1}}},
    {NULL,
     {{DEED_WRITTEN, .batch = 1, .event = 3, .count = 1}, DECIDED(true), MARKED(true), READ(0, 1)}},
    {"T1: the group", {DECIDED(false), {DEED_SHOWN, .value = 5}}},
    {"T2: partition 0 is stable", {{DEED_SHOWN, .offset = 2}}},
    {"T2: event 1 shows", {DECIDED(false), MARKED(false), {DEED_HANDLED, .event = 1}}},
    {"T2: event 2 shows ahead", {READ(1, 2)}},
    {"T2: a reader", {DECIDED(true), MARKED(true), READ(0, 2)}},
    {"T2: the subscriber never", {DECIDED(true), MARKED(true), {.kind = DEED_SUBSCRIBED}}},
    {"T3: a producer", {{.kind = DEED_RECOVERED}, DECIDED(false)}},
    {"T3: id 0 was granted before", {{DEED_GRANTED, .holder = SUCCESSOR}}},
    {"T3: id 0 was granted an epoch", {{DEED_GRANTED, .holder = HOLDER}}},
    {"T4", {DECIDED(true)}},
};

static void each_history_gets_its_verdict(void **state)
{
    for (size_t i = 0; i < COUNT_OF(histories); i++) {
        struct notary *notary = notary_open();
        struct error verdict = {0};
        for (size_t k = 0; k < COUNT_OF(opening); k++)
            assert_int_equal(notary_hear(notary, &opening[k], &verdict), 0);
        int status = 0;
        for (const struct deed *deed = histories[i].deeds; deed->kind; deed++) {
            assert_int_equal(status, 0);
            status = notary_hear(notary, deed, &verdict);
        }
        status = status ? status : notary_finished(notary, &verdict);
        notary_close(notary);
        const char *expected = histories[i].verdict;
        assert_int_equal(status, expected ? -EPROTO : 0);
        if (expected && strncmp(verdict.message, expected, strlen(expected)) != 0)
            fail_msg("history %zu: %s", i, verdict.message);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_history_gets_its_verdict)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
