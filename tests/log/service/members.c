/* Joining, leaving and eviction, administrators, and clients that misbehave, on simulated time. */
#include "tests/log/service/town.h"

#include <errno.h>

#include "log/protocol/messages.h"
#include "log/service/internal.h"

static const char *history(struct town *town)
{
    return buffer_text(&town_await_leader(town)->post.history);
}

/* How long it takes until the leader has applied the member's departure. */
static uint64_t time_eviction(struct town *town, const struct citizen *citizen)
{
    const uint64_t start = world_now(town->world);
    AWAIT(town,
          town_leader(town) && !ledger_find(&town_leader(town)->service->ledger, citizen->member));
    return world_now(town->world) - start;
}

static void leaving_comes_after_earlier_records_and_their_deliveries(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    for (int i = 0; i < 100; i++)
        citizen_write(citizen, citizen, 8, true);
    session_leave(citizen->session);
    AWAIT(town, citizen->ended);
    assert_int_equal(citizen->end.code, 0);
    assert_int_equal(citizen->received, 100);
    town_await_agreement(town);
    assert_string_equal(history(town), "+1 -1:left@2 ");
}

static void r1_a_join_whose_welcome_is_lost_makes_one_member(void **state)
{
    struct town *town = *state;
    struct office *leader = town_leader(town);
    struct citizen *citizen = citizen_open(town, (struct session_options){0});
    AWAIT(town, service_epoch(leader->service) == 1);
    assert_int_equal(citizen->member, 0);
    office_kill(leader);
    AWAIT(town, citizen->member != 0);
    world_run(town->world, 5 * SECOND);
    assert_string_equal(history(town), "+1 ");
}

static void a_killed_member_is_evicted_after_the_grace(void **state)
{
    struct town *town = *state;
    struct citizen *citizen = citizen_join(town);
    network_reset(citizen->computer, NULL);
    world_run(town->world, 5 * SECOND);
    assert_string_equal(history(town), "+1 ");

    citizen_kill(citizen);
    assert_in_range(time_eviction(town, citizen), 100 * MILLISECOND, 110 * MILLISECOND);
    assert_string_equal(history(town), "+1 -1:disconnected@2 ");
    assert_true(world_reported(town->world, "member 1 evicted (disconnected)"));
}

static void a1_a_frozen_member_is_fenced_and_learns_it(void **state)
{
    struct town *town = *state;
    struct citizen *frozen = citizen_join(town);
    struct citizen *other = citizen_join(town);
    computer_pause(frozen->computer);
    assert_in_range(time_eviction(town, frozen), 1750 * MILLISECOND, 2010 * MILLISECOND);

    citizen_write(frozen, other, 8, false);
    computer_resume(frozen->computer);
    AWAIT(town, frozen->ended);
    assert_int_equal(frozen->end.code, -ESTALE);
    assert_contains(frozen->end.message, "silent");
    world_run(town->world, SECOND);
    assert_int_equal(town_leader(town)->post.letters, 0);
    assert_false(other->ended);
}

static void a1_a_member_that_cannot_hear_the_cluster_is_evicted(void **state)
{
    struct town *town = *state;
    struct citizen *deaf = citizen_join(town);
    for (size_t i = 0; i < 3; i++)
        network_block(town->offices[i].computer, deaf->computer);
    assert_in_range(time_eviction(town, deaf), 2 * SECOND, 4 * SECOND);
    network_heal(town->world);
    AWAIT(town, deaf->ended);
    assert_int_equal(deaf->end.code, -ESTALE);
}

static void a_stalled_leader_evicts_nobody(void **state)
{
    struct town *town = *state;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *citizen = citizen_join(town);

    /* The member is stalled as well, so nothing of it waits to be read when the leader wakes. */
    computer_pause(office->computer);
    computer_pause(citizen->computer);
    world_run(town->world, 30 * SECOND);
    computer_resume(office->computer);
    world_run(town->world, SECOND);
    computer_resume(citizen->computer);
    world_run(town->world, 5 * SECOND);

    /* The member gives up on its connection, and has no answer on any new one. */
    computer_pause(office->computer);
    world_run(town->world, 30 * SECOND);
    computer_resume(office->computer);
    citizen_write(citizen, citizen, 8, false);
    world_run(town->world, 5 * SECOND);
    assert_string_equal(history(town), "+1 ");
    assert_int_equal(citizen->received, 1);
}

