/* Records, deliveries and queries between sessions and a cluster, on simulated time. */
#include "tests/log/service/town.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/store.h"

static uint64_t frames_delivered(const struct town *town)
{
    uint64_t frames = 0;
    for (size_t i = 0; i < town->founders; i++)
        frames += office_stats(&town->offices[i]).delivery_frames;
    return frames;
}

static void a_call_is_one_frame_in_and_one_out_of_a_follower(void **state)
{
    enum { CALLS = 20 };
    struct town *town = *state;
    struct citizen *caller = citizen_join(town);
    struct citizen *host = citizen_join(town);
    struct office *leader = town_leader(town);
    host->replies = true;

    const uint64_t position = service_applied(leader->service);
    for (uint64_t call = 1; call <= CALLS; call++) {
        citizen_write(caller, host, 20, true);
        AWAIT(town, caller->received == call);
    }
    assert_ptr_not_equal(town_quickest(town), leader);
    assert_int_equal(office_stats(leader).record_frames, 2 * CALLS);
    assert_int_equal(office_stats(town_quickest(town)).delivery_frames, 2 * CALLS);
    assert_int_equal(frames_delivered(town), 2 * CALLS);
    assert_int_equal(service_applied(town_quickest(town)->service), position + 2 * CALLS);
    assert_int_equal(caller->applied, CALLS);

    /* The rest comes with heartbeats, and then the cluster writes nothing more. */
    world_run(town->world, SECOND);
    assert_int_equal(host->applied, CALLS);
    assert_int_equal(office_stats(leader).deliveries_unacknowledged, 0);
    const uint64_t idle = service_applied(leader->service);
    world_run(town->world, 30 * SECOND);
    assert_int_equal(service_applied(leader->service), idle);
}

static void a_receipt_that_is_asked_for_does_not_wait_for_a_heartbeat(void **state)
{
    struct town *town = *state;
    struct citizen *sender = citizen_join(town);
    struct citizen *other = citizen_join(town);
    for (int i = 0; i < 10; i++) {
        citizen_write(sender, other, 8, i % 2);
        if (i % 2)
            session_expedite(sender->session);
        assert_true(WORLD_UNTIL(town->world, sender->applied == sender->numbered, 5 * MILLISECOND));
    }
}

static void a_burst_travels_in_few_frames(void **state)
{
    enum { LETTERS = 20000 };
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    for (int i = 0; i < LETTERS; i++)
        citizen_write(citizen, citizen, 8, true);
    AWAIT(town, citizen->applied == LETTERS);
    assert_in_range(office_stats(town_leader(town)).record_frames, 1, LETTERS / 500);
    assert_in_range(frames_delivered(town), 1, LETTERS / 500);
}

static void a_session_closed_amid_a_frame_delivers_no_more(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    citizen->last_wanted = SESSION_PREFETCH_MAX + 5;
    for (int i = 0; i < 3 * SESSION_PREFETCH_MAX; i++)
        citizen_write(citizen, citizen, 8, true);
    AWAIT(town, !citizen->session);
    world_run(town->world, SECOND);
    assert_int_equal(citizen->foreseen, 2 * SESSION_PREFETCH_MAX);
    assert_int_equal(citizen->received, citizen->last_wanted);
}

static void r1_records_apply_once_whenever_the_leader_dies(void **state)
{
    for (uint64_t seed = 1; seed <= 12; seed++) {
        struct town *town = town_open(&(struct world_options){.seed = seed});
        town_start(town, 3);
        struct citizen *citizen = citizen_join(town);
        struct office *leader = town_leader(town);

        citizen_write(citizen, citizen, 8, false);
        world_run(town->world, seed * 50 * MICROSECOND);
        network_reset(citizen->computer, leader->computer);
        citizen_write(citizen, citizen, 8, false);
        world_run(town->world, seed * 100 * MICROSECOND);
        office_kill(leader);
        citizen_write(citizen, citizen, 8, false);
        assert_true(WORLD_UNTIL(town->world, citizen->applied == 3, 250 * MILLISECOND));

        town_await_agreement(town);
        assert_int_equal(town_leader(town)->post.letters, 3);
        town_close(town);
    }
}

struct census {
    struct service_scan scan;
    uint64_t records;
    bool done;
    int status;
};

static bool count_record(struct service_scan *scan, const struct record *record)
{
    CONTAINER_OF(scan, struct census, scan)->records++;
    return true;
}

static void end_census(struct service_scan *scan, int status)
{
    struct census *census = CONTAINER_OF(scan, struct census, scan);
    census->done = true;
    census->status = status;
}

