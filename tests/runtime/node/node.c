/* A node on the simulated world, with members that speak the flow's protocol by hand. */
#include <errno.h>

#include "engine/base/text.h"
#include "log/client/admin.h"
#include "log/client/session.h"
#include "net/kafka/records.h"
#include "runtime/node/node.h"
#include "runtime/protocol/topics.h"
#include "tests/sim/world.h"
#include "tests/unit.h"

#define ADDRESS "node:7400"
#define AWAIT(condition) assert_true(WORLD_UNTIL(scene.world, condition, 60 * SECOND))
#define ACTOR(id) ((struct flow_target){FLOW_ACTOR, BYTES("A"), BYTES(id)})

struct client {
    struct computer *computer;
    struct session *session;
    uint64_t member, applied;
    int end;
    size_t invocations, answers;
    struct flow_delivery last; /* Its body is in `body`; its other bytes are gone. */
    struct buffer body;
};

struct reply {
    bool arrived;
    int status;
    struct buffer bytes;
};

static struct {
    struct world *world;
    struct computer *computer;
    struct node *node;
    struct client clients[4];
    size_t client_count;
    struct reply reply;
} scene;

/* ---- The node ---- */

static void on_stopped(void *context, const struct error *error)
{
    assert_string_equal(error->message, "");
}

static void start_node(void)
{
    const struct replica_peer self = {1, ADDRESS};
    const struct node_options options = {.service = {
                                             .replica = {.directory = "/data",
                                                         .id = 1,
                                                         .peers = &self,
                                                         .peer_count = 1,
                                                         .segment_bytes = 64 * KIB,
                                                         .checkpoint_bytes = 64 * KIB,
                                                         .cache_bytes = 16 * KIB},
                                             .listen = ADDRESS,
                                         }};
    const struct service_handler handler = {.stopped = on_stopped};
    assert_int_equal(
        node_open(computer_start(scene.computer), &options, &handler, NULL, &scene.node, NULL), 0);
}

static void restart_node(void)
{
    computer_cut_power(scene.computer, LOSE_ALL);
    node_close(scene.node);
    start_node();
}

static struct flow_stats stats(void)
{
    return flow_stats(node_flow(scene.node));
}

static int set_up(void **state)
{
    memset(&scene, 0, sizeof scene);
    scene.world = world_open(&(struct world_options){.seed = 1});
    scene.computer = world_add(scene.world, "node");
    start_node();
    return 0;
}

static int tear_down(void **state)
{
    for (size_t i = 0; i < scene.client_count; i++) {
        session_close(scene.clients[i].session);
        buffer_free(&scene.clients[i].body);
    }
    node_close(scene.node);
    world_close(scene.world);
    buffer_free(&scene.reply.bytes);
    return 0;
}

/* ---- Members ---- */

static void on_joined(void *context, uint64_t member)
{
    ((struct client *)context)->member = member;
}

static void on_delivered(void *context, struct bytes head, struct bytes payload)
{
    struct client *client = context;
    assert_true(flow_take_delivery(head, payload, &client->last));
    client->invocations += client->last.type == FLOW_INVOKE;
    client->answers += client->last.type == FLOW_ANSWER;
    client->body.size = 0;
    put_bytes(&client->body, client->last.message.body);
}

static void on_applied(void *context, uint64_t sequence)
{
    ((struct client *)context)->applied = sequence;
}

static void on_ended(void *context, const struct error *error)
{
    ((struct client *)context)->end = error->code;
}

static struct client *join(bool hosts)
{
    static const struct session_handler handler = {
        .joined = on_joined,
        .delivered = on_delivered,
        .applied = on_applied,
        .ended = on_ended,
    };
    static const char *const names[] = {"one", "two", "three", "four"};
    struct buffer offers = {0}, greeting = {0};
    if (hosts)
        flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    flow_put_greeting(&greeting, &(struct flow_greeting){.application = BYTES("app"),
                                                         .offers = buffer_bytes(&offers)});
    struct client *client = &scene.clients[scene.client_count];
    client->computer = world_add(scene.world, names[scene.client_count++]);
    const struct session_options options = {ADDRESS, .greeting = buffer_bytes(&greeting)};
    assert_int_equal(session_open(computer_start(client->computer), &options, &handler, client,
                                  &client->session, NULL),
                     0);
    buffer_free(&offers);
    buffer_free(&greeting);
    AWAIT(client->member != 0);
    return client;
}