static void members_wait_out_a_lost_quorum_and_get_a_fresh_timeout(void **state)
{
    struct town *town = *state;
    struct citizen *patient = citizen_join(town);
    struct citizen *dead = citizen_join(town);
    for (size_t i = 0; i < 3; i++)
        office_kill(&town->offices[i]);
    citizen_kill(dead);
    citizen_write(patient, patient, 8, false);
    world_run(town->world, 30 * SECOND);

    office_start(&town->offices[1]);
    office_start(&town->offices[2]);
    town_await_leader(town);
    assert_in_range(time_eviction(town, dead), 2 * SECOND, 2010 * MILLISECOND);
    assert_int_equal(patient->received, 1);
}

static void r9_a_successor_fences_records_that_are_already_on_their_way(void **state)
{
    struct town *town = *state;
    const struct session_options claimant = {.claim = bytes_of_text("writer")};
    struct citizen *first = citizen_open(town, claimant);
    AWAIT(town, first->member != 0);
    struct office *leader = town_leader(town);
    for (size_t i = 0; i < 3; i++)
        disk_stall(town->offices[i].computer, 100 * MILLISECOND);

    struct citizen *second = citizen_open(town, claimant);
    world_run(town->world, 50 * MILLISECOND);
    citizen_write(first, first, 8, true);
    AWAIT(town, first->ended && second->member != 0);
    town_await_agreement(town);
    assert_int_equal(office_stats(leader).fenced_refused, 1);
    assert_int_equal(leader->post.letters, 0);
}

static void r9_a_member_of_a_wiped_cluster_does_not_pass_for_one_of_the_next(void **state)
{
    struct town *town = *state;
    town_start(town, 1);
    struct office *office = &town->offices[0];
    struct citizen *old = citizen_join(town);
    computer_pause(old->computer);
    office_kill(office);
    disk_wipe(office->computer);
    office_start(office);
    assert_int_equal(citizen_join(town)->member, old->member);

    citizen_write(old, old, 8, false);
    computer_resume(old->computer);
    AWAIT(town, old->ended);
    assert_contains(old->end.message, "another cluster");
    assert_int_equal(office->post.letters, 0);
}

static int bar_guests(void *context, const struct principal *principal, struct bytes greeting,
                      enum service_action action, struct bytes subject, struct error *refusal)
{
    return bytes_equal(subject, bytes_of_text("guest"))
               ? fail(refusal, -EACCES, "guests may not join")
               : 0;
}

static void a_join_that_fails_says_why(void **state)
{
    static const struct {
        const char *cluster, *greeting;
        int code;
        const char *words;
    } cases[] = {
        {"office2:7400", "", -EHOSTUNREACH, "office2:7400"},
        {"office1:7400", "guest", -EACCES, "guests may not join"},
        {" office1:7400, ", "unwelcome", -EACCES, "no room at the post office"},
    };
    struct town *town = *state;
    town->handler.permit = bar_guests;
    town_start(town, 1);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct citizen *citizen = citizen_open(
            town, (struct session_options){.cluster = cases[i].cluster,
                                           .greeting = bytes_of_text(cases[i].greeting)});
        AWAIT(town, citizen->ended);
        assert_int_equal(citizen->end.code, cases[i].code);
        assert_contains(citizen->end.message, cases[i].words);
    }
    assert_int_equal(service_epoch(town->offices[0].service), 0);
}

/* ---- Administrators ---- */

static void the_status_lists_members_and_departures(void **state)
{
    struct town *town = *state;
    citizen_join(town);
    struct citizen *doomed = citizen_join(town);
    const struct admin_request eviction = {.verb = ADMIN_EVICT, .subject = doomed->member};
    assert_int_equal(town_administer(town, eviction).outcome.code, 0);
    assert_int_equal(town_administer(town, eviction).outcome.code, -ESRCH);
    assert_int_equal(doomed->end.code, -ESTALE);

    struct reply reply = town_administer(town, (struct admin_request){.verb = ADMIN_STATUS});
    const struct service_status *status = &reply.status;
    assert_int_equal(status->leader, town_leader(town)->id);
    assert_int_equal(status->epoch, 3);
    assert_int_equal(status->replica.node_count, 3);
    assert_int_equal(status->member_count, 1);
    assert_string_equal(status->members[0].label, "citizen1");
    assert_true(status->members[0].connected);
    assert_int_equal(status->departure_count, 1);
    assert_int_equal(status->departures[0].why, DEPARTURE_FENCED);
    assert_true(status->departures[0].agreed_wall > status->departures[0].detected_wall);
    service_status_free(&reply.status);

    reply = town_administer(
        town, (struct admin_request){.verb = ADMIN_STATUS, .target = ADMIN_NODE, .node = 3});
    assert_int_equal(reply.status.replica.id, 3);
    service_status_free(&reply.status);
}

