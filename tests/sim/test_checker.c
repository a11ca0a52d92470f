/* The checkers accept histories that keep the rules, and name the rule that others break. */
#include "tests/unit.h"

#include "tests/sim/checker/audit.h"
#include "tests/sim/checker/judge.h"
#include "tests/sim/examiner_histories.h"
#include "tests/sim/oracle_histories.h"

/* Members 1 to 3 have joined. A run's number is its call's times ten, plus its own digit. */
enum { A = 1, B = 2, C = 3 };

#define FACT(what, who, ...)                                                                       \
    {                                                                                              \
        .kind = FACT_##what, .member = (who), __VA_ARGS__                                          \
    }
#define CALL(who, number, target, caller)                                                          \
    FACT(CALLED, who, .call = (number), .actor = (target), .run = (caller))
#define STEP(who, number, target, index)                                                           \
    FACT(STARTED, who, .run = (number), .call = (number) / 10, .actor = (target), .step = (index), \
         .attempt = (number) % 10, .epoch = (who))
#define START(who, number, target) STEP(who, number, target, 0)
#define START_WITH(number, token)                                                                  \
    FACT(STARTED, 1, .run = (number), .call = (number) / 10, .actor = A, .attempt = 1,             \
         .epoch = (token))
#define RETURN(who, number) FACT(RETURNED, who, .run = (number))
#define TAIL(who, number, target) FACT(TAIL_CALLED, who, .run = (number), .actor = (target))
#define KEYED(who) FACT(CALLED, who, .call = 1, .actor = A, .keyed = true)
#define GONE(who) FACT(GONE, who, .call = 0)
#define ANSWER(who, number) FACT(ANSWERED, who, .call = (number) / 10, .run = (number))
#define WRITE(who, number)                                                                         \
    FACT(WRITING, who, .actor = A, .value = (number)),                                             \
        FACT(WROTE, who, .actor = A, .value = (number))
#define READ(who, number)                                                                          \
    FACT(READING, who, .actor = A, .read = 1), FACT(READ, who, .read = 1, .value = (number))

#define TELL FACT(TOLD, 3, .call = 1, .actor = A)
#define LACK(who) FACT(LACKED, who, .call = 1)
#define FAIL(who, number) FACT(RETURNED, who, .run = (number), .failed = true)
#define TAKE(how, number) FACT(how, 3, .call = 1, .actor = A, .failure = (number))

#define RUNNING CALL(3, 1, A, 0), START(1, 11, A)
#define NESTING RUNNING, CALL(1, 2, B, 11), START(2, 21, B)