static struct census take_census(struct office *office, uint64_t first, bool skip_trimmed)
{
    struct census census = {.scan = {.first = first,
                                     .last = service_applied(office->service),
                                     .skip_trimmed = skip_trimmed,
                                     .record = count_record,
                                     .done = end_census}};
    service_scan(office->service, &census.scan);
    AWAIT(office->town, census.done);
    return census;
}

static void stall_disks(struct town *town, uint64_t duration)
{
    for (size_t i = 0; i < town->founders; i++)
        disk_stall(town->offices[i].computer, duration);
}

static void r1_a_resend_to_the_same_leader_is_skipped_and_hidden(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct office *leader = town_leader(town);
    stall_disks(town, 100 * MILLISECOND);
    citizen_write(citizen, citizen, 8, false);
    world_run(town->world, 10 * MILLISECOND);
    network_reset(citizen->computer, NULL);

    AWAIT(town, office_stats(leader).resends_skipped == 1);
    town_await_agreement(town);
    assert_int_equal(citizen->received, 1);
    assert_int_equal(take_census(leader, 1, false).records, 1);
    assert_false(citizen->ended);
}

static void r11_a_scan_reports_trimmed_records_unless_told_to_skip(void **state)
{
    struct town *town = *state;
    town->options.replica.segment_bytes = 16 * KIB;
    town->options.replica.cache_bytes = 16 * KIB;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *citizen = citizen_join(town);
    for (int i = 0; i < 400; i++) {
        if (i == 200)
            office->post.keep_from = service_applied(office->service) + 1;
        citizen_write(citizen, citizen, 500, false);
        AWAIT(town, citizen->applied == citizen->numbered);
    }
    assert_int_equal(take_census(office, 1, false).status, -ENOENT);
    assert_int_equal(take_census(office, office->post.keep_from, true).records, 200);
}

static void a_scan_reads_each_byte_about_once(void **state)
{
    struct town *town = *state;
    town->options.replica.durability = DURABILITY_SYNC;
    town->options.replica.segment_bytes = 4 * MIB;
    town->options.replica.checkpoint_bytes = GIB;
    town->options.replica.cache_bytes = 16 * KIB;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *citizen = citizen_join(town);
    for (int i = 0; i < 60; i++) {
        citizen_write(citizen, citizen, 140 * KIB, false);
        AWAIT(town, citizen->applied == citizen->numbered);
    }
    const struct store_stats before = *replica_store_stats(service_replica(office->service));
    assert_int_equal(take_census(office, 1, false).records, 60);
    const struct store_stats *after = replica_store_stats(service_replica(office->service));
    assert_in_range(after->direct_read_bytes - before.direct_read_bytes,
                    before.batch_bytes * 9 / 10, before.write_bytes * 3 / 2);
}

static void r2_a_deposed_leader_confirms_nothing_and_answers_no_fresh_read(void **state)
{
    struct town *town = *state;
    struct citizen *stranded = citizen_join(town);
    struct citizen *outside = citizen_join(town);
    struct office *old = town_leader(town);
    network_isolate(old->computer);
    network_isolate(stranded->computer);
    network_unblock(old->computer, stranded->computer);
    network_unblock(stranded->computer, old->computer);

    citizen_write(outside, outside, 8, false);
    citizen_write(stranded, stranded, 8, false);
    struct reply reply;
    citizen_ask(stranded, "letters", READ_LINEARIZABLE, &reply);
    AWAIT(town, outside->applied == 1);
    assert_int_equal(stranded->applied, 0);
    assert_false(reply.arrived);

    network_heal(town->world);
    AWAIT(town, reply.arrived);
    assert_int_equal(reply.letters, 2);
}

static void n6_a_frozen_leader_is_left_behind(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct office *frozen = town_leader(town);
    computer_pause(frozen->computer);
    citizen_write(citizen, citizen, 8, false);
    assert_true(WORLD_UNTIL(town->world, citizen->applied == 1, 1500 * MILLISECOND));

    world_run(town->world, 5 * SECOND);
    computer_resume(frozen->computer);
    world_run(town->world, 5 * SECOND);
    town_await_agreement(town);
    assert_int_equal(frozen->post.letters, 1);
    assert_false(citizen->ended);
}

static void n6_a_silent_feed_is_replaced_and_its_queries_asked_again(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    network_block(town_quickest(town)->computer, citizen->computer);
    citizen_write(citizen, citizen, 8, false);
    struct reply reply;
    citizen_ask(citizen, "letters", READ_OWN_WRITES, &reply);
    assert_true(WORLD_UNTIL(town->world, reply.arrived && citizen->received, 1500 * MILLISECOND));
    assert_int_equal(reply.letters, 1);

    network_heal(town->world);
    world_run(town->world, 5 * SECOND);
    assert_int_equal(citizen->received, 1);
}

