/* The memory budget, who is refused near a limit, and idempotency keys in bulk. */
#include <stdio.h>

#include "runtime/machine/flow/internal.h"
#include "tests/runtime/machine/flow/script.h"

#define HOUR (3600 * SECOND)

enum { BUDGET = 256 * KIB, HOG = 1, QUIET = 2 };

static enum flow_outcome outcome(void)
{
    return flow_last_result(script.rig.original.flow).outcome;
}

static uint64_t used(void)
{
    return script.rig.original.runtime->machine.memory.used;
}

static void open_two(struct rig settings)
{
    if (!settings.limits.requests)
        settings.limits = flow_default_limits;
    settings.limits.stored_least = 2 * KIB; /* So that add_state() fills the budget quickly. */
    script_reopen(settings);
    join_as("Host", (struct flow_greeting){.application = BYTES("hog")});
    join_as("Host", (struct flow_greeting){.application = BYTES("quiet")});
}

/* Without the script's snapshot at every step. `number` is the actor's id. */
static enum flow_outcome send_to(uint64_t member, uint32_t number, struct flow_record record)
{
    record.target = (struct flow_target){FLOW_ACTOR, BYTES("T"), bytes_of(&number, sizeof number)};
    record.name = record.name.size ? record.name : BYTES("m");
    script.heard.size = 0;
    rig_send(&script.rig, member, &record);
    return outcome();
}

static enum flow_outcome change(uint64_t member, uint32_t actor, enum flow_change_type type,
                                size_t size, struct flow_ticket ticket)
{
    static const uint8_t zeros[4 * KIB];
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){type, BYTES("k"), bytes_of(zeros, size)});
    send_to(member, actor,
            (struct flow_record){FLOW_UPDATE, .ticket = ticket,
                                 .message.body = buffer_bytes(&changes)});
    buffer_free(&changes);
    return outcome();
}

static enum flow_outcome add_state(uint64_t member, uint32_t number)
{
    return change(member, number, FLOW_SET, KIB, (struct flow_ticket){0});
}

static enum flow_outcome add_tell(uint64_t member, uint32_t number)
{
    return send_to(member, number, (struct flow_record){.type = FLOW_REQUEST});
}

static enum flow_outcome add_reminder(uint64_t member, uint32_t number)
{
    return send_to(
        member, number,
        (struct flow_record){FLOW_REMIND, FLOW_RELATIVE, .key = BYTES("r"), .due = HOUR});
}

/* Leaves only the key, with the outcome of a kill. It is as long as a UUID. */
static enum flow_outcome add_key(uint64_t member, uint32_t number)
{
    char key[37];
    (void)snprintf(key, sizeof key, "%036u", (unsigned)number);
    const uint64_t before = stats().calls;
    const enum flow_outcome sent =
        send_to(member, 0,
                (struct flow_record){FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = bytes_of_text(key)});
    if (stats().calls > before)
        send_to(0, 0,
                (struct flow_record){FLOW_KILL, .ticket.request = stats().calls + stats().tells});
    rig_pass(&script.rig, 0);
    return sent;
}

typedef enum flow_outcome adder(uint64_t member, uint32_t number);

/* Returns how many were admitted. */
static uint32_t fill(uint64_t member, adder *add, enum flow_outcome refusal)
{
    uint32_t count = 0;
    enum flow_outcome last;
    while ((last = add(member, count)) == FLOW_OK)
        assert_true(++count < BUDGET);
    assert_int_equal(last, refusal);
    return count;
}

static void purge(const char *application)
{
    SEND(0, NULL, FLOW_CLEAR, FLOW_ALL, .name = bytes_of_text(application));
    pass(SECOND);
}

static void whatever_fills_the_budget_only_its_holder_is_refused(void **state)
{
    adder *const adders[] = {add_state, add_tell, add_reminder, add_key};
    for (size_t i = 0; i < COUNT_OF(adders); i++) {
        open_two((struct rig){.budget = BUDGET});
        const uint64_t empty = used();
        fill(HOG, adders[i], FLOW_NO_MEMORY);
        assert_in_range(used(), BUDGET * 81 / 100, BUDGET * 84 / 100);
        for (size_t j = 0; j < COUNT_OF(adders); j++) {
            const uint64_t before = used();
            assert_int_equal(adders[j](HOG, UINT32_MAX), FLOW_NO_MEMORY);
            assert_int_equal(used(), before);
            assert_int_equal(adders[j](QUIET, 0), FLOW_OK);
        }
        purge("hog");
        purge("quiet");
        assert_int_equal(used(), empty);
        assert_int_equal(adders[i](HOG, 0), FLOW_OK);
    }
}

