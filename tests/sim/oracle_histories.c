#include "tests/sim/oracle_histories.h"

#include "tests/sim/checker/oracle.h"
#include "tests/unit.h"

/* An observation's position is its place in the history, from 1. Unless it says otherwise, a
 * question was asked at that very position. */
#define SEEN(what, ...)                                                                            \
    {                                                                                              \
        .kind = SEEN_##what, __VA_ARGS__                                                           \
    }
#define TOPIC(...) SEEN(CREATE, .count = 1, __VA_ARGS__)
#define PUBLISH(number) SEEN(PUBLISH, .event = (number), .bytes = 100)
#define KEYED(number) SEEN(PUBLISH, .event = (number), .idempotent = true)
#define BATCH(number, first, ...)                                                                  \
    SEEN(PRODUCE, .event = (number), .count = 2, .sequence = (first), __VA_ARGS__)
#define AT(where, number) SEEN(EVENT, .offset = (where), .event = (number))
#define BOUNDS(first, after) SEEN(BOUNDS, .start = (first), .end = (after))
#define TIME(time) SEEN(TIME, .wall = (time), .steady = (time))
#define HANDLE(number) SEEN(EVENT_HANDLED, .event = (number))
#define VALUE(what, number) SEEN(what, .value = (number))
#define REMIND SEEN(REMIND, .value = 1, .delay = 10, .period = 10)
#define FIRE VALUE(FIRING_HANDLED, 1)

#define FAIL(number) SEEN(EVENT_HANDLED, .event = (number), .failed = true)
#define RETRY(number) SEEN(EVENT_TAKEN, .event = (number), .failure = 1, .retried = true)

#define TWO_EVENTS TOPIC(), PUBLISH(1), PUBLISH(2)
#define SUBSCRIBED SEEN(SUBSCRIBE), TWO_EVENTS