static void the_subscription_follows_the_leaders_hint(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct office *first = town_quickest(town);
    computer_pause(first->computer);
    citizen_write(citizen, citizen, 8, false);
    assert_true(WORLD_UNTIL(town->world, citizen->received == 1, 500 * MILLISECOND));

    world_run(town->world, SECOND);
    struct office *second = town_quickest(town);
    assert_true(second != first && second != town_leader(town));
    const uint64_t sent = office_stats(second).deliveries_sent;
    citizen_write(citizen, citizen, 8, false);
    AWAIT(town, citizen->received == 2);
    assert_int_equal(office_stats(second).deliveries_sent, sent + 1);
}

static void n7_a_member_that_stops_reading_gets_its_letters_from_storage_later(void **state)
{
    enum { LETTERS = 600, SIZE = 8000 };
    struct town *town = *state;
    town->options.member_timeout = 30 * SECOND;
    town->options.replica.cache_bytes = 64 * KIB;
    town_start(town, 3);
    struct citizen *sender = citizen_join(town);
    struct citizen *sleeper = citizen_join(town);
    computer_pause(sleeper->computer);
    for (int i = 0; i < LETTERS; i++) {
        citizen_write(sender, sleeper, SIZE, false);
        AWAIT(town, sender->applied == sender->numbered);
    }
    assert_in_range(office_stats(town_quickest(town)).deliveries_sent, 1, LETTERS / 2);

    /* What is left exists only in checkpoints and the records that they keep. */
    for (size_t i = 0; i < 3; i++)
        office_kill(&town->offices[i]);
    for (size_t i = 0; i < 3; i++)
        office_start(&town->offices[i]);
    computer_resume(sleeper->computer);
    AWAIT(town, sleeper->received == LETTERS);
    uint64_t read = 0;
    for (size_t i = 0; i < 3; i++)
        read += office_stats(&town->offices[i]).payloads_read;
    assert_true(read > 0);
}

static void n7_a_sender_that_outruns_the_disk_is_held_back(void **state)
{
    enum { SIZE = 60000 };
    struct town *town = *state;
    town->options.replica.window_bytes = 128 * KIB;
    town->options.payload_max = 64 * KIB;
    town->options.member_timeout = 200 * MILLISECOND;
    town_start(town, 1);
    struct citizen *citizen = citizen_join(town);
    assert_int_equal(session_admit(citizen->session, MIB, ADMIT_RESERVE), -EMSGSIZE);

    stall_disks(town, 800 * MILLISECOND);
    while (session_admit(citizen->session, SIZE, ADMIT_NEW) == 0)
        citizen_write(citizen, citizen, SIZE, true);
    assert_int_equal(session_admit(citizen->session, SIZE, ADMIT_NEW), -EAGAIN);
    assert_int_equal(session_admit(citizen->session, SIZE, ADMIT_RESERVE), 0);
    world_run(town->world, 700 * MILLISECOND);
    assert_in_range(office_stats(&town->offices[0]).records_received, 1, 6);

    AWAIT(town, citizen->applied == citizen->numbered);
    assert_int_equal(session_admit(citizen->session, SIZE, ADMIT_NEW), 0);
}

static void l5_a_full_disk_admits_only_work_that_is_under_way(void **state)
{
    struct town *town = *state;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *citizen = citizen_join(town);
    office->post.keep_from = 1;
    disk_set_capacity(office->computer, disk_used(office->computer));
    while (session_admit(citizen->session, 8000, ADMIT_NEW) == 0) {
        citizen_write(citizen, citizen, 8000, false);
        AWAIT(town, citizen->applied == citizen->numbered);
    }
    assert_int_equal(session_admit(citizen->session, 8, ADMIT_NEW), -ENOSPC);
    assert_int_equal(session_admit(citizen->session, 8, ADMIT_RESERVE), 0);

    disk_set_capacity(office->computer, 100 * GIB);
    AWAIT(town, session_admit(citizen->session, 8, ADMIT_NEW) == 0);
}

