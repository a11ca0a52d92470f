/* Atomic methods on one member of a simulated cluster. Each test ends the methods by hand. */
#include "runtime/member/atomic.h"

#include "engine/base/text.h"
#include "log/storage/store.h"
#include "runtime/member/topics.h"
#include "runtime/node/broker/read.h"
#include "runtime/node/node.h"
#include "tests/sim/world.h"
#include "tests/unit.h"

#define ADDRESS "node:7400"
#define AWAIT(condition) assert_true(WORLD_UNTIL(site.world, condition, 60 * SECOND))
#define ACTOR                                                                                      \
    {                                                                                              \
        FLOW_ACTOR, BYTES("A"), BYTES("a")                                                         \
    }

static struct {
    struct world *world;
    struct computer *server, *host;
    struct node *node;
    struct member *member;
    struct invocation *method; /* One that has started, and that the test has yet to take. */
} site;

static void unexpected(void *context, const struct error *error)
{
    UNREACHABLE();
}

static void unchanged(void *context)
{
}

static void joined(void *context, uint64_t member)
{
}

static void unheard(struct member_request *request, const struct member_answer *answer)
{
}

static const struct atomic_policy *policy(void *context, const struct flow_delivery *delivery)
{
    static const struct atomic_policy plain = {.retry.limit = FLOW_RETRIES_DEFAULT};
    return &plain;
}

static void invoke(void *context, struct invocation *invocation)
{
    if (invocation->step == INVOCATION_METHOD)
        site.method = invocation;
    else
        member_return(invocation, FLOW_OK, (struct flow_message){0});
}

static void start(void)
{
    const struct replica_peer self = {1, ADDRESS};
    const struct node_options node = {
        .service.replica = {.directory = "/data",
                            .id = 1,
                            .peers = &self,
                            .peer_count = 1,
                            .segment_bytes = 64 * KIB},
        .service.listen = ADDRESS,
    };
    static const struct service_handler service = {.stopped = unexpected};
    CHECK(node_open(computer_start(site.server), &node, &service, NULL, &site.node, NULL) == 0);

    static const struct member_handler handler = {
        .joined = joined, .policy = policy, .invoke = invoke, .ended = unexpected};
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    const struct member_options member = {
        .session.cluster = ADDRESS,
        .greeting = {.application = BYTES("app"), .offers = buffer_bytes(&offers)}};
    CHECK(member_open(computer_start(site.host), &member, &handler, NULL, &site.member, NULL) == 0);
    buffer_free(&offers);
    AWAIT(member_id(site.member));
}

static void kill_all(void)
{
    computer_kill(site.host);
    computer_kill(site.server);
    member_close(site.member);
    node_close(site.node);
}

static struct invocation *next_method(void)
{
    AWAIT(site.method);
    struct invocation *method = site.method;
    site.method = NULL;
    return method;
}

static struct invocation *open_and_tell(void)
{
    site.world = world_open(&(struct world_options){.seed = 1});
    site.server = world_add(site.world, "node");
    site.host = world_add(site.world, "host");
    start();
    const struct flow_record tell = {.type = FLOW_REQUEST, .target = ACTOR, .name = BYTES("outer")};
    assert_int_equal(member_send(site.member, NULL, &tell, NULL, NULL), 0);
    return next_method();
}

static int close_site(void **state)
{
    kill_all();
    world_close(site.world);
    return 0;
}

static void an_interrupted_reentry_still_reads_the_staged_state(void **state)
{
    struct invocation *outer = open_and_tell();
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){FLOW_SET, BYTES("key"), BYTES("staged")});
    const struct flow_record update = {FLOW_UPDATE, .target = ACTOR,
                                       .message.body = buffer_bytes(&changes)};
    assert_int_equal(member_send(site.member, outer, &update, NULL, NULL), MEMBER_DONE);
    buffer_free(&changes);
    static struct member_request calling = {.done = unheard}, reading = {.done = unheard};
    const struct flow_record call = {FLOW_REQUEST, FLOW_WANTS_ANSWER, ACTOR,
                                     .name = BYTES("inner")};
    assert_int_equal(member_send(site.member, outer, &call, &calling, NULL), 0);
    member_decline(next_method(), MEMBER_INTERRUPTED, (struct flow_message){0});

    struct invocation *inner = next_method();
    assert_ptr_equal(inner->instance, outer->instance);
    const struct flow_query get = {FLOW_QUERY_GET, .target = ACTOR, .key = BYTES("key")};
    struct flow_page page;
    struct flow_pair pair;
    assert_int_equal(member_read(site.member, inner, &get, &page, &reading, NULL), MEMBER_DONE);
    assert_true(flow_take_pair(&page.rows, &pair) && bytes_are(pair.value, "staged"));
}

