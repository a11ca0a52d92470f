#include "tests/sim/examiner_histories.h"

#include "tests/sim/checker/examiner.h"
#include "tests/unit.h"

/* A piece of evidence has its place in the history, from 1, as its position. A job's step has the
 * job's number. */
#define THAT(what, ...)                                                                            \
    {                                                                                              \
        .kind = EVIDENCE_##what, __VA_ARGS__                                                       \
    }
#define BY(who, what, ...) THAT(what, .run = (who), __VA_ARGS__)
#define TELL(number) THAT(REQUESTED, .job = (number))
#define CALL(number) THAT(REQUESTED, .job = (number), .call = true)
#define START(who, number, ...) BY(who, STARTED, .job = (number), .step = (number), __VA_ARGS__)
#define END(who, how) BY(who, ENDED, .ending = ENDING_##how, .value = (who)), BY(who, COMMITTED)
#define RUN(who, number, how) START(who, number), END(who, how)
#define STAGE(who, number) BY(who, STAGED, .value = (number))
#define READ(who, number) BY(who, READ, .value = (number))
#define INSPECT(number) THAT(INSPECTED, .value = (number), .since = UINT64_MAX)
#define NEST(who) BY(who, CALLED, .job = 2, .account = 1)
#define RECALL(who, result, key) BY(who, RECALLED, .value = (result), .token = (key))

#define BEGUN CALL(1), START(1, 1)
#define NESTED_AND_RETRIED BEGUN, NEST(1), RUN(2, 2, RESULT), START(3, 1), NEST(3)
#define REMEMBERED_AND_RETRIED BEGUN, RECALL(1, 0, 7), BY(1, REMEMBERED), START(2, 1)
#define REENTERED BEGUN, STAGE(1, 5), BY(1, CALLED, .job = 2, .reenters = true), START(2, 2)
#define FAILED_THRICE TELL(1), RUN(1, 1, FAILURE), RUN(2, 1, FAILURE), RUN(3, 1, FAILURE)
#define PIPELINED CALL(1), CALL(2), START(1, 1), STAGE(1, 5), START(2, 2, .ahead = true)

