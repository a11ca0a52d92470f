/* What groups and transactions may take of a small memory budget, of full disks and of the log. */
#include "tests/unit.h"

#include <stdio.h>

#include "runtime/node/kafka/coordinator.h"
#include "tests/runtime/node/kafka/caller.h"

#define T BYTES("t")
#define G BYTES("g")
#define P BYTES("p")

static struct venue venue;
static struct caller *const caller = &venue.callers[0];
static struct topics_producer producer;
static const uint8_t zeros[2 << 20];

static int set_up(void **state)
{
    venue_open(&venue);
    return 0;
}

static int tear_down(void **state)
{
    venue_close(&venue);
    return 0;
}

/* ---- Memory ---- */

static void set_budget(uint64_t budget)
{
    venue.site.memory_budget = budget;
    venue_restart(&venue);
    SITE_AWAIT(&venue.site, venue.site.topics->machine->memory.limit == budget);
}

/* Each number has a group of its own. */
static struct bytes group_of(int number)
{
    char name[16];
    snprintf(name, sizeof name, "%d", number);
    return arena_copy(&venue.arena, bytes_of_text(name));
}

static const struct kafka_join_group_response *join(int group, struct bytes member, size_t bytes)
{
    enum { TIMEOUT_MS = 30 * 60 * 1000 };
    struct kafka_protocol protocol = {BYTES("range"), bytes_of(zeros, bytes)};
    return caller_call(caller, KAFKA_JOIN_GROUP,
                       &(struct kafka_join_group_request){group_of(group), TIMEOUT_MS, TIMEOUT_MS,
                                                          member, .protocol_type = BYTES("other"),
                                                          .protocols = {&protocol, 1}});
}

static int assign(int group, const struct kafka_join_group_response *joined, size_t bytes)
{
    struct kafka_assignment assignment = {joined->member, bytes_of(zeros, bytes)};
    const struct kafka_sync_group_response *response = caller_call(
        caller, KAFKA_SYNC_GROUP,
        &(struct kafka_sync_group_request){group_of(group), joined->generation, joined->member,
                                           .assignments = {&assignment, 1}});
    return response->error;
}

static void test_B1_groups_keep_to_an_eighth_of_the_budget_and_members_go_on(void **state)
{
    const struct bytes nobody = {0};
    set_budget(8 * MIB);
    assert_int_equal(join(0, nobody, 2 * MIB)->error, KAFKA_GROUP_MAX_SIZE_REACHED);
    const struct kafka_join_group_response *quiet = join(0, nobody, 10);
    assert_int_equal(assign(0, quiet, 2 * MIB), KAFKA_COORDINATOR_NOT_AVAILABLE);
    assert_int_equal(assign(0, quiet, 10), KAFKA_OK);

    int groups = 1;
    for (size_t bytes = 256 * KIB; bytes; bytes /= 2) {
        while (join(groups, nobody, bytes)->error == KAFKA_OK)
            assert_true(++groups < 100);
    }
    assert_in_range(venue.server->coordinator->bytes, MIB / 2, MIB);
    quiet = join(0, quiet->member, 1000);
    assert_int_equal(quiet->error, KAFKA_OK);
    assert_int_equal(assign(0, quiet, 1000), KAFKA_OK);
}

static void test_B1_a_new_leader_takes_up_only_the_groups_that_fit(void **state)
{
    for (int group = 0; group < 4; group++)
        assert_int_equal(assign(group, join(group, (struct bytes){0}, 400 * KIB), 1), KAFKA_OK);
    site_trim(&venue.site);
    set_budget(8 * MIB);
    venue_restart(&venue);
    assert_int_equal(venue.server->coordinator->group_table.count, 2);
    SITE_AWAIT(&venue.site, venue.site.topics->notes.count == 2);
}

/* ---- Disks ---- */

static bool disks_are_full(void)
{
    return replica_view(service_replica(venue.site.broker->service))->disk_full;
}

static void fill_disks(void)
{
    disk_set_capacity(venue.site.computer, disk_used(venue.site.computer));
    for (int i = 0; !disks_are_full(); i++) {
        assert_true(i < 10000);
        site_append(&venue.site, T, 1, (struct sample){100, .producer = -1});
    }
}

static void free_disks(void)
{
    disk_set_capacity(venue.site.computer, DISK_CAPACITY_DEFAULT);
    SITE_AWAIT(&venue.site, !disks_are_full());
}

static int commit(struct bytes group, size_t metadata_bytes)
{
    struct kafka_commit_partition partition = {0, .offset = 1, .leader_epoch = -1,
                                               .metadata = bytes_of(zeros, metadata_bytes)};
    struct kafka_commit_topic topic = {T, {&partition, 1}};
    const struct kafka_offset_commit_response *response =
        caller_call(caller, KAFKA_OFFSET_COMMIT,
                    &(struct kafka_offset_commit_request){group, -1, .topics = {&topic, 1}});
    return response->topics.at[0].partitions.at[0].error;
}