static void r3_commands_and_queries_find_the_leader_or_say_what_is_wrong(void **state)
{
    struct town *town = *state;
    const struct admin_request command = {.verb = ADMIN_COMMAND, .body = bytes_of("\0", 1)};
    const struct admin_request query = {.verb = ADMIN_QUERY, .body = bytes_of_text("letters")};
    assert_int_equal(town_administer(town, command).letters, 1);
    office_kill(town_leader(town));
    assert_int_equal(town_administer(town, query).letters, 1);

    for (size_t i = 0; i < 3; i++)
        office_kill(&town->offices[i]);
    assert_int_equal(town_administer(town, query).outcome.code, -EHOSTUNREACH);
    office_start(&town->offices[0]);
    assert_contains(town_administer(town, query).outcome.message, "has no leader");
}

static void r1_a_command_whose_leader_dies_has_an_unknown_outcome(void **state)
{
    struct town *town = *state;
    disk_set_trap(town_leader(town)->computer,
                  &(struct trap){.effect = TRAP_KILL, .kinds = OPS(FILE_WRITE)});
    const struct admin_request command = {.verb = ADMIN_COMMAND, .body = bytes_of("\0", 1)};
    assert_int_equal(town_administer(town, command).outcome.code, -ENOLINK);
}

static void a_session_follows_its_cluster_to_other_nodes(void **state)
{
    struct town *town = *state;
    town_start(town, 1);
    struct citizen *citizen = citizen_join(town);
    office_start(&town->offices[1]);
    const struct admin_request changes[] = {
        {.verb = ADMIN_ADD, .subject = 2, .body = bytes_of_text("office2:7400")},
        {.verb = ADMIN_TRANSFER},
        {.verb = ADMIN_REMOVE, .subject = 1},
    };
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        citizen_write(citizen, citizen, 8, false);
        assert_string_equal(town_administer(town, changes[i]).outcome.message, "");
    }
    office_kill(&town->offices[0]);
    citizen_write(citizen, citizen, 8, false);
    AWAIT(town, citizen->received == 4);
}

/* ---- Clients that break the protocol ---- */

struct raw {
    struct link *link;
    struct view_message view;
    struct welcome_message welcome;
    struct error refusal;
    bool ended;
};

static void on_raw_frame(void *context, uint16_t type, struct bytes body)
{
    struct raw *raw = context;
    if (type == MESSAGE_VIEW)
        assert_true(view_decode(body, &raw->view));
    else if (type == MESSAGE_WELCOME)
        assert_true(welcome_decode(body, &raw->welcome));
    else if (type == WIRE_REFUSAL)
        wire_take_refusal(body, &raw->refusal);
}

static void on_raw_ended(void *context, const struct error *error)
{
    struct raw *raw = context;
    raw->ended = true;
    link_close(raw->link);
}

static void raw_connect(struct town *town, struct raw *raw)
{
    static const struct link_handler events = {.frame = on_raw_frame, .ended = on_raw_ended};
    *raw = (struct raw){0};
    struct stream *stream =
        stream_connect(computer_loop(town->visitor), town_leader(town)->address);
    raw->link = link_open(stream, MIB, &events, raw);
}

static void raw_greet(struct town *town, struct raw *raw)
{
    raw_connect(town, raw);
    wire_put_hello(link_begin(raw->link, WIRE_HELLO), WIRE_ROLE_CLIENT, (struct bytes){0});
    link_end(raw->link);
    AWAIT(town, raw->view.leading);
}

static void raw_join(struct town *town, struct raw *raw, uint64_t token)
{
    raw_greet(town, raw);
    join_encode(link_begin(raw->link, MESSAGE_JOIN),
                &(struct join_message){.term = raw->view.term, .token = token});
    link_end(raw->link);
    AWAIT(town, raw->welcome.member != 0);
}

static void raw_send_record(struct raw *raw, enum record_kind kind, uint64_t sequence, size_t size)
{
    struct buffer entries = {0};
    const size_t start = entry_begin(&entries, kind);
    memset(buffer_extend(&entries, size), 0, size);
    entry_end(&entries, start);
    records_encode(
        link_begin(raw->link, MESSAGE_RECORDS),
        &(struct records_message){.sequence = sequence, .entries = buffer_bytes(&entries)});
    link_end(raw->link);
    buffer_free(&entries);
}