static const struct history {
    const char *name;
    const char *broken; /* By the last piece of evidence, or by the end. Null if no rule is. */
    struct evidence evidence[16];
} histories[] = {
    {"a commit", NULL, {BEGUN, STAGE(1, 5), READ(1, 5), END(1, RESULT), INSPECT(5)}},
    {"a change that is lost", "X1", {BEGUN, STAGE(1, 5), END(1, RESULT), INSPECT(0)}},
    {"a failure's change", "X1", {BEGUN, STAGE(1, 5), END(1, FAILURE), INSPECT(5)}},
    {"a read past a change", "X1", {BEGUN, STAGE(1, 5), READ(1, 0), END(1, RESULT)}},
    {"a count past a change", "X1", {BEGUN, STAGE(1, 5), BY(1, COUNTED), END(1, RESULT)}},
    {"a tell that is lost", "X1", {BEGUN, BY(1, SENT, .job = 2), END(1, RESULT)}},
    {"a failure's tell", "X1", {BEGUN, BY(1, SENT, .job = 2), END(1, FAILURE), RUN(2, 2, RESULT)}},
    {"two commits", "X1", {CALL(1), RUN(1, 1, RESULT), RUN(2, 1, RESULT)}},
    {"another run's result",
     "X1",
     {BEGUN, RUN(2, 1, RESULT), THAT(ANSWERED, .job = 1, .value = 1)}},
    {"a failure's instance",
     "X1",
     {BEGUN, END(1, FAILURE), CALL(2), START(2, 2, .value = 1), END(2, RESULT)}},

    {"a remembered call",
     NULL,
     {NESTED_AND_RETRIED, BY(3, HEARD, .job = 2, .value = 2), END(3, RESULT)}},
    {"an equal call", NULL, {NESTED_AND_RETRIED, NEST(3), RUN(4, 2, RESULT), END(3, RESULT)}},
    {"a remembered call that runs", "X2", {NESTED_AND_RETRIED, RUN(4, 2, RESULT)}},
    {"an equal call that gets the first one's result",
     "X2",
     {NESTED_AND_RETRIED, NEST(3), BY(3, HEARD, .job = 2, .ordinal = 1, .value = 2),
      END(3, RESULT)}},

    {"a remembered effect", NULL, {REMEMBERED_AND_RETRIED, RECALL(2, 1, 7), END(2, RESULT)}},
    {"a forgotten effect", "X3", {REMEMBERED_AND_RETRIED, RECALL(2, 0, 7), END(2, RESULT)}},
    {"a key that changes", "X3", {REMEMBERED_AND_RETRIED, RECALL(2, 1, 8)}},
    {"one key for two effects", "X3", {BEGUN, RECALL(1, 0, 7), START(2, 2), RECALL(2, 0, 7)}},

    {"a re-entering read", NULL, {REENTERED, READ(2, 5), END(2, RESULT), END(1, RESULT)}},
    {"a re-entering read of the old state", "X4", {REENTERED, READ(2, 0), END(2, RESULT)}},
    {"a re-entering write", "X4", {REENTERED, STAGE(2, 6), END(2, RESULT)}},

    {"a conflict", NULL, {BEGUN, READ(1, 0), THAT(WROTE, .value = 5), RUN(2, 1, RESULT)}},
    {"a conflict that commits", "X5", {BEGUN, THAT(WROTE, .value = 5), END(1, RESULT)}},
    {"a stale cache", "X5", {THAT(WROTE, .value = 5), BEGUN, READ(1, 0), END(1, RESULT)}},

    {"retries, and the failed list", NULL, {FAILED_THRICE, THAT(DROPPED, .job = 1)}},
    {"a call that asks for a retry", NULL, {CALL(1), RUN(1, 1, RETRY), RUN(2, 1, RESULT)}},
    {"a retry too many", "X6", {FAILED_THRICE, RUN(4, 1, RESULT)}},
    {"a failure that is not listed", "X6", {FAILED_THRICE}},
    {"a retry too few", "X6", {TELL(1), RUN(1, 1, FAILURE), THAT(DROPPED, .job = 1)}},
    {"a call that is retried", "X6", {CALL(1), RUN(1, 1, FAILURE), RUN(2, 1, RESULT)}},
    {"a terminal error that is retried", "X6", {TELL(1), RUN(1, 1, TERMINAL), RUN(2, 1, RESULT)}},
    {"a retry that loses its place",
     "X6",
     {TELL(1), TELL(2), RUN(1, 1, FAILURE), RUN(2, 2, RESULT)}},

    {"a pipeline", NULL, {PIPELINED, READ(2, 5), END(1, RESULT), END(2, RESULT)}},
    {"a result before its turn", "X7", {PIPELINED, END(2, RESULT)}},
    {"a read of what failed", "X7", {PIPELINED, READ(2, 5), END(1, FAILURE), END(2, RESULT)}},
};

/* Returns how many pieces it heard, the one that broke a rule included. */
static size_t hear(struct examiner *examiner, const struct evidence *list, struct error *verdict)
{
    size_t count = 0;
    for (int status = 0; status == 0 && list[count].kind;) {
        struct evidence evidence = list[count];
        evidence.position = ++count;
        status = examiner_hear(examiner, &evidence, verdict);
    }
    return count;
}

void the_examiner_names_the_broken_rule(void **state)
{
    for (const struct history *history = histories; history < histories + COUNT_OF(histories);
         history++) {
        struct examiner *examiner = examiner_open();
        struct error verdict = {0};
        const size_t heard = hear(examiner, history->evidence, &verdict);
        if (!verdict.code)
            examiner_finished(examiner, &verdict);
        examiner_close(examiner);
        const bool right =
            history->broken ? !strncmp(verdict.message, history->broken, 2) : !verdict.code;
        if (!right || history->evidence[heard].kind)
            fail_msg("%s: after %zu pieces, the verdict is \"%s\"", history->name, heard,
                     verdict.message);
    }
}

void a_commit_that_was_lost_is_owed_again(void **state)
{
    static const struct evidence lost[] = {BEGUN, STAGE(1, 5), END(1, RESULT), {0}};
    static const struct evidence again[] = {START(2, 1), READ(2, 0), END(2, RESULT), {0}};
    struct examiner *examiner = examiner_open();
    struct error verdict = {0};
    examiner_rewind(examiner, hear(examiner, lost, &verdict));
    assert_true(examiner_finished(examiner, NULL) < 0);
    hear(examiner, again, &verdict);
    assert_string_equal(verdict.message, "");
    assert_int_equal(examiner_finished(examiner, NULL), 0);
    examiner_close(examiner);
}