static void queries_see_earlier_writes_and_are_each_answered_once(void **state)
{
    enum { QUERIES = 700 }; /* More than may be out at a time. */
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct reply *replies = must_calloc(QUERIES, sizeof *replies);
    for (size_t i = 0; i < QUERIES; i++) {
        citizen_write(citizen, citizen, 8, true);
        citizen_ask(citizen, "letters", READ_OWN_WRITES, &replies[i]);
    }
    AWAIT(town, replies[QUERIES - 1].arrived);
    for (size_t i = 0; i < QUERIES; i++)
        assert_in_range(replies[i].letters, i + 1, QUERIES);

    citizen_ask(citizen, "hold", READ_OWN_WRITES, &replies[0]);
    citizen_ask(citizen, "nonsense", READ_LINEARIZABLE, &replies[1]);
    AWAIT(town, replies[1].arrived);
    assert_string_equal(replies[1].outcome.message, "no such question");
    struct office *feed = town_quickest(town);
    assert_non_null(feed->held);
    citizen_kill(citizen);
    assert_int_equal(replies[0].outcome.code, -ECANCELED);
    AWAIT(town, feed->held == NULL);
    free(replies);
}

static void linearizable_reads_share_a_barrier_and_see_past_a_lagging_feed(void **state)
{
    struct town *town = *state;
    struct citizen *reader = citizen_join(town);
    struct office *leader = town_leader(town);
    network_block(leader->computer, town_quickest(town)->computer);
    network_block(leader->computer, reader->computer); /* So it hears of no better feed. */
    town_administer(town, (struct admin_request){.verb = ADMIN_COMMAND, .body = bytes_of("", 1)});

    struct reply replies[3];
    for (size_t i = 0; i < COUNT_OF(replies); i++)
        citizen_ask(reader, "letters", READ_LINEARIZABLE, &replies[i]);
    assert_int_equal(session_next_sequence(reader->session), 2);
    world_run(town->world, 10 * MILLISECOND);
    network_heal(town->world);
    AWAIT(town, replies[2].arrived);
    for (size_t i = 0; i < COUNT_OF(replies); i++)
        assert_int_equal(replies[i].letters, 1);
}

static struct stream *dial_from_inside(void *context, const char *address)
{
    struct office *home = context;
    if (strcmp(address, home->address) == 0)
        return service_connect(home->service);
    return stream_connect(computer_loop(home->computer), address);
}

static void a_member_inside_the_leader_is_served_there(void **state)
{
    struct town *town = *state;
    struct office *leader = town_leader(town);
    struct citizen *citizen = citizen_open(
        town, (struct session_options){.dial = dial_from_inside, .dial_context = leader});
    AWAIT(town, citizen->member != 0);
    citizen_write(citizen, citizen, 8, false);
    AWAIT(town, citizen->received == 1);
    assert_int_equal(office_stats(leader).deliveries_sent, 1);
}

/* A step lets a real loop poll. */
static void records_are_steps_and_heartbeats_are_not(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    world_run(town->world, SECOND);
    uint64_t steps[3];
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        steps[i] = computer_steps(town->offices[i].computer);

    world_run(town->world, 30 * SECOND);
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        assert_int_equal(computer_steps(town->offices[i].computer), steps[i]);

    citizen_write(citizen, citizen, 8, false);
    world_run(town->world, SECOND);
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        assert_in_range(computer_steps(town->offices[i].computer) - steps[i], 1, 8);
}

static void ticks_are_written_only_when_due(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    struct office *leader = town_leader(town);
    const uint64_t start = world_now(town->world);
    leader->post.alarm.steady = replica_time(service_replica(leader->service)).steady + 5 * SECOND;
    citizen_write(citizen, citizen, 8, false);
    AWAIT(town, leader->post.ticks > 0);
    assert_in_range(world_now(town->world) - start, 4750 * MILLISECOND, 5010 * MILLISECOND);

    /* A14: a jump of the cluster's wall clocks is noticed. */
    leader->post.alarm.wall = replica_time(service_replica(leader->service)).wall + 3600 * SECOND;
    citizen_write(citizen, citizen, 8, false);
    world_run(town->world, 10 * SECOND);
    assert_int_equal(leader->post.ticks, 1);
    for (size_t i = 0; i < 3; i++)
        computer_jump_wall(town->offices[i].computer, (int64_t)(3600 * SECOND));
    world_run(town->world, 2 * SECOND);
    assert_int_equal(leader->post.ticks, 2);
}

static void replay_rebuilds_the_machine_from_the_files(void **state)
{
    struct town *town = *state;
    town->options.replica.segment_bytes = 16 * KIB;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *citizen = citizen_join(town);
    for (int i = 0; i < 100; i++) {
        citizen_write(citizen, citizen, 1000, false);
        AWAIT(town, citizen->applied == citizen->numbered);
    }
    const uint64_t digest = office->post.digest;
    office_kill(office);

    struct post post;
    struct service_replay replay;
    post_init(&post);
    struct loop *loop = computer_start(office->computer);
    assert_int_equal(service_replay(loop, "/data", &post.machine, &replay, NULL), 0);
    assert_int_equal(post.digest, digest);
    assert_in_range(replay.checkpoint, 1, replay.position);
    assert_int_equal(replay.members, 1);
    post_free(&post);
}