static const struct history {
    const char *name;
    const char *broken; /* By the last fact, or by the end. Null if no rule is. */
    enum orphan_policy policy;
    struct fact facts[16];
    bool version_1;
} histories[] = {
    {"a retry", .facts = {RUNNING, GONE(1), START(2, 12, A), RETURN(2, 12), ANSWER(3, 12)}},
    {"a fenced member runs on",
     .facts = {CALL(3, 1, A, 0), GONE(1), START(2, 12, A), START(1, 11, A), RETURN(2, 12)}},
    {"a call back into the stack", .facts = {NESTING, CALL(2, 3, A, 21), START(1, 31, A),
                                             RETURN(1, 31), RETURN(2, 21), RETURN(1, 11)}},
    {"a cancelled orphan", .policy = ORPHANS_CANCELLED,
     .facts = {RUNNING, CALL(1, 2, B, 11), GONE(1), START(2, 12, A), RETURN(2, 12)}},
    {"a preempted orphan's call", .policy = ORPHANS_PREEMPTED,
     .facts = {NESTING, CALL(2, 3, C, 21), GONE(1), FACT(WITHDRAWN, 2, .call = 3), RETURN(2, 21),
               START(2, 12, A), RETURN(2, 12)}},
    {"a reminder that fires late", .facts = {FACT(REMINDED, 3, .call = 2, .actor = A), RUNNING,
                                             RETURN(1, 11), START(1, 21, A), RETURN(1, 21)}},

    {"a reminder that never fires", "G1", .facts = {FACT(REMINDED, 3, .call = 1, .actor = A)}},
    {"a repeat runs", "G2",
     .facts = {KEYED(3), START(1, 11, A), RETURN(1, 11), ANSWER(3, 11), KEYED(2), ANSWER(2, 11),
               START(1, 12, A)}},
    {"no retry", "G1", .facts = {RUNNING, GONE(1)}},
    {"a call given up", "G1", .facts = {CALL(3, 1, A, 0), FACT(WITHDRAWN, 3, .call = 1)}},
    {"a tell acknowledged early", "G1", .facts = {FACT(TELL_DONE, 3, .call = 1)}},
    {"cancelling reaches too deep", "G1", ORPHANS_CANCELLED,
     .facts = {NESTING, CALL(2, 3, C, 21), GONE(1), FACT(WITHDRAWN, 2, .call = 3)}},
    {"a resend applied", "G2", .facts = {CALL(3, 1, A, 0), CALL(3, 1, A, 0)}},
    {"a run after the result", "G2", .facts = {RUNNING, RETURN(1, 11), GONE(1), START(2, 12, A)}},
    {"the result of a failed run", "G2",
     .facts = {RUNNING, GONE(1), START(2, 12, A), RETURN(2, 12), ANSWER(3, 11)}},
    {"two answers", "G2", .facts = {RUNNING, RETURN(1, 11), ANSWER(3, 11), ANSWER(3, 11)}},
    {"a retry before the eviction", "G3", .facts = {RUNNING, START(2, 12, A)}},
    {"a retry during a nested call", "G4", .facts = {NESTING, GONE(1), START(2, 12, A)}},
    {"a retry before a queued nested call", "G4",
     .facts = {RUNNING, CALL(1, 2, B, 11), GONE(1), START(2, 12, A)}},
    {"a retry during a call nested in a failed one", "G4", ORPHANS_PREEMPTED,
     .facts = {NESTING, CALL(2, 3, C, 21), START(3, 31, C), GONE(1), GONE(2), START(3, 12, A)}},
    {"a cancelled call starts", "G4", ORPHANS_CANCELLED,
     .facts = {RUNNING, CALL(1, 2, B, 11), GONE(1), START(2, 12, A), START(2, 21, B)}},
    {"two calls at once", "G5", .facts = {RUNNING, CALL(3, 2, A, 0), START(1, 21, A)}},
    {"overtaking", "G5", .facts = {CALL(3, 1, A, 0), CALL(3, 2, A, 0), START(1, 21, A)}},
    {"a lock lost with its host", "G5",
     .facts = {RUNNING, CALL(3, 2, A, 0), GONE(1), START(2, 21, A)}},
    {"a tell reenters", "G5",
     .facts = {RUNNING, FACT(TOLD, 1, .call = 2, .actor = A), START(1, 21, A)}},
    {"siblings at once", "G5", .facts = {NESTING, CALL(1, 3, B, 11), START(2, 31, B)}},
    {"a lock passed on too soon", "G5",
     .facts = {RUNNING, CALL(1, 2, A, 11), START(1, 21, A), RETURN(1, 11), CALL(3, 3, A, 0),
               START(1, 31, A)}},
    {"an actor in two places", "G5", .facts = {RUNNING, CALL(1, 2, A, 11), START(2, 21, A)}},
    {"a call between two steps", "G6",
     .facts = {RUNNING, CALL(3, 2, A, 0), TAIL(1, 11, A), START(1, 21, A)}},
    {"a step again after its tail call", "G6",
     .facts = {RUNNING, TAIL(1, 11, B), GONE(1), START(2, 12, A)}},
    {"a fenced result", "G7", .facts = {RUNNING, GONE(1), RETURN(1, 11)}},
    {"a call from nowhere", "G7", .facts = {START(1, 11, A)}},
    {"a fenced write", "G7",
     .facts = {FACT(WRITING, 1, .actor = A, .value = 1), GONE(1), READ(2, 1)}},
    {"a token that changes within a stack", "G7",
     .facts = {RUNNING, CALL(1, 2, A, 11), START_WITH(21, 2)}},
    {"a token that falls within a stack", "G7",
     .facts = {CALL(3, 1, A, 0), START_WITH(11, 2), CALL(1, 2, A, 11), RETURN(1, 11),
               START_WITH(21, 1)}},
    {"a token that falls within a stack of version 1", .version_1 = true,
     .facts = {CALL(3, 1, A, 0), START_WITH(11, 2), CALL(1, 2, A, 11), START_WITH(21, 1),
               RETURN(1, 21), RETURN(1, 11)}},
    {"a token that falls between two stacks of version 1", "G7", .version_1 = true,
     .facts = {CALL(3, 1, A, 0), START_WITH(11, 2), CALL(1, 2, A, 11), START_WITH(21, 1),
               RETURN(1, 21), RETURN(1, 11), CALL(3, 3, A, 0), START_WITH(31, 1)}},
    {"a misspelt call", .facts = {CALL(3, 1, A, 0), LACK(1), FACT(WITHDRAWN, 3, .call = 1)}},
    {"an interruption",
     .facts = {RUNNING, FACT(INTERRUPTED, 1, .run = 11), START(2, 12, A), FAIL(2, 12)}},
    {"a failed tell run again",
     .facts = {TELL, START(1, 11, A), FAIL(1, 11), TAKE(REISSUED, 1), TAKE(DISCARDED, 1),
               START(1, 12, A), FAIL(1, 12), TAKE(DISCARDED, 2)}},
    {"a tell lost with its method", "G1", .facts = {TELL, LACK(1)}},
    {"a tell failed by its host", "hosts", .facts = {TELL, LACK(1), TAKE(DISCARDED, 1)}},
    {"a retry failed by its host", "G1",
     .facts = {RUNNING, GONE(1), LACK(2), FACT(WITHDRAWN, 3, .call = 1)}},
    {"a failed tell lost", "failed list", .facts = {TELL, START(1, 11, A), FAIL(1, 11)}},
    {"an orphan's failure lost", "failed list", .facts = {RUNNING, GONE(3), FAIL(1, 11)}},
    {"a failure both heard and listed", "failed list",
     .facts = {RUNNING, FAIL(1, 11), TAKE(REISSUED, 1)}},
    {"a success listed", "failed list",
     .facts = {TELL, START(1, 11, A), RETURN(1, 11), TAKE(REISSUED, 1)}},
    {"a dropped failure runs", "G2",
     .facts = {TELL, START(1, 11, A), FAIL(1, 11), TAKE(DISCARDED, 1), START(1, 12, A)}},
    {"a stale read", "state", .facts = {WRITE(1, 1), WRITE(1, 2), READ(2, 1)}},
    {"an own write unseen, and then refused", NULL,
     .facts = {WRITE(1, 1), FACT(WRITING, 1, .actor = A, .value = 2), READ(1, 1),
               FACT(REFUSED, 1, .value = 2)}},
    {"an own write unseen, and then applied", "state",
     .facts = {WRITE(1, 1), FACT(WRITING, 1, .actor = A, .value = 2), READ(1, 1),
               FACT(WROTE, 1, .actor = A, .value = 2)}},
    {"an own write unseen", "state",
     .facts = {WRITE(1, 1), FACT(WRITING, 1, .actor = A, .value = 2), READ(1, 1)}},
};

