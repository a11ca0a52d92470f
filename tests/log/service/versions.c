/* Changing the cluster's version, what nodes do not know, and replicas that differ. */
#include "tests/log/service/town.h"

#include "log/service/ledger.h"

#define OFFICES_EACH(office, town)                                                                 \
    for (struct office * (office) = (town)->offices;                                               \
         (office) < (town)->offices + (town)->founders; (office)++)

static struct replica_status status_of(const struct office *office)
{
    struct replica_status status;
    replica_status(service_replica(office->service), &status);
    return status;
}

static int restart_with(struct office *office, uint32_t version_max)
{
    office_kill(office);
    office->town->options.replica.version_max = version_max;
    return office_try_start(office);
}

static void upgrade(struct office *office)
{
    assert_int_equal(restart_with(office, CLUSTER_VERSION_2), 0);
}

static struct town *start_at_version_1(void **state)
{
    struct town *town = *state;
    town->options.replica.version_max = CLUSTER_VERSION_1;
    town_start(town, 3);
    return town;
}

static void settle_at_version(struct town *town, uint32_t version)
{
    world_run(town->world, 5 * SECOND);
    town_await_agreement(town);
    OFFICES_EACH(office, town)
    {
        assert_false(office->stopped);
        if (office->service)
            assert_int_equal(office->post.machine.version, version);
    }
}

static void write_to_self(struct citizen *citizen, size_t count, size_t size)
{
    for (size_t i = 0; i < count; i++) {
        citizen_write(citizen, citizen, size, false);
        AWAIT(citizen->town, citizen->applied == citizen->numbered);
    }
}

static void take_checkpoint(struct office *office)
{
    const uint64_t applied = service_applied(office->service);
    replica_checkpoint(service_replica(office->service));
    AWAIT(office->town, status_of(office).checkpoint >= applied);
}

static struct office *a_follower(struct town *town)
{
    return &town->offices[town_await_leader(town)->id % town->founders];
}

/* ---- Changing the version ---- */

static void new_cluster_has_its_version_before_it_serves(void **state)
{
    struct town *town = *state;
    town->founders = 3;
    OFFICES_EACH(office, town)
    office_start(office);
    assert_int_equal(town_await_leader(town)->post.machine.version, CLUSTER_VERSION_HIGHEST);
}

/* The first leader dies at each moment of the founding, and one founder stays away. */
static void interrupted_founding_leaves_no_cluster_at_version_1(void **state)
{
    size_t resumed = 0;
    for (uint64_t delay = 0; delay < 4 * MILLISECOND; delay += 50 * MICROSECOND) {
        struct town *town = town_open(&(struct world_options){.seed = 1});
        struct office *offices = town->offices;
        town->founders = 3;
        OFFICES_EACH(office, town)
        office_start(office);
        AWAIT(town, status_of(&offices[0]).cluster);
        world_run(town->world, delay);
        OFFICES_EACH(office, town)
        office_kill(office);
        office_start(&offices[0]);
        office_start(&offices[1]);
        if (WORLD_UNTIL(town->world, town_leader(town), 5 * SECOND)) {
            assert_int_equal(town_leader(town)->post.machine.version, CLUSTER_VERSION_HIGHEST);
            resumed++;
        }
        office_start(&offices[2]);
        assert_int_equal(town_await_leader(town)->post.machine.version, CLUSTER_VERSION_HIGHEST);
        town_close(town);
    }
    assert_int_not_equal(resumed, 0);
}

static void lone_node_upgrades_before_it_serves(void **state)
{
    struct town *town = *state;
    town->options.replica.version_max = CLUSTER_VERSION_1;
    town_start(town, 1);
    upgrade(&town->offices[0]);
    assert_int_equal(town_await_leader(town)->post.machine.version, CLUSTER_VERSION_2);
}

static void version_rises_with_the_last_node_and_not_before(void **state)
{
    struct town *town = start_at_version_1(state);
    struct citizen *citizen = citizen_join(town);
    OFFICES_EACH(office, town)
    {
        settle_at_version(town, CLUSTER_VERSION_1);
        write_to_self(citizen, 10, 100);
        take_checkpoint(office); /* Each at another position. */
        upgrade(office);
    }
    write_to_self(citizen, 10, 100);
    settle_at_version(town, CLUSTER_VERSION_2);
    assert_int_not_equal(service_digest(town->offices[0].service), 0);

    assert_int_equal(restart_with(&town->offices[0], CLUSTER_VERSION_1), -EPROTONOSUPPORT);
    assert_contains(town->offices[0].outcome.message, "has format version 2");
}