static int init(struct bytes id)
{
    const struct kafka_init_producer_id_response *response =
        caller_call(caller, KAFKA_INIT_PRODUCER_ID,
                    &(struct kafka_init_producer_id_request){id, 600000, -1, -1});
    if (response->error == KAFKA_OK)
        producer = (struct topics_producer){response->producer, response->epoch};
    return response->error;
}

static int begin(void)
{
    const struct kafka_add_offsets_to_txn_response *response =
        caller_call(caller, KAFKA_ADD_OFFSETS_TO_TXN,
                    &(struct kafka_add_offsets_to_txn_request){P, producer.id, producer.epoch, G});
    return response->error;
}

static int end(bool commits)
{
    caller_ask(caller, KAFKA_END_TXN, 3,
               &(struct kafka_end_txn_request){P, producer.id, producer.epoch, commits});
    return ((struct kafka_end_txn_response *)caller_take(caller))->error;
}

static int create(struct bytes name)
{
    struct kafka_new_topic topic = {name, .partitions = 1, .replication = 1};
    const struct kafka_create_topics_response *response = caller_call(
        caller, KAFKA_CREATE_TOPICS, &(struct kafka_create_topics_request){.topics = {&topic, 1}});
    return response->topics.at[0].error;
}

static void test_B2_full_disks_take_nothing_new(void **state)
{
    assert_true(commit(G, 10) == KAFKA_OK && init(P) == KAFKA_OK);
    fill_disks();
    assert_int_equal(commit(BYTES("new"), 0), KAFKA_NOT_COORDINATOR);
    assert_int_equal(commit(G, 11), KAFKA_NOT_COORDINATOR);
    assert_int_equal(init(BYTES("new")), KAFKA_NOT_COORDINATOR);
    assert_int_equal(create(BYTES("new")), KAFKA_STORAGE_ERROR);
    assert_int_equal(assign(0, join(0, (struct bytes){0}, 10), 10), KAFKA_OK);

    assert_int_equal(commit(G, 10), KAFKA_OK);
    assert_true(init(P) == KAFKA_OK && begin() == KAFKA_OK && end(false) == KAFKA_OK);
    assert_true(disks_are_full() && venue.site.topics->notes.count == 0);

    free_disks();
    assert_true(commit(BYTES("new"), 0) == KAFKA_OK && init(BYTES("new")) == KAFKA_OK);
    assert_int_equal(create(BYTES("new")), KAFKA_OK);
}

static void spend_ration(void)
{
    for (int i = 0; commit(G, 0) == KAFKA_OK; i++)
        assert_true(i < 10000);
    assert_true(disks_are_full());
}

static void test_B2_commits_leave_room_for_what_ends_or_removes(void **state)
{
    assert_true(commit(G, 0) == KAFKA_OK && commit(BYTES("h"), 0) == KAFKA_OK);
    assert_true(init(P) == KAFKA_OK && begin() == KAFKA_OK);
    fill_disks();
    spend_ration();
    assert_int_equal(end(true), KAFKA_OK);

    struct kafka_number index = {0};
    struct kafka_topic_indexes topic = {T, {&index, 1}};
    caller_call(caller, KAFKA_OFFSET_DELETE,
                &(struct kafka_offset_delete_request){BYTES("h"), {&topic, 1}});
    assert_null(topics_find_group(venue.site.topics, BYTES("h")));
    struct kafka_name name = {G};
    caller_call(caller, KAFKA_DELETE_GROUPS, &(struct kafka_delete_groups_request){{&name, 1}});
    assert_null(topics_find_group(venue.site.topics, G));

    free_disks();
    assert_int_equal(commit(G, 0), KAFKA_OK);
    fill_disks();
    assert_int_equal(commit(G, 0), KAFKA_OK); /* Each shortage has a ration of its own. */
}

/* ---- Turns ---- */

static uint64_t charged(void)
{
    uint64_t bytes = 0;
    LIST_EACH(link, &venue.server->clients)
        bytes += CONTAINER_OF(link, struct client, link)->sender.bytes;
    return bytes;
}

static void test_B5_commits_and_notes_count_towards_their_senders_turn(void **state)
{
    assert_int_equal(commit(G, 4000), KAFKA_OK);
    assert_true(charged() > 4000);
    assert_int_equal(assign(0, join(0, (struct bytes){0}, 10), 100000), KAFKA_OK);
    assert_true(charged() > 100000);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_B1_groups_keep_to_an_eighth_of_the_budget_and_members_go_on),
        TEST(test_B1_a_new_leader_takes_up_only_the_groups_that_fit),
        TEST(test_B2_full_disks_take_nothing_new),
        TEST(test_B2_commits_leave_room_for_what_ends_or_removes),
        TEST(test_B5_commits_and_notes_count_towards_their_senders_turn),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
