/* The pure table of epochs and outboxes, fed with records directly. */
#include "tests/unit.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/random.h"
#include "engine/base/reader.h"
#include "log/service/ledger.h"
#include "tests/log/service/post.h"

struct bench {
    struct post post;
    struct ledger ledger;
    uint64_t position;
    struct buffer body;
    struct bench *twin; /* Is given the same records. */
};

static void bench_init(struct bench *bench)
{
    *bench = (struct bench){0};
    post_init(&bench->post);
    ledger_init(&bench->ledger, &bench->post.machine, NULL, NULL);
}

static void bench_free(struct bench *bench)
{
    ledger_free(&bench->ledger);
    post_free(&bench->post);
    buffer_free(&bench->body);
}

static int set_up(void **state)
{
    bench_init(*state = NEW(struct bench));
    return 0;
}

static int tear_down(void **state)
{
    bench_free(*state);
    free(*state);
    return 0;
}

/* Uses up `body`. */
static enum ledger_result apply(struct bench *bench, enum record_kind kind, uint64_t member,
                                uint64_t sequence)
{
    const struct record record = {
        .position = ++bench->position,
        .kind = kind,
        .member = member,
        .sequence = sequence,
        .body = buffer_bytes(&bench->body),
    };
    const enum ledger_result result = ledger_apply(&bench->ledger, &record, 1);
    if (bench->twin)
        assert_int_equal(ledger_apply(&bench->twin->ledger, &record, 1), result);
    bench->body.size = 0;
    return result;
}

static enum ledger_result join(struct bench *bench, uint64_t token, const char *claim,
                               const char *greeting)
{
    join_request_encode(&bench->body, &(struct join_request){.token = token,
                                                             .claim = bytes_of_text(claim),
                                                             .greeting = bytes_of_text(greeting)});
    return apply(bench, RECORD_JOIN, 0, 0);
}

static enum ledger_result send_letter(struct bench *bench, uint64_t from, uint64_t sequence,
                                      uint64_t to)
{
    letter_encode(&bench->body, to, bytes_of_text("text"));
    return apply(bench, RECORD_DATA, from, sequence);
}

static enum ledger_result evict(struct bench *bench, uint64_t member)
{
    put_u8(&bench->body, DEPARTURE_SILENT);
    return apply(bench, RECORD_EVICT, member, 0);
}

static const char *history(struct bench *bench)
{
    return buffer_text(&bench->post.history);
}

static void each_join_and_departure_begins_an_epoch(void **state)
{
    struct bench *bench = *state;
    join(bench, 11, NULL, NULL);
    join(bench, 12, NULL, NULL);
    assert_int_equal(apply(bench, RECORD_LEAVE, 1, 1), LEDGER_APPLIED);
    assert_int_equal(evict(bench, 2), LEDGER_APPLIED);
    assert_int_equal(evict(bench, 2), LEDGER_RESENT);
    join(bench, 13, NULL, NULL);
    assert_string_equal(history(bench), "+1 +2 -1:left@3 -2:silent@4 +5 ");
    assert_int_equal(bench->ledger.epoch, 5);
}

static void r1_a_resent_or_refused_join_spends_no_epoch(void **state)
{
    struct bench *bench = *state;
    assert_int_equal(join(bench, 11, "name", NULL), LEDGER_APPLIED);
    assert_int_equal(join(bench, 11, "name", NULL), LEDGER_RESENT);
    assert_int_equal(join(bench, 12, "name", "unwelcome"), LEDGER_REFUSED);
    assert_int_equal(apply(bench, RECORD_JOIN, 0, 0), LEDGER_REFUSED);
    assert_int_equal(join(bench, 13, NULL, NULL), LEDGER_APPLIED);
    assert_string_equal(history(bench), "+1 +2 ");
}

static void r1_only_the_next_number_applies(void **state)
{
    static const struct {
        uint64_t sequence;
        enum ledger_result result;
    } steps[] = {
        {2, LEDGER_GAP},     {1, LEDGER_APPLIED}, {1, LEDGER_RESENT},
        {0, LEDGER_RESENT},  {3, LEDGER_GAP},     {2, LEDGER_APPLIED},
        {3, LEDGER_APPLIED}, {2, LEDGER_RESENT},  {NEVER, LEDGER_GAP},
    };
    struct bench *bench = *state;
    join(bench, 11, NULL, NULL);
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        assert_int_equal(send_letter(bench, 1, steps[i].sequence, 1), steps[i].result);
        assert_int_equal(skipped_contains(&bench->ledger.skipped, bench->position),
                         steps[i].result != LEDGER_APPLIED);
    }
    assert_int_equal(bench->post.letters, 3);
    assert_int_equal(apply(bench, RECORD_LEAVE, 1, 5), LEDGER_GAP);
}