static void node_can_go_back_while_another_is_old(void **state)
{
    struct town *town = start_at_version_1(state);
    upgrade(&town->offices[0]);
    upgrade(&town->offices[1]);
    settle_at_version(town, CLUSTER_VERSION_1);
    take_checkpoint(&town->offices[0]);

    /* What it said before it went away no longer counts, even with a leader that heard it. */
    office_kill(&town->offices[0]);
    upgrade(&town->offices[2]);
    town_administer(town, (struct admin_request){.verb = ADMIN_TRANSFER, .subject = 2});
    assert_int_equal(town_await_leader(town)->id, 2);
    settle_at_version(town, CLUSTER_VERSION_1);
    assert_int_equal(restart_with(&town->offices[0], CLUSTER_VERSION_1), 0);
    settle_at_version(town, CLUSTER_VERSION_1);
}

static struct reply add_fourth(struct town *town)
{
    return town_administer(town,
                           (struct admin_request){.verb = ADMIN_ADD,
                                                  .subject = 4,
                                                  .body = bytes_of_text(town->offices[3].address)});
}

static void learner_that_is_away_holds_the_version_back(void **state)
{
    struct town *town = start_at_version_1(state);
    assert_int_equal(add_fourth(town).outcome.code, -ETIMEDOUT);
    OFFICES_EACH(office, town)
    upgrade(office);
    settle_at_version(town, CLUSTER_VERSION_1);
    upgrade(&town->offices[3]);
    settle_at_version(town, CLUSTER_VERSION_2);
}

static void ignore_change(void *context, const struct error *outcome)
{
}

static void old_node_holds_the_version_back_until_its_removal_commits(void **state)
{
    struct town *town = start_at_version_1(state);
    struct office *leader = &town->offices[0];
    upgrade(leader);
    upgrade(&town->offices[1]);
    settle_at_version(town, CLUSTER_VERSION_1);
    town_administer(town, (struct admin_request){.verb = ADMIN_TRANSFER, .subject = 1});
    settle_at_version(town, CLUSTER_VERSION_1);

    disk_stall(town->offices[1].computer, SECOND);
    const struct replica_change removal = {REPLICA_REMOVE, 3, .done = ignore_change};
    assert_int_equal(replica_change(service_replica(leader->service), &removal, NULL), 0);
    world_run(town->world, 300 * MILLISECOND);
    assert_int_equal(restart_with(leader, CLUSTER_VERSION_1), 0);
}

static void older_node_is_refused_by_name(void **state)
{
    struct town *town = *state;
    struct office *old = &town->offices[3];
    assert_int_equal(restart_with(old, CLUSTER_VERSION_1), 0);
    const struct reply reply = add_fourth(town);
    assert_int_equal(reply.outcome.code, -EPROTONOSUPPORT);
    assert_contains(reply.outcome.message, "node 4 runs a release of Keel that has only version 1");
    assert_int_equal(status_of(old).last, 0);
    upgrade(old);
    assert_int_equal(add_fourth(town).outcome.code, 0);

    /* One that has lost its directory calls the others, and is told. */
    old = a_follower(town);
    office_kill(old);
    disk_wipe(old->computer);
    assert_int_equal(restart_with(old, CLUSTER_VERSION_1), 0);
    AWAIT(town, strstr(status_of(old).trouble, "the cluster is at version 2"));
    assert_int_equal(status_of(old).last, 0);
}

static void limits_are_the_logs_and_not_the_nodes(void **state)
{
    struct town *town = *state;
    for (size_t i = 0; i < 3; i++)
        town->offices[i].limit = 100 + i;
    town_start(town, 3);
    const uint64_t recorded = town_await_leader(town)->limit;
    OFFICES_EACH(office, town)
    {
        assert_int_equal(office->post.limit, recorded);
        take_checkpoint(office);
        upgrade(office);
        assert_int_equal(office->post.limit, recorded);
        town_await_agreement(town);
    }
}

/* ---- Clients ---- */

