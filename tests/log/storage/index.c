/* The indexes of tags. A record's tag is its position modulo TAGS. */
#include <stdlib.h>

#include "tests/log/storage/subject.h"

enum { TAGS = 211, BATCH_RECORDS = 40 };

static bool active = true;

static bool is_active(const struct tagger *tagger)
{
    return active;
}

static void tag(const struct tagger *tagger, const struct record *record, struct tags *tags)
{
    tags_add(tags, record->position % TAGS);
}

static const struct tagger tagger = {is_active, tag};

static struct subject *opened(enum durability mode, struct subject *beside)
{
    struct subject *subject = subject_new(9, mode, beside);
    subject->keeping = (struct keeping){.ranged_every = 1};
    subject->options.segment_bytes = 512 * KIB;
    subject->options.cache_bytes = 96 * KIB;
    subject->options.tagger = &tagger;
    subject->body_bytes = 2000;
    assert_int_equal(subject_open(subject), 0);
    return subject;
}

/* Some batches are applied before they are written, and some after. */
static void load(struct subject *subject, unsigned batches)
{
    for (unsigned i = 0; i < batches; i++) {
        subject_append(subject, i % 5 ? BATCH_RECORDS : 1);
        if (i % 3)
            subject_await_stored(subject);
        struct batch batch;
        struct record records[BATCH_RECORDS];
        assert_true(store_cached(subject->store, subject->last, &batch));
        assert_int_equal(batch_records(&batch, NULL, NULL, records), 0);
        store_applied(subject->store, &batch, records);
    }
    subject_await_synced(subject);
    world_run(subject->world, SECOND);
}

struct reading {
    struct store_read read;
    struct subject *subject;
    uint64_t next; /* Every record before it that has one of the tags has been met. */
    int status;
    bool pending;
};

static bool is_tagged(const struct reading *reading, uint64_t position)
{
    const struct tags *tags = reading->read.tags;
    const size_t rank = tags_rank(tags, position % TAGS);
    return rank < tags->count && tags->at[rank] == position % TAGS;
}

static void pass_to(struct reading *reading, uint64_t position)
{
    const uint64_t every = reading->subject->keeping.ranged_every;
    for (; reading->next < position; reading->next++)
        assert_false(is_tagged(reading, reading->next) && reading->next % every == 0);
}

static void on_read(struct store_read *read, int status, struct batches batches)
{
    struct reading *reading = CONTAINER_OF(read, struct reading, read);
    struct subject *subject = reading->subject;
    reading->status = status;
    reading->pending = false;
    for (size_t i = 0; i < batches.count; i++) {
        assert_int_equal(batch_open(&subject->cursor, &batches.at[i]), 0);
        for (struct record record; batch_next(&subject->cursor, &record);) {
            assert_int_equal(record.sequence, record.position);
            assert_true(record.position == 1 ||
                        record.time.wall == subject->terms[record.position]);
            pass_to(reading, record.position);
            reading->next = max_u64(reading->next, record.position + 1);
        }
    }
}

/* Reads the whole log with `count` tags, and returns how many bytes that took of the disk. */
static uint64_t read_tagged(struct subject *subject, uint64_t first, size_t count, int status)
{
    struct tags tags = {0};
    for (size_t i = 0; i < count; i++)
        tags_add(&tags, (first + i * 3) % TAGS);
    tags_sort(&tags);
    const uint64_t before = store_stats(subject->store)->read_bytes;
    struct reading reading = {.subject = subject, .next = 1};
    while (reading.status == 0) {
        reading.read = (struct store_read){reading.next,      256 * KIB,     .skip_trimmed = true,
                                           .streaming = true, .tags = &tags, .done = on_read};
        reading.pending = true;
        store_read(subject->store, &reading.read);
        SUBJECT_AWAIT(subject, !reading.pending);
    }
    assert_int_equal(reading.status, status);
    if (status == -ERANGE)
        pass_to(&reading, subject->last + 1);
    free(tags.at);
    return store_stats(subject->store)->read_bytes - before;
}

static void expect_little_read(struct subject *subject)
{
    const uint64_t whole = read_tagged(subject, 0, TAGS, -ERANGE);
    assert_true(whole > subject->last / subject->keeping.ranged_every * 900);
    assert_true(read_tagged(subject, 7, 1, -ERANGE) < whole / 8);
    assert_true(read_tagged(subject, 200, 5, -ERANGE) < whole / 2);
}