static uint64_t post(struct client *client, struct flow_record record)
{
    flow_put_record(session_begin(client->session), &record);
    return session_end(client->session);
}

static void commit(struct client *client, struct flow_record record)
{
    const uint64_t sequence = post(client, record);
    AWAIT(client->applied >= sequence);
}

static void on_answered(void *context, int status, struct bytes answer)
{
    scene.reply.arrived = true;
    scene.reply.status = status;
    scene.reply.bytes.size = 0;
    put_bytes(&scene.reply.bytes, answer);
}

static int ask_bytes(struct client *client, struct bytes question)
{
    scene.reply.arrived = false;
    session_query(client->session, question, READ_LINEARIZABLE, on_answered, NULL);
    AWAIT(scene.reply.arrived);
    return scene.reply.status;
}

static int ask(struct client *client, struct flow_query query)
{
    struct buffer question = {0};
    flow_put_query(&question, &query);
    const int status = ask_bytes(client, buffer_bytes(&question));
    buffer_free(&question);
    return status;
}

static void on_administered(void *context, const struct error *outcome, struct bytes answer)
{
    on_answered(context, outcome->code, answer);
}

static int administer(struct flow_record record)
{
    struct buffer body = {0};
    flow_put_record(&body, &record);
    struct admin *admin;
    scene.reply.arrived = false;
    assert_int_equal(
        admin_start(computer_loop(scene.clients[0].computer),
                    &(struct admin_options){.cluster = ADDRESS},
                    &(struct admin_request){ADMIN_COMMAND, .body = buffer_bytes(&body)},
                    on_administered, NULL, &admin, NULL),
        0);
    buffer_free(&body);
    AWAIT(scene.reply.arrived);
    return scene.reply.status;
}

static void set_state(struct client *client, struct bytes value, bool wait)
{
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){FLOW_SET, BYTES("k"), value});
    const struct flow_record update = {FLOW_UPDATE, .target = ACTOR("a"),
                                       .message.body = buffer_bytes(&changes)};
    if (wait)
        commit(client, update);
    else
        post(client, update);
    buffer_free(&changes);
}

/* Writes many times what the node caches, and what it leaves between checkpoints. */
static void bury_the_past(struct client *client)
{
    uint64_t noise[512];
    for (unsigned round = 0; round < 1000; round++) {
        for (size_t i = 0; i < COUNT_OF(noise); i++)
            noise[i] = random_next(world_random(scene.world));
        set_state(client, bytes_of(noise, sizeof noise), true);
    }
    struct service_status status;
    service_status(node_service(scene.node), &status);
    assert_true(status.replica.first > 100);
    service_status_free(&status);
}

/* ---- Tests ---- */

static void g7_a1_nothing_that_a_fenced_host_sends_takes_effect(void **state)
{
    struct client *caller = join(false), *zombie = join(true);
    post(caller, (struct flow_record){FLOW_REQUEST, FLOW_WANTS_ANSWER, .target = ACTOR("a")});
    AWAIT(zombie->invocations == 1);
    struct client *heir = join(true);

    network_partition(zombie->computer, scene.computer);
    set_state(zombie, BYTES("stale"), false);
    post(zombie, (struct flow_record){FLOW_REQUEST, .target = ACTOR("b")});
    post(zombie, (struct flow_record){FLOW_RETURN, .ticket = zombie->last.ticket,
                                      .message.body = BYTES("stale")});
    AWAIT(heir->invocations == 1);
    assert_true(heir->last.epoch > zombie->last.epoch);
    network_heal(scene.world);
    AWAIT(zombie->end == -ESTALE);

    post(heir, (struct flow_record){FLOW_RETURN, .ticket = heir->last.ticket,
                                    .message.body = BYTES("fresh")});
    AWAIT(caller->answers == 1);
    assert_string_equal(buffer_text(&caller->body), "fresh");
    assert_int_equal(stats().state_keys + stats().tells + stats().requests, 0);
}