static void the_limits_on_numbers_refuse_the_heaviest_first(void **state)
{
    adder *const adders[] = {add_tell, add_reminder, add_key};
    struct flow_limits limits = flow_default_limits;
    limits.requests = limits.reminders = limits.keys = 160;
    for (size_t i = 0; i < COUNT_OF(adders); i++) {
        open_two((struct rig){.limits = limits});
        assert_int_equal(fill(HOG, adders[i], FLOW_OVERLOADED), 134);
        assert_int_equal(fill(QUIET, adders[i], FLOW_OVERLOADED), 15);
    }
}

static void version_1_admits_up_to_the_limit_whoever_asks(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.requests = 160;
    script_reopen((struct rig){.limits = limits, .version = CLUSTER_VERSION_1});
    join_as("", (struct flow_greeting){.version = CLUSTER_VERSION_1});
    assert_int_equal(fill(1, add_tell, FLOW_OVERLOADED), 160);
}

static void many_heavy_applications_leave_room_for_a_light_one(void **state)
{
    script_reopen((struct rig){.budget = 16 * BUDGET});
    for (uint8_t member = 1; member <= 20; member++) {
        join_as("", (struct flow_greeting){.application = bytes_of(&member, 1)});
        assert_true(fill(member, add_tell, FLOW_NO_MEMORY) > 0);
    }
    assert_true(used() <= 16 * (uint64_t)BUDGET);
}

static void removals_pass_even_above_the_budget(void **state)
{
    open_two((struct rig){.budget = BUDGET});
    const struct flow_ticket none = {0};
    add_reminder(HOG, 8);
    add_reminder(HOG, 9);
    fill(HOG, add_state, FLOW_NO_MEMORY);
    script.rig.original.runtime->machine.memory.limit = KIB;
    script.rig.twin.runtime->machine.memory.limit = KIB;
    assert_int_equal(add_tell(QUIET, 0), FLOW_NO_MEMORY);
    assert_int_equal(change(HOG, 0, FLOW_SET, KIB + 1, none), FLOW_NO_MEMORY);
    assert_int_equal(change(HOG, 0, FLOW_SET, KIB, none), FLOW_OK);
    assert_int_equal(add_reminder(HOG, 9), FLOW_OK);

    const uint64_t full = used();
    assert_int_equal(change(HOG, 0, FLOW_REMOVE, 0, none), FLOW_OK);
    assert_int_equal(send_to(HOG, 1, (struct flow_record){.type = FLOW_DELETE}), FLOW_OK);
    assert_int_equal(send_to(HOG, 8, (struct flow_record){FLOW_UNREMIND, .key = BYTES("r")}),
                     FLOW_OK);
    assert_int_equal(send_to(HOG, 9, (struct flow_record){FLOW_UNREMIND, .flags = FLOW_ALL}),
                     FLOW_OK);
    assert_true(used() < full - 3 * KIB);
}

static void a_running_method_has_a_reserve_and_leaves_room_for_others(void **state)
{
    open_two((struct rig){.budget = BUDGET});
    EXPECT(call(HOG, "Host/a.main"), "1 runs #1 Host/a.main");
    uint32_t actor = fill(HOG, add_state, FLOW_NO_MEMORY);
    while (change(HOG, actor++, FLOW_SET, KIB, ticket(1)) == FLOW_OK)
        assert_true(used() < BUDGET);
    assert_in_range(used(), BUDGET * 89 / 100, BUDGET * 92 / 100);
    EXPECT(finish(1, ""), "1 hears main: no-memory");
    EXPECT(call(QUIET, "Host/a.main"), "2 runs #2 Host/a.main");
}

/* ---- Offers ---- */

/* A hundred types that no other `batch` has. */
static struct bytes offers_of(struct buffer *list, uint32_t batch)
{
    list->size = 0;
    for (uint32_t type = batch * 100; type < batch * 100 + 100; type++)
        flow_put_offer(list, FLOW_ACTOR, bytes_of(&type, sizeof type));
    return buffer_bytes(list);
}