static void a1_r9_nothing_of_a_fenced_member_applies(void **state)
{
    struct bench *bench = *state;
    join(bench, 11, "writer", NULL);
    join(bench, 12, "other", NULL);
    join(bench, 13, "writer", NULL);
    assert_int_equal(send_letter(bench, 1, 1, 3), LEDGER_FENCED);
    assert_int_equal(apply(bench, RECORD_LEAVE, 1, 1), LEDGER_FENCED);
    assert_int_equal(send_letter(bench, 99, 1, 3), LEDGER_FENCED);
    assert_int_equal(bench->post.letters, 0);
    assert_string_equal(history(bench), "+1 +2 +3 -1:fenced@4 ");
}

static void a_recovery_evicts_all_and_skips_the_lost_epochs(void **state)
{
    struct bench *bench = *state;
    join(bench, 11, NULL, NULL);
    put_u64(&bench->body, 7);
    apply(bench, RECORD_RECOVERY, 0, 0);
    assert_string_equal(history(bench), "+1 -1:recovery@29360129 ");

    put_u64(&bench->body, 2); /* A restored cluster counts its terms afresh. */
    apply(bench, RECORD_RECOVERY, 0, 0);
    assert_int_equal(bench->ledger.epoch, UINT64_C(8) << LEDGER_RECOVERY_SHIFT);
}

static void deliveries_stay_until_acknowledged(void **state)
{
    struct bench *bench = *state;
    join(bench, 11, NULL, NULL);
    for (uint64_t sequence = 1; sequence <= 10; sequence++)
        send_letter(bench, 1, sequence, 1);

    const struct outbox *outbox = &ledger_find(&bench->ledger, 1)->outbox;
    apply(bench, RECORD_ACKNOWLEDGE, 1, 7);
    apply(bench, RECORD_ACKNOWLEDGE, 1, 3);
    assert_int_equal(outbox->first, 8);
    assert_int_equal(outbox_at(outbox, 8)->settled, 7);
    assert_int_equal(outbox_at(outbox, 8)->payload.position, 9);
    assert_int_equal(load_u64(outbox_head(outbox, outbox_at(outbox, 10)).data), 1);

    apply(bench, RECORD_ACKNOWLEDGE, 1, NEVER);
    assert_int_equal(outbox->first, 11);
}

/* ---- Snapshots ---- */

struct copy {
    struct snapshot snapshot;
    struct bench bench;
    struct buffer kept; /* u64 positions. */
};

static void load_into_copy(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct copy *copy = CONTAINER_OF(snapshot, struct copy, snapshot);
    assert_int_equal(ledger_load(&copy->bench.ledger, section, item, NULL), 0);
}

static void note_kept(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
    if (first == last)
        put_u64(&CONTAINER_OF(snapshot, struct copy, snapshot)->kept, first);
}

static void copy_begin(struct copy *copy, struct bench *source)
{
    *copy = (struct copy){.snapshot = {.put = load_into_copy, .keep = note_kept}};
    bench_init(&copy->bench);
    ledger_save_begin(&source->ledger, &copy->snapshot, source->position);
}

static void copy_free(struct copy *copy)
{
    bench_free(&copy->bench);
    buffer_free(&copy->kept);
}

static bool copy_keeps(const struct copy *copy, uint64_t position)
{
    for (size_t at = 0; at < copy->kept.size; at += sizeof position)
        if (load_u64(copy->kept.data + at) == position)
            return true;
    return false;
}

static void random_step(struct bench *bench, struct random *random)
{
    const uint64_t id = random_between(random, 1, bench->ledger.epoch + 1);
    const struct ledger_member *member = ledger_find(&bench->ledger, id);
    const uint64_t choice = random_below(random, 100);
    if (choice < 4)
        join(bench, random_next(random), choice == 0 ? "claim" : NULL, NULL);
    else if (choice < 6)
        evict(bench, id);
    else if (choice < 12 && member)
        apply(bench, RECORD_ACKNOWLEDGE, id, random_below(random, member->outbox.next));
    else
        send_letter(bench, id, member ? member->sequence + (choice > 20) : 1,
                    random_between(random, 1, bench->ledger.epoch + 1));
}

static void assert_same_outbox(const struct outbox *a, const struct outbox *b,
                               const struct copy *copy)
{
    assert_int_equal(a->first, b->first);
    assert_int_equal(a->next, b->next);
    for (uint64_t number = a->first; number < a->next; number++) {
        const struct delivery *left = outbox_at(a, number);
        const struct delivery *right = outbox_at(b, number);
        assert_memory_equal(&left->payload, &right->payload, sizeof left->payload);
        assert_int_equal(left->settled, right->settled);
        assert_true(bytes_equal(outbox_head(a, left), outbox_head(b, right)));
        assert_true(copy_keeps(copy, left->payload.position));
    }
}