static void assert_broken(const char *name, const struct error *verdict, const char *rule)
{
    if (rule ? strncmp(verdict->message, rule, strlen(rule)) != 0 : verdict->code != 0)
        fail_msg("%s: expected %s, got \"%s\"", name, rule ? rule : "no breach", verdict->message);
}

static struct judge *open_with_members(enum orphan_policy policy)
{
    struct judge *judge = judge_open(policy);
    for (uint64_t member = 1; member <= 3; member++)
        judge_hear(judge, &(struct fact){.kind = FACT_JOINED, .member = member}, NULL);
    return judge;
}

static void the_judge_names_the_broken_rule(void **state)
{
    for (const struct history *h = histories; h < histories + COUNT_OF(histories); h++) {
        struct judge *judge = open_with_members(h->policy);
        if (!h->version_1)
            judge_upgrade(judge, 1);
        struct error verdict = {0};
        for (const struct fact *fact = h->facts; fact->member; fact++) {
            assert_broken(h->name, &verdict, NULL);
            struct fact placed = *fact;
            placed.position = 1;
            judge_hear(judge, &placed, &verdict);
        }
        if (!verdict.code)
            judge_finished(judge, &verdict);
        assert_broken(h->name, &verdict, h->broken);
        judge_close(judge);
    }
}