static const struct history {
    const char *name;
    const char *broken; /* By the last observation, or by the end. Null if no rule is. */
    struct observation seen[12];
} histories[] = {
    {"a read", NULL, {TWO_EVENTS, AT(1, 2), SEEN(READ, .count = 2, .end = 2), BOUNDS(0, 2)}},
    {"an answer that was true when asked", NULL, {TWO_EVENTS, SEEN(BOUNDS, .end = 1, .since = 2)}},
    {"an event from nowhere", "topics", {TOPIC(), AT(0, 1)}},
    {"an event appended twice", "topics", {TOPIC(), PUBLISH(1), PUBLISH(1)}},
    {"events out of order", "topics", {TWO_EVENTS, AT(0, 2)}},
    {"a key in the wrong partition",
     "topics",
     {SEEN(CREATE, .count = 2), SEEN(PUBLISH, .event = 1, .keyed = true, .partition = 7),
      AT(0, 1)}},
    {"an event of a deleted topic", "topics", {TWO_EVENTS, SEEN(DELETE_TOPIC), TOPIC(), AT(0, 1)}},
    {"an empty read", "topics", {TWO_EVENTS, SEEN(READ, .offset = 1)}},
    {"a read that begins late",
     "topics",
     {TWO_EVENTS, SEEN(READ, .count = 1, .start = 1, .end = 2)}},
    {"a read with a hole", "topics", {TWO_EVENTS, PUBLISH(3), SEEN(READ, .count = 2, .end = 3)}},
    {"a stale end", "topics", {TWO_EVENTS, BOUNDS(0, 1)}},
    {"an idempotency key that is ignored",
     "topics",
     {SEEN(UPGRADE), TOPIC(), KEYED(1), KEYED(1), BOUNDS(0, 2)}},

    {"expiry by age", NULL, {TOPIC(.retention = 9), PUBLISH(1), TIME(9), BOUNDS(1, 1), SEEN(READ)}},
    {"expiry by size", NULL, {TOPIC(.retention_bytes = 100), PUBLISH(1), PUBLISH(2), BOUNDS(1, 2)}},
    {"too young", "retention", {TOPIC(.retention = 9), PUBLISH(1), TIME(8), BOUNDS(1, 1)}},
    {"too little left",
     "retention",
     {TOPIC(.retention_bytes = 101), PUBLISH(1), PUBLISH(2), BOUNDS(1, 2)}},
    {"a wall clock empties a topic",
     "retention",
     {SEEN(UPGRADE), TOPIC(.retention = 9), PUBLISH(1), SEEN(TIME, .wall = 99), BOUNDS(1, 1)}},
    {"a truncation undone", "retention", {TWO_EVENTS, SEEN(TRUNCATE, .offset = 1), BOUNDS(0, 2)}},
    {"an old event that is listed and gone",
     "topics",
     {TOPIC(.retention = 9), PUBLISH(1), TIME(9), SEEN(READ, .held = true)}},

    {"a resend and a gap", NULL, {TOPIC(), BATCH(1, 0), BATCH(1, 0), BATCH(5, 4), BOUNDS(0, 2)}},
    {"a resend appended", "topics", {TOPIC(), BATCH(1, 0), BATCH(1, 0), AT(2, 1)}},
    {"a batch that overtakes", "topics", {TOPIC(), BATCH(1, 0), BATCH(5, 4), AT(2, 5)}},
    {"an old epoch", "topics", {TOPIC(), BATCH(1, 0, .epoch = 1), BATCH(3, 2), AT(2, 3)}},
    {"a resend refused", "producers", {TOPIC(), BATCH(1, 0), SEEN(REFUSAL, .event = 1)}},

    {"a subscription", NULL, {SUBSCRIBED, HANDLE(1), SEEN(UNSUBSCRIBE), HANDLE(2)}},
    {"an event twice", "subscriptions", {SUBSCRIBED, HANDLE(1), HANDLE(2), HANDLE(2)}},
    {"twice in one group",
     "subscriptions",
     {SUBSCRIBED, HANDLE(2), SEEN(EVENT_HANDLED, .event = 2, .actor = 1)}},
    {"tells out of order", "subscriptions", {SUBSCRIBED, HANDLE(2), HANDLE(1)}},
    {"an event never told", "subscriptions", {SUBSCRIBED, HANDLE(1)}},
    {"a gap before the end", "subscriptions", {SUBSCRIBED, HANDLE(2), SEEN(UNSUBSCRIBE)}},
    {"an event from before", "subscriptions", {TWO_EVENTS, SEEN(SUBSCRIBE), HANDLE(2)}},
    {"an event from after",
     "subscriptions",
     {SEEN(SUBSCRIBE), TOPIC(), SEEN(UNSUBSCRIBE), PUBLISH(1), HANDLE(1)}},
    {"the oldest left out", "subscriptions", {TWO_EVENTS, SEEN(SUBSCRIBE, .oldest = true)}},
    {"a group that forgets its offset",
     "subscriptions",
     {TOPIC(), SEEN(SUBSCRIBE), SEEN(UNSUBSCRIBE), PUBLISH(1), SEEN(SUBSCRIBE)}},

    {"an event that expires under version 1",
     NULL,
     {SEEN(SUBSCRIBE), TOPIC(.retention = 9), PUBLISH(1), TIME(9)}},
    {"an event that expires under version 2",
     "subscriptions",
     {SEEN(UPGRADE), SEEN(SUBSCRIBE), TOPIC(.retention = 9), PUBLISH(1), TIME(9)}},

    {"an event run again",
     NULL,
     {SEEN(UPGRADE), SUBSCRIBED, FAIL(1), HANDLE(2), RETRY(1), RETRY(1), HANDLE(1)}},
    {"a failed event lost", "failed list", {SEEN(UPGRADE), SUBSCRIBED, FAIL(1), HANDLE(2)}},
    {"a retry lost", "failed list", {SEEN(UPGRADE), SUBSCRIBED, FAIL(1), HANDLE(2), RETRY(1)}},
    {"an event listed and never run", "failed list", {SEEN(UPGRADE), SUBSCRIBED, RETRY(1)}},
    {"a failed firing lost",
     "failed list",
     {SEEN(UPGRADE), REMIND, TIME(10), SEEN(FIRING_HANDLED, .value = 1, .failed = true),
      SEEN(UNREMIND)}},
    {"a sound firing listed", "failed list", {REMIND, TIME(10), FIRE, VALUE(FIRING_TAKEN, 1)}},

    {"a commit", NULL, {TOPIC(), VALUE(COMMIT, 1), VALUE(OFFSET, 1), SEEN(FORGET), SEEN(OFFSET)}},
    {"a commit lost", "offsets", {TOPIC(), VALUE(COMMIT, 1), SEEN(OFFSET)}},
    {"a stale offset", "offsets", {TOPIC(), VALUE(COMMIT, 1), VALUE(COMMIT, 2), VALUE(OFFSET, 1)}},

    {"a deletion under way",
     NULL,
     {VALUE(DELETE_ACTOR, 9), VALUE(WRITE, 1), VALUE(STATE, 1), SEEN(STATE)}},
    {"state that outlives its actor",
     "deletion",
     {VALUE(WRITE, 1), VALUE(DELETE_ACTOR, 9), VALUE(ACTOR_DELETED, 9), VALUE(STATE, 1)}},
    {"a deletion acknowledged early", "deletion", {VALUE(ACTOR_DELETED, 9)}},
    {"a deletion that strikes twice",
     "state",
     {VALUE(DELETE_ACTOR, 9), VALUE(ACTOR_DELETED, 9), VALUE(WRITE, 1), SEEN(STATE)}},
    {"a stale read", "state", {VALUE(WRITE, 1), VALUE(WRITE, 2), VALUE(STATE, 1)}},

    {"a beat", NULL, {REMIND, TIME(15), FIRE, TIME(20), SEEN(UNREMIND), FIRE}},
    {"an early firing", "reminders", {REMIND, TIME(10), FIRE, TIME(19), FIRE}},
    {"missed beats made up for", "reminders", {REMIND, TIME(99), FIRE, FIRE, FIRE, FIRE}},
    {"firings after a cancellation", "reminders", {REMIND, TIME(99), SEEN(UNREMIND), FIRE, FIRE}},
    {"a firing from nowhere", "reminders", {FIRE}},
    {"a reminder that stops", "reminders", {REMIND, TIME(10), FIRE}},
};