static void assert_same(const struct bench *original, const struct copy *copy)
{
    const struct ledger *a = &original->ledger;
    const struct ledger *b = &copy->bench.ledger;
    assert_int_equal(a->epoch, b->epoch);
    assert_int_equal(original->post.digest, copy->bench.post.digest);
    assert_int_equal(ledger_member_count(a), ledger_member_count(b));

    struct list *other = b->members.next;
    LIST_EACH(link, &a->members) {
        const struct ledger_member *left = ledger_member_of(link);
        const struct ledger_member *right = ledger_member_of(other);
        assert_int_equal(left->id, right->id);
        assert_int_equal(left->sequence, right->sequence);
        assert_ptr_equal(ledger_find_token(b, left->join.token), right);
        assert_true(bytes_equal(left->join.claim, right->join.claim));
        assert_same_outbox(&left->outbox, &right->outbox, copy);
        other = other->next;
    }
    assert_int_equal(a->skipped.count, b->skipped.count);
    for (size_t i = 0; i < a->skipped.count; i++)
        assert_memory_equal(&a->skipped.runs[i], &b->skipped.runs[i], sizeof *a->skipped.runs);
}

static void a_snapshot_written_in_slices_shows_one_moment(void **state)
{
    for (uint64_t seed = 1; seed <= 100; seed++) {
        struct random random = {seed};
        struct bench running;
        struct bench stopped;
        bench_init(&running);
        bench_init(&stopped);
        running.post.keep_from = 1;
        running.twin = &stopped;
        join(&running, 0, NULL, NULL);
        send_letter(&running, 1, 1, 1);
        for (int i = 0; i < 400; i++)
            random_step(&running, &random);

        struct copy copy;
        const uint64_t position = running.position;
        running.twin = NULL;
        copy_begin(&copy, &running);
        while (!ledger_save_step(&running.ledger, 1))
            for (int i = 0; i < 10; i++)
                random_step(&running, &random);
        assert_int_equal(ledger_loaded(&copy.bench.ledger, position, NULL), 0);
        assert_same(&stopped, &copy);

        copy_free(&copy);
        bench_free(&running);
        bench_free(&stopped);
    }
}

static void save_whole(struct bench *bench)
{
    struct copy copy;
    copy_begin(&copy, bench);
    while (!ledger_save_step(&bench->ledger, MIB)) {
    }
    copy_free(&copy);
}

static void a16_skipped_positions_are_forgotten_with_the_records_around_them(void **state)
{
    struct bench *bench = *state;
    join(bench, 11, NULL, NULL);
    send_letter(bench, 1, 9, 0);
    send_letter(bench, 1, 1, 0);
    send_letter(bench, 1, 9, 0);
    send_letter(bench, 1, 2, 0);
    bench->post.keep_from = 3;
    save_whole(bench);
    assert_int_equal(bench->ledger.skipped.forgotten, 2);
    assert_true(ledger_keeps(&bench->ledger, &(struct record){.position = 3, .kind = RECORD_DATA}));
    assert_false(
        ledger_keeps(&bench->ledger, &(struct record){.position = 4, .kind = RECORD_DATA}));

    bench->post.keep_from = 0;
    save_whole(bench);
    assert_int_equal(bench->ledger.skipped.count, 0);
}

static void a15_a_delivery_keeps_an_old_record_that_the_machine_let_go(void **state)
{
    struct bench *bench = *state;
    const struct record old = {.position = 2, .kind = RECORD_DATA};
    join(bench, 11, NULL, NULL);
    send_letter(bench, 1, 1, 0);
    save_whole(bench);
    assert_false(ledger_keeps(&bench->ledger, &old));

    struct machine_output *output = bench->post.machine.output;
    output->deliver(output, 1, (struct bytes){0}, (struct excerpt){.position = 2, .size = 1});
    assert_true(ledger_keeps(&bench->ledger, &old));
    apply(bench, RECORD_ACKNOWLEDGE, 1, 1);
    assert_false(ledger_keeps(&bench->ledger, &old));
}

static void l7_a_malformed_snapshot_is_an_error(void **state)
{
    static const char *const items[] = {
        "",                             /* No tag. */
        "\x02\x01\x01\x01\x01",         /* A member, cut short. */
        "\x03\x01\x01\x01\x01\x01\x01", /* A delivery to nobody. */
        "\x04\x05\x04",                 /* A run of skipped that ends before it begins. */
    };
    struct bench *bench = *state;
    for (size_t i = 0; i < COUNT_OF(items); i++)
        assert_int_equal(
            ledger_load(&bench->ledger, SNAPSHOT_SERVICE, bytes_of_text(items[i]), NULL), -EBADMSG);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(each_join_and_departure_begins_an_epoch),
        TEST(r1_a_resent_or_refused_join_spends_no_epoch),
        TEST(r1_only_the_next_number_applies),
        TEST(a1_r9_nothing_of_a_fenced_member_applies),
        TEST(a_recovery_evicts_all_and_skips_the_lost_epochs),
        TEST(deliveries_stay_until_acknowledged),
        TEST(a_snapshot_written_in_slices_shows_one_moment),
        TEST(a16_skipped_positions_are_forgotten_with_the_records_around_them),
        TEST(a15_a_delivery_keeps_an_old_record_that_the_machine_let_go),
        TEST(l7_a_malformed_snapshot_is_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