static void a13_a15_requests_reminders_and_results_outlast_trimming_and_power_loss(void **state)
{
    struct client *caller = join(false), *host = join(true);
    const struct flow_record keyed = {FLOW_REQUEST, FLOW_WANTS_ANSWER, ACTOR("a"),
                                      .key = BYTES("k")};
    post(caller, keyed);
    AWAIT(host->invocations == 1);
    commit(host, (struct flow_record){FLOW_RETURN, .ticket = host->last.ticket,
                                      .message.body = BYTES("result")});
    commit(host, (struct flow_record){.type = FLOW_DRAIN});
    commit(caller, (struct flow_record){FLOW_REQUEST, .target = ACTOR("a"),
                                        .message.body = BYTES("parked")});
    commit(caller,
           (struct flow_record){FLOW_REMIND, FLOW_RELATIVE, ACTOR("a"), .due = 3600 * SECOND,
                                .message = {BYTES("zone"), BYTES("ring")}});
    bury_the_past(caller);
    restart_node();

    assert_int_equal(
        ask(caller, (struct flow_query){FLOW_QUERY_REMINDERS, .application = BYTES("app")}), 0);
    struct flow_page page;
    struct flow_reminder_row row;
    assert_true(flow_take_page(buffer_bytes(&scene.reply.bytes), &page));
    assert_true(flow_take_reminder_row(&page.rows, &row));
    assert_true(bytes_are(row.message.attributes, "zone") && bytes_are(row.message.body, "ring"));

    commit(caller, keyed);
    assert_int_equal(caller->answers, 2);
    assert_string_equal(buffer_text(&caller->body), "result");

    host = join(true);
    AWAIT(host->invocations == 1);
    assert_string_equal(buffer_text(&host->body), "parked");
    commit(host, (struct flow_record){FLOW_RETURN, .ticket = host->last.ticket});
    /* A lone node believes a jump of its clock only after a restart. */
    computer_jump_wall(scene.computer, 3600 * SECOND);
    world_run(scene.world, 5 * SECOND);
    assert_int_equal(host->invocations, 1);
    restart_node();
    AWAIT(host->invocations == 2);
    assert_string_equal(buffer_text(&host->body), "ring");
}

static void a9_a_deadlock_is_reported_and_an_operator_ends_it(void **state)
{
    struct client *host = join(true);
    const struct flow_target actors[] = {ACTOR("a"), ACTOR("b")};
    for (size_t i = 0; i < 2; i++)
        commit(host, (struct flow_record){FLOW_REQUEST, .target = actors[i], BYTES("outer")});
    for (size_t i = 0; i < 2; i++) {
        world_run(scene.world, SECOND);
        assert_false(world_reported(scene.world, "deadlock"));
        commit(host, (struct flow_record){FLOW_REQUEST, FLOW_WANTS_ANSWER, actors[1 - i],
                                          BYTES("inner"), .ticket = {i + 1, 1}});
    }
    AWAIT(world_reported(scene.world, "A/a inner (request 4) queues behind A/a outer (request 1)"));

    assert_int_equal(administer((struct flow_record){FLOW_KILL, .ticket.request = 9}), -ESRCH);
    assert_int_equal(administer((struct flow_record){FLOW_RETRY, .ticket.request = 1}), -EBUSY);
    assert_int_equal(administer((struct flow_record){FLOW_REQUEST, .target = actors[0]}), -EINVAL);
    assert_int_equal(administer((struct flow_record){FLOW_KILL, .ticket.request = 4}), 0);
    AWAIT(host->answers == 1);
    assert_int_equal(host->last.outcome, FLOW_KILLED);
}

static void a_member_reads_only_its_own_application(void **state)
{
    struct client *client = join(false);
    struct flow_query query = {FLOW_QUERY_ACTORS, .application = BYTES("app")};
    assert_int_equal(ask(client, query), 0);
    query.application = BYTES("other");
    assert_int_equal(ask(client, query), -EACCES);
    query.application = BYTES("");
    assert_int_equal(ask(client, query), -EACCES);
    assert_int_equal(ask(client, (struct flow_query){63, .application = BYTES("app")}), -EINVAL);
    assert_int_equal(ask_bytes(client, BYTES("\x01")), -EINVAL);
}

/* ---- Events inside commits ---- */