static enum flow_outcome add_offers(uint64_t member, uint32_t batch)
{
    struct buffer list = {0};
    SEND(member, NULL, FLOW_OFFER, .message.body = offers_of(&list, batch));
    buffer_free(&list);
    return outcome();
}

static uint64_t join_with_offers(uint32_t batch)
{
    struct buffer list = {0}, greeting = {0};
    flow_put_greeting(&greeting, &(struct flow_greeting){.version = CLUSTER_VERSION_2,
                                                         .application = BYTES("hog"),
                                                         .offers = offers_of(&list, batch)});
    const uint64_t member = rig_join(&script.rig, buffer_bytes(&greeting));
    buffer_free(&list);
    buffer_free(&greeting);
    return member;
}

static void offers_are_refused_at_the_budget(void **state)
{
    open_two((struct rig){.budget = 4 * BUDGET});
    const uint64_t empty = used();
    const uint32_t batches = fill(HOG, add_offers, FLOW_NO_MEMORY);
    assert_in_range(used(), 3 * BUDGET, 4 * BUDGET * 84 / 100);
    assert_int_equal(join_with_offers(batches), 0);
    assert_non_null(strstr(script.rig.refusal.message, "memory budget"));
    assert_int_equal(add_offers(HOG, 0), FLOW_OK);
    assert_int_equal(add_tell(QUIET, 0), FLOW_OK);
    purge("quiet");

    SEND(HOG, NULL, FLOW_WITHDRAW, FLOW_ALL);
    assert_in_range(used(), 1, empty);
    assert_int_not_equal(join_with_offers(batches), 0);
}

static void hosts_may_join_however_full_their_application_is(void **state)
{
    open_two((struct rig){.budget = 4 * BUDGET});
    fill(HOG, add_state, FLOW_NO_MEMORY);
    assert_int_not_equal(join_with_offers(0), 0);
    assert_int_not_equal(join_with_offers(0), 0);
    assert_int_equal(join_with_offers(1), 0);
}

/* ---- Tail calls ---- */

static enum flow_outcome step_to(uint32_t actor, struct flow_ticket from,
                                 enum flow_record_type type)
{
    script.heard.size = 0;
    rig_send(&script.rig, HOG,
             &(struct flow_record){
                 type, type == FLOW_COMMIT ? FLOW_CONTINUES : 0,
                 .target = {FLOW_ACTOR, BYTES("Host"), bytes_of(&actor, sizeof actor)},
                 .name = BYTES("m"), .ticket = from, .version = script.invoked[1].version});
    return outcome();
}

/* Each step leaves an instance behind. */
static void an_endless_chain_of_tail_calls_is_refused(void **state)
{
    const enum flow_record_type types[] = {FLOW_TAIL_CALL, FLOW_COMMIT};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        open_two((struct rig){.budget = BUDGET});
        call(HOG, "Host/a.main");
        for (uint32_t actor = 0; step_to(actor, ticket(1), types[i]) == FLOW_OK; actor++)
            assert_true(used() < BUDGET);
        assert_non_null(strstr(buffer_text(&script.heard), "1 hears main: no-memory"));
        assert_in_range(used(), BUDGET * 89 / 100, BUDGET * 92 / 100);
        EXPECT(call(QUIET, "Host/a.main"), "2 runs #2 Host/a.main");
    }
}

static void a_backlog_that_fills_the_budget_can_take_its_next_steps(void **state)
{
    open_two((struct rig){.budget = BUDGET / 4});
    uint32_t count = 0;
    while (tell(HOG, "Host/busy.m"), outcome() == FLOW_OK)
        count++;
    for (uint32_t request = 1; request <= count; request++)
        assert_int_equal(step_to(request, ticket(request), FLOW_TAIL_CALL), FLOW_OK);
    assert_true(used() > BUDGET / 4);
}

/* ---- Release 1 ---- */

/* As it was sent, since this release's decoder finds the cause behind either. */
static uint64_t outcome_sent_to(uint64_t member)
{
    assert_int_equal(add_tell(member, 0), FLOW_NO_MEMORY);
    struct reader head = reader_of(buffer_bytes(&script.rig.original.flow->head));
    assert_int_equal(take_u8(&head), FLOW_ANSWER);
    take_varint(&head); /* The size of the attributes. */
    take_varint(&head); /* The sequence. */
    return take_varint(&head);
}