static void newer_client_is_told_and_leaves_nothing(void **state)
{
    struct town *town = start_at_version_1(state);
    const uint64_t last = status_of(town_leader(town)).last;

    /* The first judges for itself, and the second leaves that to the leader. */
    const struct session_options options[] = {{.version = 2},
                                              {.greeting = bytes_of_text("version 2")}};
    for (size_t i = 0; i < COUNT_OF(options); i++) {
        const struct citizen *citizen = citizen_open(town, options[i]);
        AWAIT(town, citizen->ended);
        assert_contains(citizen->end.message, "needs a cluster of version 2");
    }
    const struct reply reply =
        town_administer(town, (struct admin_request){.verb = ADMIN_COMMAND, .version = 2});
    assert_contains(reply.outcome.message, "needs a cluster of version 2");
    assert_int_equal(status_of(town_leader(town)).last, last);
}

static void client_may_wait_for_the_version(void **state)
{
    struct town *town = start_at_version_1(state);
    struct session_options options = {.version = 2, .awaits_version = true, .join_timeout = NEVER};
    const struct citizen *patient = citizen_open(town, options);
    options.join_timeout = SECOND;
    const struct citizen *hasty = citizen_open(town, options);
    OFFICES_EACH(office, town)
    {
        settle_at_version(town, CLUSTER_VERSION_1);
        assert_false(patient->member || patient->ended);
        upgrade(office);
    }
    AWAIT(town, patient->member != 0);
    assert_contains(hasty->end.message, "needs a cluster of version 2");
}

/* ---- What a node does not know ---- */

static const uint8_t unknown[] = {POST_UNKNOWN, 1};

static void garbage_of_clients_stops_no_node(void **state)
{
    struct town *town = start_at_version_1(state);
    struct citizen *citizen = citizen_join(town);
    OFFICES_EACH(office, town)
    upgrade(office);

    /* Some are on their way as the version changes. */
    for (unsigned after = 0; after < 20; after += town->offices[0].post.machine.version == 2) {
        put_bytes(session_begin(citizen->session), bytes_of(unknown, sizeof unknown));
        citizen->numbered = session_end(citizen->session);
        world_run(town->world, 200 * MICROSECOND);
    }
    write_to_self(citizen, 1, 8);
    const struct admin_request command = {.verb = ADMIN_COMMAND,
                                          .body = bytes_of(unknown, sizeof unknown)};
    assert_int_equal(town_administer(town, command).outcome.code, -EOPNOTSUPP);
    settle_at_version(town, CLUSTER_VERSION_2);
}

static void assert_all_stop_at(struct town *town, enum record_kind kind)
{
    struct office *leader = town_await_leader(town);
    struct replica *replica = service_replica(leader->service);
    const uint64_t position =
        replica_propose(replica, kind, 0, 0, bytes_of(unknown, sizeof unknown));
    assert_int_not_equal(position, 0);
    assert_int_equal(replica_propose(replica, RECORD_LEADER_DATA, 0, 0, bytes_of_text("next")),
                     position + 1);
    for (int run = 0; run < 2; run++) {
        AWAIT(town,
              town->offices[0].stopped + town->offices[1].stopped + town->offices[2].stopped >=
                  2 - run);
        OFFICES_EACH(office, town)
        {
            assert_int_equal(office->post.letters, 0);
            if (office->stopped)
                assert_contains(office->outcome.message, "is unknown to this Keel");
            upgrade(office);
        }
    }
}

static void unknown_kind_is_never_skipped(void **state)
{
    assert_all_stop_at(*state, (enum record_kind)200);
}

static void unknown_record_of_the_machine_is_never_skipped(void **state)
{
    assert_all_stop_at(*state, RECORD_LEADER_DATA);
}

static enum ledger_result apply_version(struct ledger *ledger, uint8_t version, uint8_t limit,
                                        uint8_t value)
{
    const uint8_t body[] = {version, limit, value};
    return ledger_apply(ledger,
                        &(struct record){.position = 1,
                                         .kind = RECORD_VERSION,
                                         .body = bytes_of(body, sizeof body)},
                        1);
}