static void a_rewind_reopens_what_was_lost(void **state)
{
    struct judge *judge = open_with_members(ORPHANS_AWAITED);
    const struct fact facts[] = {RUNNING, FACT(RETURNED, 1, .run = 11, .position = 9)};
    for (size_t i = 0; i < COUNT_OF(facts); i++)
        assert_int_equal(judge_hear(judge, &facts[i], NULL), 0);
    assert_int_equal(judge_finished(judge, NULL), 0);
    judge_rewind(judge, 9);
    assert_true(judge_finished(judge, NULL) < 0);
    judge_close(judge);
}

/* ---- The audit ---- */

struct applying {
    uint64_t position;
    enum record_kind kind;
    uint64_t member, sequence; /* The second is also a version record's body. */
    bool effective;
};

#define JOIN                                                                                       \
    {                                                                                              \
        1, RECORD_JOIN, 5, 0, true                                                                 \
    }
#define DATA(position, sequence, effective)                                                        \
    {                                                                                              \
        position, RECORD_DATA, 5, sequence, effective                                              \
    }
#define OTHER(position, kind)                                                                      \
    {                                                                                              \
        position, RECORD_##kind, 0, 0, true                                                        \
    }

static const struct log_history {
    const char *name, *broken;
    bool lossy;
    struct applying steps[8];
} logs[] = {
    {"a resend and a gap are skipped",
     .steps = {JOIN, DATA(2, 1, true), DATA(3, 1, false), DATA(4, 3, false), DATA(2, 1, true)}},
    {"a reported loss", .lossy = true,
     .steps = {JOIN, DATA(2, 1, true), OTHER(2, TERM), OTHER(3, RECOVERY), DATA(4, 1, false)}},
    {"a founding that is repeated", .lossy = true,
     .steps = {OTHER(1, TERM), {2, RECORD_VERSION, 0, 2, true}, OTHER(1, TICK)}},
    {"a record changes", "log", .steps = {JOIN, DATA(2, 1, true), OTHER(2, TERM)}},
    {"replicas differ on an effect", "log", .steps = {JOIN, DATA(2, 1, true), DATA(2, 1, false)}},
    {"a position is skipped", "log", .steps = {JOIN, DATA(3, 1, true)}},
    {"a silent loss", "log", true, {JOIN, DATA(2, 1, true), OTHER(2, TERM), DATA(3, 1, true)}},
    {"a resend applies", "epochs", .steps = {JOIN, DATA(2, 1, true), DATA(3, 1, true)}},
    {"a gap applies", "epochs", .steps = {JOIN, DATA(2, 2, true)}},
    {"the next number is skipped", "epochs", .steps = {JOIN, DATA(2, 1, false)}},
    {"an epoch repeats", "epochs", .steps = {JOIN, {2, RECORD_JOIN, 5, 0, true}}},
    {"an old tail repeats an epoch before the recovery", .lossy = true,
     .steps = {OTHER(1, TERM),
               {2, RECORD_JOIN, 6, 0, true},
               {2, RECORD_JOIN, 5, 0, true},
               OTHER(3, RECOVERY)}},
    {"a lost epoch repeats after the recovery",
     "epochs",
     true,
     {OTHER(1, TERM),
      {2, RECORD_JOIN, 6, 0, true},
      {2, RECORD_JOIN, 5, 0, true},
      OTHER(3, RECOVERY),
      {4, RECORD_JOIN, 6, 0, true}}},
    {"the version falls", "versions", .steps = {JOIN, OTHER(2, VERSION)}},
    {"a fenced record applies", "G7",
     .steps = {JOIN, {2, RECORD_EVICT, 5, 0, true}, DATA(3, 1, true)}},
};