/* ---- Everything at once ---- */

static void inflict_fault(struct town *town, struct random *random)
{
    struct office *office = &town->offices[random_below(random, town->founders)];
    struct citizen *citizen = &town->citizens[random_below(random, town->citizen_count)];
    switch (random_below(random, 8)) {
    case 0:
        office_kill(office);
        office_start(office);
        break;
    case 1:
        network_reset(citizen->computer, NULL);
        break;
    case 2:
        network_block(office->computer, citizen->computer);
        break;
    case 3:
        network_isolate(office->computer);
        break;
    case 4:
        disk_stall(office->computer, random_below(random, SECOND));
        break;
    default:
        network_heal(town->world);
    }
}

static bool all_delivered(const struct town *town)
{
    for (size_t from = 0; from < town->citizen_count; from++)
        for (size_t to = 0; to < town->citizen_count; to++)
            if (town->citizens[from].written[to] != town->citizens[to].read[from])
                return false;
    return true;
}

static void run_storm(uint64_t seed)
{
    struct town *town = town_open(&(struct world_options){.seed = seed, .split_percent = 20});
    struct random *random = world_random(town->world);
    town->options.member_timeout = town->options.grace = 1000 * SECOND;
    town->options.replica.segment_bytes = town->options.replica.cache_bytes = 16 * KIB;
    town->options.replica.durability = seed % 2 ? DURABILITY_SYNC : DURABILITY_REPLICATED;
    town_start(town, seed % 5 ? 3 : 5);
    for (int i = 0; i < 3; i++)
        citizen_join(town);

    for (int step = 0; step < 400; step++) {
        citizen_write(&town->citizens[random_below(random, 3)],
                      &town->citizens[random_below(random, 3)], random_between(random, 8, 600),
                      random_below(random, 2));
        if (random_below(random, 8) == 0)
            inflict_fault(town, random);
        world_run(town->world, random_below(random, step % 10 ? MILLISECOND : 500 * MILLISECOND));
    }
    network_heal(town->world);
    AWAIT(town, all_delivered(town));
    town_await_agreement(town);
    assert_int_equal(town_leader(town)->post.letters, 400);
    town_close(town);
}

static void every_letter_arrives_once_through_random_faults(void **state)
{
    const char *seeds = getenv("KEEL_SEEDS");
    const uint64_t count = seeds ? strtoull(seeds, NULL, 10) : 10;
    for (uint64_t seed = 1; seed <= count; seed++)
        run_storm(seed);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        TOWN_TEST(a_call_is_one_frame_in_and_one_out_of_a_follower),
        TOWN_TEST(a_receipt_that_is_asked_for_does_not_wait_for_a_heartbeat),
        TOWN_TEST(a_burst_travels_in_few_frames),
        TOWN_TEST(a_session_closed_amid_a_frame_delivers_no_more),
        cmocka_unit_test(r1_records_apply_once_whenever_the_leader_dies),
        TOWN_TEST(r1_a_resend_to_the_same_leader_is_skipped_and_hidden),
        UNSTARTED_TEST(r11_a_scan_reports_trimmed_records_unless_told_to_skip),
        UNSTARTED_TEST(a_scan_reads_each_byte_about_once),
        TOWN_TEST(r2_a_deposed_leader_confirms_nothing_and_answers_no_fresh_read),
        TOWN_TEST(n6_a_frozen_leader_is_left_behind),
        TOWN_TEST(n6_a_silent_feed_is_replaced_and_its_queries_asked_again),
        TOWN_TEST(the_subscription_follows_the_leaders_hint),
        UNSTARTED_TEST(n7_a_member_that_stops_reading_gets_its_letters_from_storage_later),
        UNSTARTED_TEST(n7_a_sender_that_outruns_the_disk_is_held_back),
        UNSTARTED_TEST(l5_a_full_disk_admits_only_work_that_is_under_way),
        TOWN_TEST(queries_see_earlier_writes_and_are_each_answered_once),
        TOWN_TEST(linearizable_reads_share_a_barrier_and_see_past_a_lagging_feed),
        TOWN_TEST(a_member_inside_the_leader_is_served_there),
        TOWN_TEST(records_are_steps_and_heartbeats_are_not),
        TOWN_TEST(ticks_are_written_only_when_due),
        UNSTARTED_TEST(replay_rebuilds_the_machine_from_the_files),
        cmocka_unit_test(every_letter_arrives_once_through_random_faults),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