enum { PARTITIONS = 3, EVENT_BYTES = 12 * KIB };

/* Each event begins with the offset that it is meant to get. */
static void stage_event(struct buffer *effects, struct bytes topic, uint32_t partition,
                        uint64_t offset)
{
    const size_t start = flow_begin_effect(effects);
    topics_put_head(effects, &(struct topics_record){TOPICS_PUBLISH, TOPICS_PLACED, topic,
                                                     .partition = partition});
    put_u64(effects, offset);
    buffer_printf(effects, "%*s", EVENT_BYTES, "");
    flow_end_effect(effects, start);
}

static void publish_atomically(struct client *host, uint64_t ends[PARTITIONS], bool refused)
{
    const size_t invocations = host->invocations;
    post(host, (struct flow_record){FLOW_REQUEST, .target = ACTOR("a")});
    AWAIT(host->invocations > invocations);
    struct random *random = world_random(scene.world);
    struct buffer effects = {0};
    for (uint64_t count = 1 + random_below(random, 8); count > 0; count--) {
        const uint32_t partition = (uint32_t)random_below(random, PARTITIONS);
        stage_event(&effects, BYTES("t"), partition, refused ? UINT64_MAX : ends[partition]++);
    }
    if (refused)
        stage_event(&effects, BYTES("missing"), 0, 0);
    commit(host,
           (struct flow_record){FLOW_COMMIT, .ticket = host->last.ticket,
                                .version = host->last.version, .effects = buffer_bytes(&effects)});
    buffer_free(&effects);
}

/* Reads all the partitions at once, and moves each offset past what came. */
static void read_on(struct client *client, uint64_t offsets[PARTITIONS])
{
    struct buffer places = {0}, question = {0};
    for (uint32_t i = 0; i < PARTITIONS; i++)
        topics_put_place(&places, (struct topic_place){i, offsets[i]});
    topics_put_query(&question, &(struct topics_query){TOPICS_QUERY_READ, .topic = BYTES("t"),
                                                       .places = buffer_bytes(&places)});
    assert_int_equal(ask_bytes(client, buffer_bytes(&question)), 0);
    struct reader items = reader_of(buffer_bytes(&scene.reply.bytes));
    for (struct topics_item item; topics_take_item(&items, &item);) {
        for (struct kafka_batch batch; kafka_batch_take(&item.bytes, &batch) == 0;) {
            struct kafka_cursor cursor;
            struct kafka_record event = {0};
            assert_true(kafka_cursor_open(&cursor, &batch, NULL) == 0 &&
                        kafka_cursor_next(&cursor, &event));
            assert_int_equal(event.offset, offsets[item.place.partition]++);
            struct reader value = reader_of(event.value);
            assert_int_equal(take_u64(&value), event.offset);
        }
    }
    buffer_free(&places);
    buffer_free(&question);
}

static void x1_a_reader_gets_the_events_of_accepted_commits_only(void **state)
{
    struct client *host = join(true);
    topics_put_head(
        session_begin(host->session),
        &(struct topics_record){TOPICS_CREATE, .topic = BYTES("t"), .partitions = PARTITIONS});
    session_end(host->session);
    uint64_t ends[PARTITIONS] = {0};
    for (unsigned i = 0; i < 120; i++)
        publish_atomically(host, ends, i % 17 == 5);
    bury_the_past(host);
    restart_node();
    /* Reads end in the middle of commits, and the next ones start from the hints that they leave.
     */
    for (uint64_t start = 0; start < 12; start++) {
        uint64_t offsets[PARTITIONS] = {start, 2 * start, 3 * start};
        for (unsigned reads = 0; memcmp(offsets, ends, sizeof ends) != 0; reads++) {
            assert_true(reads < 100);
            read_on(host, offsets);
        }
    }
}

#define NODE_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(g7_a1_nothing_that_a_fenced_host_sends_takes_effect),
        NODE_TEST(a13_a15_requests_reminders_and_results_outlast_trimming_and_power_loss),
        NODE_TEST(a9_a_deadlock_is_reported_and_an_operator_ends_it),
        NODE_TEST(a_member_reads_only_its_own_application),
        NODE_TEST(x1_a_reader_gets_the_events_of_accepted_commits_only),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