static void ledger_knows_its_versions_limits_and_items(void **state)
{
    struct post post;
    struct ledger ledger;
    post_init(&post);
    post.limit = 5;
    ledger_init(&ledger, &post.machine, NULL, NULL);
    for (uint8_t value = 7; value <= 8; value++) {
        assert_int_equal(apply_version(&ledger, 2, MACHINE_LIMIT_FIRST, value), LEDGER_APPLIED);
        assert_int_equal(post.limit, value);
    }
    assert_int_equal(apply_version(&ledger, 2, MACHINE_LIMIT_FIRST + 1, 1), LEDGER_UNKNOWN);
    assert_int_equal(apply_version(&ledger, CLUSTER_VERSION_HIGHEST + 1, 1, 1), LEDGER_UNKNOWN);

    ledger_reset(&ledger);
    assert_int_equal(post.limit, 5);
    assert_int_equal(post.machine.version, CLUSTER_VERSION_1);
    assert_int_equal(ledger_load(&ledger, SNAPSHOT_SERVICE, bytes_of(unknown, 1), NULL),
                     -EPROTONOSUPPORT);
    assert_int_equal(ledger_load(&ledger, SNAPSHOT_SERVICE + 1, bytes_of(unknown + 1, 1), NULL),
                     -EPROTONOSUPPORT);
    ledger_free(&ledger);
    post_free(&post);
}

/* ---- Digests ---- */

/* It forgets the citizen for one letter, and so makes a delivery fewer than the others. */
static void lose_a_letter(struct office *office, struct citizen *citizen)
{
    struct town *town = office->town;
    town_await_agreement(town);
    office->post.members[0] = 0;
    struct buffer letter = {0};
    letter_encode(&letter, citizen->member, (struct bytes){0});
    const uint64_t letters = office->post.letters;
    assert_int_equal(
        service_propose(town_leader(town)->service, (struct bytes){0}, buffer_bytes(&letter), NULL),
        0);
    buffer_free(&letter);
    AWAIT(town, office->post.letters > letters);
    office->post.members[0] = citizen->member;
}

/* A member that reads no letters, and is not evicted while a test runs. */
static struct citizen *absent_citizen(struct town *town)
{
    struct citizen *citizen = citizen_join(town);
    network_isolate(citizen->computer);
    return citizen;
}

static struct town *start_forgiving(void **state, uint32_t version_max)
{
    struct town *town = *state;
    town->options.member_timeout = town->options.grace = 3600 * SECOND;
    town->options.replica.version_max = version_max;
    town_start(town, 3);
    return town;
}

static void assert_outvoted_and_mend(struct office *odd)
{
    struct town *town = odd->town;
    assert_true(WORLD_UNTIL(town->world, odd->stopped, 3 * SECOND));
    assert_contains(odd->outcome.message, "differs from that of the majority");
    assert_int_equal(restart_with(odd, 0), -ENOTRECOVERABLE);
    assert_contains(odd->outcome.message, "differs from that of the majority");
    odd->stopped = false;
    settle_at_version(town, CLUSTER_VERSION_2);

    const struct reply reply = town_administer(town, (struct admin_request){.verb = ADMIN_STATUS});
    struct service_status status = reply.status;
    for (size_t i = 0; i < 3; i++)
        assert_string_equal(status_health(&status, i), i + 1 == odd->id ? "differs" : "up");
    service_status_free(&status);

    disk_wipe(odd->computer);
    upgrade(odd);
    settle_at_version(town, CLUSTER_VERSION_2);
    assert_false(status_of(town_leader(town)).nodes[odd->id - 1].digest_differs);
}

static void follower_that_differs_stops(void **state)
{
    struct town *town = start_forgiving(state, 0);
    struct office *odd = a_follower(town);
    const uint64_t term = replica_view(service_replica(odd->service))->term;
    lose_a_letter(odd, absent_citizen(town));
    assert_outvoted_and_mend(odd);
    assert_int_equal(replica_view(service_replica(odd->service))->term, term);
}

static void leader_that_differs_stops(void **state)
{
    struct town *town = start_forgiving(state, 0);
    struct office *odd = town_leader(town);
    lose_a_letter(odd, absent_citizen(town));
    assert_outvoted_and_mend(odd);
}

static void difference_is_found_under_steady_load(void **state)
{
    struct town *town = start_forgiving(state, 0);
    struct office *odd = a_follower(town);
    lose_a_letter(odd, absent_citizen(town));
    for (int i = 0; i < 5000 && !odd->stopped; i++) {
        assert_int_equal(service_barrier(town_leader(town)->service, NULL), 0);
        world_run(town->world, 200 * MICROSECOND);
    }
    assert_true(odd->stopped);
}