static void reopen(struct subject *subject)
{
    assert_int_equal(subject_open(subject), 0);
    subject_checkpoint(subject);
    world_run(subject->world, 5 * SECOND);
}

static void a_read_takes_little_besides_its_own_records(void **state)
{
    for (enum durability mode = DURABILITY_SYNC; mode <= DURABILITY_REPLICATED; mode++) {
        struct subject *subject = opened(mode, NULL);
        load(subject, 120);
        expect_little_read(subject);

        const uint64_t written = store_stats(subject->store)->index_bytes;
        subject_stop(subject);
        reopen(subject);
        expect_little_read(subject);
        assert_true(store_stats(subject->store)->index_bytes < written / 4);

        load(subject, 30);
        subject_cut_power(subject, LOSE_SOME);
        reopen(subject);
        read_tagged(subject, 0, TAGS, -ERANGE);
        world_run(subject->world, 5 * SECOND);
        expect_little_read(subject);
        subject_free(subject);
    }
}

static void segments_that_were_passed_over_are_indexed_later(void **state)
{
    active = false;
    struct subject *subject = opened(DURABILITY_SYNC, NULL);
    load(subject, 100);
    subject_checkpoint(subject);
    assert_int_equal(subject_count_files(subject, ".index"), 0);
    read_tagged(subject, 7, 1, -ERANGE);
    active = true;
    load(subject, 1);
    expect_little_read(subject);
    subject_free(subject);
}

static void indexes_follow_trimming_and_imports(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, NULL);
    load(subject, 150);
    subject->keeping.ranged_every = 3;
    subject_checkpoint(subject);
    world_run(subject->world, 5 * SECOND);
    assert_true(store_stats(subject->store)->segments_rewritten > 0);
    expect_little_read(subject);

    struct subject *copy = opened(DURABILITY_SYNC, subject);
    load(copy, 40);
    copy->keeping = subject->keeping;
    assert_int_equal(subject_import(copy, subject), 1);
    world_run(subject->world, 5 * SECOND);
    expect_little_read(copy);
    subject_free(copy);

    subject->keeping = (struct keeping){0};
    subject_checkpoint(subject);
    world_run(subject->world, 5 * SECOND);
    assert_int_equal(subject_count_files(subject, ".index"), 0);
    subject_free(subject);
}

static void a_bad_index_is_made_again(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, NULL);
    load(subject, 60);
    for (unsigned harm = 0; harm < 4; harm++) {
        char *path = must_strdup(subject_find_file(subject, ".index"));
        const size_t size = disk_contents(subject->computer, path).size;
        const uint64_t before = store_stats(subject->store)->indexes_distrusted;
        if (harm < 2)
            disk_flip_bit(subject->computer, path, harm ? size - 1 : 9, 0);
        else if (harm == 2)
            disk_truncate(subject->computer, path, size / 2);
        else
            disk_lose_file(subject->computer, path);
        read_tagged(subject, TAGS - 1, 2 + harm, -ERANGE);
        assert_int_equal(store_stats(subject->store)->indexes_distrusted, before + 1);
        world_run(subject->world, SECOND);
        assert_int_equal(disk_contents(subject->computer, path).size, size);
        free(path);
    }
    expect_little_read(subject);
    subject_free(subject);
}

static void damage_to_an_excerpt_is_a_hole(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, NULL);
    load(subject, 60);
    const uint64_t first = 2 + 2 * BATCH_RECORDS; /* Of a batch. */
    const struct location frame = subject_locate(subject, first);
    disk_flip_bit(subject->computer, frame.path, frame.offset + 32 + BATCH_HEADER_BYTES + 1, 0);
    read_tagged(subject, first % TAGS, 1, -EBADMSG);
    subject_free(subject);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_read_takes_little_besides_its_own_records),
        cmocka_unit_test(segments_that_were_passed_over_are_indexed_later),
        cmocka_unit_test(indexes_follow_trimming_and_imports),
        cmocka_unit_test(a_bad_index_is_made_again),
        cmocka_unit_test(damage_to_an_excerpt_is_a_hole),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