static void the_audit_names_the_broken_rule(void **state)
{
    for (const struct log_history *h = logs; h < logs + COUNT_OF(logs); h++) {
        struct audit *audit = audit_open();
        if (h->lossy)
            audit_allow_loss(audit);
        struct error verdict = {0};
        for (const struct applying *step = h->steps; step->position; step++) {
            assert_broken(h->name, &verdict, NULL);
            const struct record record = {
                .position = step->position,
                .kind = step->kind,
                .member = step->member,
                .sequence = step->sequence,
                .body = bytes_of(&step->sequence, step->kind == RECORD_VERSION)};
            audit_apply(audit, &record, step->effective, &verdict);
        }
        if (!verdict.code)
            audit_finished(audit, &verdict);
        assert_broken(h->name, &verdict, h->broken);
        audit_close(audit);
    }
}

static void a_term_has_one_leader(void **state)
{
    struct audit *audit = audit_open();
    assert_int_equal(audit_lead(audit, 1, 7, NULL), 0);
    assert_int_equal(audit_lead(audit, 2, 8, NULL), 0);
    assert_int_equal(audit_lead(audit, 1, 7, NULL), 0);
    assert_true(audit_lead(audit, 2, 7, NULL) < 0);
    audit_close(audit);
}

static void a_member_is_one_process(void **state)
{
    struct audit *audit = audit_open();
    assert_int_equal(audit_admit(audit, 2, NULL), 0);
    assert_int_equal(audit_admit(audit, 1, NULL), 0);
    assert_true(audit_admit(audit, 2, NULL) < 0);
    audit_close(audit);
}

static int apply_kind(struct audit *audit, uint64_t position, enum record_kind kind)
{
    return audit_apply(audit, &(struct record){.position = position, .kind = kind}, true, NULL);
}

static void a_restore_loses_only_what_follows_its_backup(void **state)
{
    struct audit *audit = audit_open();
    for (uint64_t position = 1; position <= 4; position++)
        apply_kind(audit, position, RECORD_TICK);
    audit_refound(audit, 2);
    assert_true(apply_kind(audit, 2, RECORD_TERM) < 0);
    assert_int_equal(apply_kind(audit, 3, RECORD_TERM), AUDIT_REWOUND);
    assert_true(apply_kind(audit, 3, RECORD_TICK) < 0);
    assert_true(audit_finished(audit, NULL) < 0);
    assert_int_equal(apply_kind(audit, 4, RECORD_RECOVERY), AUDIT_NEXT);
    assert_int_equal(audit_finished(audit, NULL), 0);
    audit_close(audit);
}

static void a_position_has_one_digest(void **state)
{
    struct audit *audit = audit_open();
    apply_kind(audit, 1, RECORD_TERM);
    apply_kind(audit, 2, RECORD_TICK);
    assert_int_equal(audit_digest(audit, 1, 0, NULL), 0);
    assert_int_equal(audit_digest(audit, 2, 8, NULL), 0);
    assert_int_equal(audit_digest(audit, 2, 8, NULL), 0);
    assert_true(audit_digest(audit, 1, 8, NULL) < 0);
    audit_close(audit);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_judge_names_the_broken_rule),
        cmocka_unit_test(a_rewind_reopens_what_was_lost),
        cmocka_unit_test(the_oracle_names_the_broken_rule),
        cmocka_unit_test(offsets_that_were_lost_are_not_used_again),
        cmocka_unit_test(the_examiner_names_the_broken_rule),
        cmocka_unit_test(a_commit_that_was_lost_is_owed_again),
        cmocka_unit_test(the_audit_names_the_broken_rule),
        cmocka_unit_test(a_term_has_one_leader),
        cmocka_unit_test(a_member_is_one_process),
        cmocka_unit_test(a_position_has_one_digest),
        cmocka_unit_test(a_restore_loses_only_what_follows_its_backup),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