static void difference_from_version_1_shows_after_the_upgrade(void **state)
{
    struct town *town = start_forgiving(state, CLUSTER_VERSION_1);
    struct office *odd = &town->offices[0];
    lose_a_letter(odd, absent_citizen(town));
    take_checkpoint(odd);
    OFFICES_EACH(office, town)
    {
        settle_at_version(town, CLUSTER_VERSION_1);
        upgrade(office);
    }
    AWAIT(town, odd->post.machine.version == CLUSTER_VERSION_2);
    assert_outvoted_and_mend(odd);
}

static void two_that_differ_serve_nobody_until_a_third_decides(void **state)
{
    struct town *town = start_forgiving(state, 0);
    struct citizen *citizen = absent_citizen(town);
    struct office *leader = town_leader(town), *away = a_follower(town);
    struct office *odd = &town->offices[away->id % 3];
    office_kill(away);
    lose_a_letter(odd, citizen);
    world_run(town->world, 10 * SECOND);
    assert_null(town_leader(town));
    assert_false(leader->stopped || odd->stopped);
    assert_false(replica_view(service_replica(odd->service))->current);
    assert_contains(status_of(leader).trouble, "no majority agrees");

    office_start(away);
    AWAIT(town, town_leader(town));
    assert_outvoted_and_mend(odd);
}

static void digest_survives_checkpoints_and_catching_up(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct office *behind = a_follower(town);
    office_kill(behind);
    for (int round = 0; round < 3; round++) {
        write_to_self(citizen, 30, 20 * KIB);
        take_checkpoint(town_leader(town));
    }
    office_start(behind);
    write_to_self(citizen, 30, 100);
    settle_at_version(town, CLUSTER_VERSION_2);
    assert_int_equal(replica_stats(service_replica(behind->service))->snapshots_installed, 1);
}

/* Every byte counts, at every length. */
static void digest_of_bytes_misses_none(void **state)
{
    uint8_t bytes[70] = {0};
    for (size_t size = 1; size <= sizeof bytes; size++) {
        const uint64_t plain = digest_bytes(1, bytes_of(bytes, size));
        assert_int_not_equal(plain, digest_bytes(1, bytes_of(bytes, size - 1)));
        for (size_t i = 0; i < size; i++) {
            bytes[i] = 1;
            assert_int_not_equal(plain, digest_bytes(1, bytes_of(bytes, size)));
            bytes[i] = 0;
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        UNSTARTED_TEST(new_cluster_has_its_version_before_it_serves),
        cmocka_unit_test(interrupted_founding_leaves_no_cluster_at_version_1),
        UNSTARTED_TEST(lone_node_upgrades_before_it_serves),
        UNSTARTED_TEST(version_rises_with_the_last_node_and_not_before),
        UNSTARTED_TEST(node_can_go_back_while_another_is_old),
        UNSTARTED_TEST(learner_that_is_away_holds_the_version_back),
        UNSTARTED_TEST(old_node_holds_the_version_back_until_its_removal_commits),
        TOWN_TEST(older_node_is_refused_by_name),
        UNSTARTED_TEST(limits_are_the_logs_and_not_the_nodes),
        UNSTARTED_TEST(newer_client_is_told_and_leaves_nothing),
        UNSTARTED_TEST(client_may_wait_for_the_version),
        UNSTARTED_TEST(garbage_of_clients_stops_no_node),
        TOWN_TEST(unknown_kind_is_never_skipped),
        TOWN_TEST(unknown_record_of_the_machine_is_never_skipped),
        cmocka_unit_test(ledger_knows_its_versions_limits_and_items),
        UNSTARTED_TEST(follower_that_differs_stops),
        UNSTARTED_TEST(leader_that_differs_stops),
        UNSTARTED_TEST(difference_is_found_under_steady_load),
        UNSTARTED_TEST(difference_from_version_1_shows_after_the_upgrade),
        UNSTARTED_TEST(two_that_differ_serve_nobody_until_a_third_decides),
        TOWN_TEST(digest_survives_checkpoints_and_catching_up),
        cmocka_unit_test(digest_of_bytes_misses_none),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