static void a_member_of_release_1_gets_a_refusal_that_it_knows(void **state)
{
    script_reopen((struct rig){.budget = BUDGET});
    join_as("", (struct flow_greeting){.version = CLUSTER_VERSION_1});
    join("");
    fill(2, add_state, FLOW_NO_MEMORY);
    fill(2, add_tell, FLOW_NO_MEMORY);
    assert_int_equal(outcome_sent_to(1), FLOW_OVERLOADED);
    assert_int_equal(outcome_sent_to(2), FLOW_NO_MEMORY);
}

/* ---- Idempotency keys ---- */

static bool has_key(uint64_t member, uint32_t number)
{
    const uint64_t repeats = stats().repeats;
    add_key(member, number);
    return stats().repeats > repeats;
}

static void a_key_takes_under_100_bytes_and_is_found_when_memory_is_short(void **state)
{
    open_two((struct rig){.budget = BUDGET});
    const uint64_t empty = used();
    const uint32_t count = fill(HOG, add_key, FLOW_NO_MEMORY);
    assert_in_range((used() - empty) / count, 36, 99);
    pass(SECOND);
    for (uint32_t i = 0; i < count; i++)
        assert_true(has_key(HOG, i));
    assert_false(has_key(QUIET, 0));
}

static void an_application_sets_the_lifetime_of_its_own_keys(void **state)
{
    open_two((struct rig){0});
    add_key(HOG, 1);
    add_key(QUIET, 1);
    pass(5 * SECOND);
    add_key(HOG, 2);
    EXPECT(SEND(QUIET, NULL, FLOW_KEEP_KEYS, .name = BYTES("hog"), .timeout = SECOND),
           "2 hears denied");
    SEND(HOG, NULL, FLOW_KEEP_KEYS, .name = BYTES("hog"), .timeout = 10 * SECOND);
    assert_int_equal(flow_last_result(script.rig.original.flow).removed, 24 * HOUR);
    pass(5 * SECOND - 1);
    assert_int_equal(stats().idempotency_keys, 3);
    pass(1);
    assert_int_equal(stats().idempotency_keys, 2);
    assert_true(has_key(HOG, 2) && has_key(QUIET, 1) && !has_key(HOG, 1));

    SEND(0, NULL, FLOW_KEEP_KEYS, .name = BYTES("quiet"), .timeout = UINT64_MAX);
    pass(1000 * HOUR);
    assert_int_equal(stats().idempotency_keys, 1);
}

/* The rig checks that a twin, loaded from each snapshot, acts and counts alike. */
static void keys_may_come_and_go_while_they_are_saved(void **state)
{
    open_two((struct rig){0});
    SEND(0, NULL, FLOW_KEEP_KEYS, .name = BYTES("hog"), .timeout = 20 * SECOND);
    for (uint32_t i = 0; i < 3000; i++) {
        if (!script.rig.saving)
            rig_save_begin(&script.rig);
        add_key(i % 5 ? HOG : QUIET, i);
        add_key(HOG, i - i % 300);
        if (i % 700 == 0)
            rig_send(&script.rig, 0,
                     &(struct flow_record){FLOW_CLEAR, FLOW_ALL, .name = BYTES("quiet")});
        rig_pass(&script.rig, i % 1000 == 999 ? 30 * SECOND : 50 * MILLISECOND);
        rig_save_step(&script.rig, 100);
    }
    assert_true(script.rig.twins > 5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(whatever_fills_the_budget_only_its_holder_is_refused),
        SCRIPT(the_limits_on_numbers_refuse_the_heaviest_first),
        SCRIPT(version_1_admits_up_to_the_limit_whoever_asks),
        SCRIPT(many_heavy_applications_leave_room_for_a_light_one),
        SCRIPT(removals_pass_even_above_the_budget),
        SCRIPT(a_running_method_has_a_reserve_and_leaves_room_for_others),
        SCRIPT(offers_are_refused_at_the_budget),
        SCRIPT(hosts_may_join_however_full_their_application_is),
        SCRIPT(an_endless_chain_of_tail_calls_is_refused),
        SCRIPT(a_backlog_that_fills_the_budget_can_take_its_next_steps),
        SCRIPT(a_member_of_release_1_gets_a_refusal_that_it_knows),
        SCRIPT(a_key_takes_under_100_bytes_and_is_found_when_memory_is_short),
        SCRIPT(an_application_sets_the_lifetime_of_its_own_keys),
        SCRIPT(keys_may_come_and_go_while_they_are_saved),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
