/* The evidence that the log keeps of writes to Redis. */
#include "runtime/protocol/store.h"
#include "tests/runtime/machine/flow/script.h"

enum { PRIMARY = 71, REPLICA = 72 };

static void join_with_redis(void)
{
    join_as("", (struct flow_greeting){.store = FLOW_STORE_REDIS});
}

/* Returns the outcome's name. Member 0 is an operator. */
static const char *send_note(uint64_t member, struct flow_store_note note)
{
    struct buffer body = {0};
    flow_put_store_note(&body, &note);
    SEND(member, NULL, FLOW_STORE_NOTE, .name = BYTES("app"), .message.body = buffer_bytes(&body));
    buffer_free(&body);
    return flow_outcome_name(flow_last_result(script.rig.original.flow).outcome);
}

#define NOTE(member, ...) send_note(member, (struct flow_store_note){.event = __VA_ARGS__})

/* Only the numbers and the size of the loss are valid. */
static struct flow_store_row recorded(void)
{
    struct flow_answer answer;
    struct flow_page page =
        rig_ask(&script.rig, &(struct flow_query){.type = FLOW_QUERY_STORES}, &answer);
    struct flow_store_row row = {0};
    flow_take_store_row(&page.rows, &row);
    flow_answer_free(&answer);
    return row;
}

static uint64_t open_server(uint64_t member, uint64_t server)
{
    EXPECT(NOTE(member, FLOW_STORE_OPENED, .server = server), "ok");
    return recorded().generation;
}

static void a_write_to_a_former_server_is_not_acknowledged(void **state)
{
    join_with_redis();
    join_with_redis();
    const uint64_t first = open_server(1, PRIMARY);
    assert_int_equal(open_server(2, PRIMARY), first);
    assert_int_equal(open_server(2, 0), first);
    EXPECT(NOTE(1, FLOW_STORE_WRITTEN, .mark = {first, 9}), "ok");
    EXPECT(NOTE(2, FLOW_STORE_WRITTEN, .mark = {first, 8}), "ok");

    const uint64_t second = open_server(2, REPLICA);
    EXPECT(NOTE(1, FLOW_STORE_WRITTEN, .mark = {first, 10}), "busy");
    EXPECT(NOTE(2, FLOW_STORE_WRITTEN, .mark = {second, 0}), "ok");
    evict(1);
    evict(2);
    assert_true(second > first);
    assert_int_equal(recorded().written.generation, first);
    assert_int_equal(recorded().written.count, 9);
}

static void accepting_a_loss_forgets_the_mark_and_shuts_out_earlier_members(void **state)
{
    join_with_redis();
    const uint64_t generation = open_server(1, PRIMARY);
    NOTE(1, FLOW_STORE_WRITTEN, .mark = {generation, 9});
    NOTE(0, FLOW_STORE_ACCEPTED);
    assert_int_equal(recorded().written.count, 9);

    EXPECT(NOTE(1, FLOW_STORE_LOST, .reason = BYTES("emptied")), "ok");
    EXPECT(NOTE(1, FLOW_STORE_WRITTEN, .mark = {generation, 10}), "busy");
    assert_int_equal(recorded().loss.size, strlen("emptied"));
    NOTE(0, FLOW_STORE_ACCEPTED);
    assert_int_equal(recorded().loss.size + recorded().written.count, 0);
    EXPECT(NOTE(1, FLOW_STORE_OPENED, .server = PRIMARY), "killed");
    join_with_redis();
    assert_true(open_server(2, PRIMARY) > generation);
}

static void only_the_applications_own_redis_members_are_believed(void **state)
{
    join_with_redis();
    join("");
    join_as("", (struct flow_greeting){.application = BYTES("other")});
    EXPECT(NOTE(0, FLOW_STORE_LOST, .reason = BYTES("x")), "denied");
    EXPECT(NOTE(2, FLOW_STORE_LOST, .reason = BYTES("x")), "denied");
    EXPECT(NOTE(3, FLOW_STORE_ACCEPTED), "denied");
}

static void a_purge_forgets_everything(void **state)
{
    join_with_redis();
    NOTE(1, FLOW_STORE_OPENED, .server = PRIMARY, .durability = FLOW_DURABLE);
    NOTE(1, FLOW_STORE_WRITTEN, .mark = {recorded().generation, 9});
    SEND(1, NULL, FLOW_CLEAR, FLOW_ALL, .name = BYTES("app"));
    join_with_redis();
    assert_int_equal(recorded().written.count + recorded().durability, 0);
}

static void version_1_takes_no_notes(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join_with_redis();
    EXPECT(NOTE(1, FLOW_STORE_OPENED, .server = PRIMARY), "invalid");
    assert_int_equal(recorded().store, FLOW_STORE_REDIS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_write_to_a_former_server_is_not_acknowledged),
        SCRIPT(accepting_a_loss_forgets_the_mark_and_shuts_out_earlier_members),
        SCRIPT(only_the_applications_own_redis_members_are_believed),
        SCRIPT(a_purge_forgets_everything),
        SCRIPT(version_1_takes_no_notes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