static void mark_for_salvage(void)
{
    static const struct store_handler handler = {.changed = unchanged, .failed = unexpected};
    const struct store_options options = {
        .directory = "/data", .node = 1, .segment_bytes = 64 * KIB};
    struct store *store;
    CHECK(store_open(computer_start(site.server), &options, &handler, NULL, &store, NULL, NULL) ==
          0);
    struct store_meta meta = *store_meta(store);
    meta.salvage = true;
    store_set_meta(store, &meta);
    CHECK(store_stop(store, NULL) == 0);
    store_close(store);
    computer_kill(site.server);
}

static struct member_memory pay(const struct invocation *method)
{
    struct member_memory memory;
    struct member_request request = {.done = unheard};
    assert_int_equal(member_recall(site.member, method, BYTES("pay"), &memory, &request, NULL),
                     MEMBER_DONE);
    return memory;
}

static void an_idempotency_key_outlasts_a_salvage(void **state)
{
    const struct member_memory before = pay(open_and_tell());
    kill_all();
    mark_for_salvage();
    start();
    const struct member_memory after = pay(next_method());
    assert_string_equal(after.key, before.key);
}

static void publish(const struct invocation *method, uint32_t partition, const char *value)
{
    const struct topics_record event = {TOPICS_PUBLISH, TOPICS_PLACED, BYTES("t"),
                                        .partition = partition, .body = bytes_of_text(value)};
    assert_int_equal(topics_send(site.member, method, &event, NULL, NULL), MEMBER_DONE);
}

static void on_read(struct topics_read *read)
{
}

static void read_one_event(struct read_part *parts, size_t count)
{
    struct topics_read read = {parts, count, MIB, .records_max = 1, .done = on_read};
    topics_read(node_broker(site.node), &read);
    AWAIT(!read.broker);
}

/* One part counts past a commit, at which the other then ends the read. */
static void a_read_that_ends_within_a_commit_misleads_no_later_one(void **state)
{
    struct invocation *method = open_and_tell();
    const struct topics_record create = {TOPICS_CREATE, .topic = BYTES("t"), .partitions = 2};
    assert_int_equal(broker_propose(node_broker(site.node), &create, NULL), 0);
    const char *const values[] = {"first", "second", "third"};
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        publish(method, 0, values[i]);
        if (i == 1)
            publish(method, 1, "other");
        world_run(site.world, SECOND);
        member_tail_call(method, &(struct flow_target)ACTOR, BYTES("next"),
                         (struct flow_message){0}, 0);
        method = next_method();
    }

    struct read_part both[] = {{BYTES("t"), 0, 2, .bytes_max = MIB},
                               {BYTES("t"), 1, 0, .bytes_max = MIB}};
    read_one_event(both, COUNT_OF(both));
    assert_true(both[0].end == 2 && both[1].end == 1);
    rope_free(&both[1].batches);

    struct read_part one = {BYTES("t"), 0, 2, .bytes_max = MIB};
    read_one_event(&one, 1);
    const struct bytes got = buffer_bytes(rope_flatten(&one.batches));
    assert_true(got.size && memmem(got.data, got.size, "third", strlen("third")));
    rope_free(&one.batches);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(an_interrupted_reentry_still_reads_the_staged_state, close_site),
        cmocka_unit_test_teardown(an_idempotency_key_outlasts_a_salvage, close_site),
        cmocka_unit_test_teardown(a_read_that_ends_within_a_commit_misleads_no_later_one,
                                  close_site),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