/* Returns the position of the observation that broke a rule, or else the one after the last. */
static size_t play(struct oracle *oracle, const struct observation *history, struct error *verdict)
{
    size_t position = 1;
    for (; history[position - 1].kind; position++) {
        struct observation seen = history[position - 1];
        seen.position = position;
        seen.since = seen.since ? seen.since : position;
        if (oracle_hear(oracle, &seen, verdict) < 0)
            break;
    }
    return position;
}

void the_oracle_names_the_broken_rule(void **state)
{
    for (const struct history *h = histories; h < histories + COUNT_OF(histories); h++) {
        struct oracle *oracle = oracle_open();
        struct error verdict = {0};
        if (h->seen[play(oracle, h->seen, &verdict)].kind)
            fail_msg("%s: too soon, got \"%s\"", h->name, verdict.message);
        if (!verdict.code)
            oracle_finished(oracle, &verdict);
        if (h->broken ? strncmp(verdict.message, h->broken, strlen(h->broken)) != 0 : verdict.code)
            fail_msg("%s: expected %s, got \"%s\"", h->name, h->broken ? h->broken : "no breach",
                     verdict.message);
        oracle_close(oracle);
    }
}

void offsets_that_were_lost_are_not_used_again(void **state)
{
    struct oracle *oracle = oracle_open();
    play(oracle, (const struct observation[]){TWO_EVENTS, {0}}, NULL);
    assert_int_equal(oracle_offset(oracle, 0, 0, 2), 2);
    oracle_rewind(oracle, 3);

    assert_true(oracle_hear(oracle, &(struct observation)AT(1, 2), NULL) < 0);
    play(oracle, (const struct observation[]){SEEN(UPGRADE), {0}}, NULL);
    assert_true(oracle_hear(oracle, &(struct observation)SEEN(RECOVERY), NULL) < 0);
    play(oracle,
         (const struct observation[]){SEEN(TIME, .offset = 9), SEEN(RECOVERY), PUBLISH(3), {0}},
         NULL);
    assert_int_equal(oracle_offset(oracle, 0, 0, 1), 9);
    oracle_close(oracle);
}