static void n8_a_bad_record_closes_its_connection_and_nothing_else(void **state)
{
    static const struct {
        enum record_kind kind;
        uint64_t sequence;
        size_t size;
        int refusal;
    } cases[] = {
        {RECORD_RECOVERY, 1, 0, -EPROTO},
        {RECORD_LEADER_DATA, 1, 1, -EPROTO},
        {RECORD_DATA, 0, 1, -EPROTO},
        {RECORD_DATA, 1, 1000 + MESSAGE_ENVELOPE_MAX + 1, -EPROTO},
        {RECORD_DATA, 2, 1, 0}, /* A gap: closing is how the sender is made to resend. */
    };
    struct town *town = *state;
    town->options.payload_max = 1000;
    town_start(town, 3);
    struct citizen *bystander = citizen_join(town);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct raw raw;
        raw_join(town, &raw, i);
        raw_send_record(&raw, cases[i].kind, cases[i].sequence, cases[i].size);
        assert_true(WORLD_UNTIL(town->world, raw.ended, SECOND));
        assert_int_equal(raw.refusal.code, cases[i].refusal);
    }
    citizen_write(bystander, bystander, 8, false);
    AWAIT(town, bystander->received == 1);
    town_await_agreement(town);
    assert_int_equal(town_leader(town)->post.letters, 1);
}

static void assert_has_the_member_timeout_to_return(struct town *town, const struct raw *raw)
{
    AWAIT(town, raw->ended);
    const struct citizen absent = {.member = raw->welcome.member};
    assert_in_range(time_eviction(town, &absent), 1900 * MILLISECOND, 2010 * MILLISECOND);
    assert_string_equal(history(town), "+1 -1:silent@2 ");
}

static void a_member_hung_up_on_for_a_gap_is_not_taken_for_dead(void **state)
{
    struct town *town = *state;
    struct raw raw;
    raw_join(town, &raw, 1);
    raw_send_record(&raw, RECORD_DATA, 2, 1);
    assert_has_the_member_timeout_to_return(town, &raw);
}

static void a_member_hung_up_on_for_a_second_feed_is_not_taken_for_dead(void **state)
{
    struct town *town = *state;
    struct raw raws[2];
    raw_join(town, &raws[0], 1);
    raw_greet(town, &raws[1]);
    const struct resume_message resume = {.member = raws[0].welcome.member, .token = 1};
    for (size_t i = 0; i < COUNT_OF(raws); i++) {
        resume_encode(link_begin(raws[i].link, MESSAGE_SUBSCRIBE), &resume);
        link_end(raws[i].link);
        world_run(town->world, 10 * MILLISECOND);
    }
    assert_has_the_member_timeout_to_return(town, &raws[0]);
    link_close(raws[1].link);
}

static void n8_strangers_are_refused_or_timed_out(void **state)
{
    struct town *town = *state;
    struct raw raw;
    raw_connect(town, &raw);
    link_send(raw.link, WIRE_HELLO, bytes_of("KEEL\x09\x00\x02\x00", 8));
    AWAIT(town, raw.ended);
    assert_contains(raw.refusal.message, "version 9");

    raw_connect(town, &raw);
    put_text(stream_output(link_stream(raw.link)), "GET / HTTP/1.1\r\n\r\n");
    assert_true(WORLD_UNTIL(town->world, raw.ended, SECOND));

    raw_connect(town, &raw);
    assert_true(WORLD_UNTIL(town->world, raw.ended, 6 * SECOND));
    assert_int_equal(office_stats(town_leader(town)).connections, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        TOWN_TEST(leaving_comes_after_earlier_records_and_their_deliveries),
        TOWN_TEST(r1_a_join_whose_welcome_is_lost_makes_one_member),
        TOWN_TEST(a_killed_member_is_evicted_after_the_grace),
        TOWN_TEST(a1_a_frozen_member_is_fenced_and_learns_it),
        TOWN_TEST(a1_a_member_that_cannot_hear_the_cluster_is_evicted),
        UNSTARTED_TEST(a_stalled_leader_evicts_nobody),
        TOWN_TEST(members_wait_out_a_lost_quorum_and_get_a_fresh_timeout),
        TOWN_TEST(r9_a_successor_fences_records_that_are_already_on_their_way),
        UNSTARTED_TEST(r9_a_member_of_a_wiped_cluster_does_not_pass_for_one_of_the_next),
        UNSTARTED_TEST(a_join_that_fails_says_why),
        TOWN_TEST(the_status_lists_members_and_departures),
        TOWN_TEST(r3_commands_and_queries_find_the_leader_or_say_what_is_wrong),
        TOWN_TEST(r1_a_command_whose_leader_dies_has_an_unknown_outcome),
        UNSTARTED_TEST(a_session_follows_its_cluster_to_other_nodes),
        UNSTARTED_TEST(n8_a_bad_record_closes_its_connection_and_nothing_else),
        TOWN_TEST(a_member_hung_up_on_for_a_gap_is_not_taken_for_dead),
        TOWN_TEST(a_member_hung_up_on_for_a_second_feed_is_not_taken_for_dead),
        TOWN_TEST(n8_strangers_are_refused_or_timed_out),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
