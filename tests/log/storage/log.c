/* Appending and reading, on a disk that works. */
#include <stdlib.h>

#include "log/storage/write/uncache.h"
#include "tests/log/storage/subject.h"

static struct subject *opened(enum durability mode, size_t segment_bytes)
{
    struct subject *subject = subject_new(3, mode, NULL);
    subject->options.segment_bytes = segment_bytes;
    assert_int_equal(subject_open(subject), 0);
    assert_true(subject->recovery.fresh);
    return subject;
}

static void restart(struct subject *subject)
{
    subject_stop(subject);
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
}

static void one_turn_is_one_write(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, MIB);
    subject_fill(subject, 1);
    for (int i = 0; i < 50; i++)
        subject_append(subject, 1);
    assert_true(store_backlog(subject->store) > 0);
    subject_await_stored(subject);
    assert_int_equal(store_backlog(subject->store), 0);
    assert_int_equal(store_stats(subject->store)->writes, 2);
    subject_free(subject);
}

static void acknowledged_blocks_are_not_written_again(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, MIB);
    subject->body_bytes = 20;
    subject_fill(subject, 5);
    for (uint64_t batch = 1; batch < 5; batch++)
        assert_int_equal(subject_locate(subject, 2 * batch + 1).offset, batch * FILE_BLOCK_BYTES);
    subject_free(subject);
}

static void replicated_mode_stores_at_once_and_syncs_soon(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, MIB);
    subject_fill(subject, 1);
    subject_append(subject, 1);
    store_flush(subject->store);
    assert_int_equal(store_stored(subject->store), 3);
    assert_int_equal(store_synced(subject->store), 0);
    assert_true(WORLD_UNTIL(subject->world, subject->synced == 3, SECOND / 2));

    subject_append(subject, 1);
    store_sync(subject->store);
    const uint64_t asked_at = world_now(subject->world);
    subject_await_synced(subject);
    assert_true(world_now(subject->world) - asked_at < 90 * MILLISECOND);
    subject_free(subject);
}

static void idle_store_does_nothing(void **state)
{
    for (enum durability mode = DURABILITY_SYNC; mode <= DURABILITY_REPLICATED; mode++) {
        struct subject *subject = opened(mode, MIB);
        subject_fill(subject, 3);
        world_run(subject->world, 2 * SECOND);
        assert_false(world_step(subject->world, world_now(subject->world) + 3600 * SECOND));
        subject_free(subject);
    }
}

static void terms_follow_appends_and_truncation(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, SMALL_SEGMENT_BYTES);
    for (int term = 1; term <= 3; term++) {
        subject_fill(subject, 5);
        subject_begin_term(subject);
    }
    subject_truncate(subject, 14);
    subject_fill(subject, 1);
    restart(subject);

    static const struct {
        uint64_t position, term, since;
    } expected[] = {{0, 0, 0}, {1, 1, 1}, {10, 1, 1}, {14, 2, 11}, {16, 5, 15}, {17, 0, 17}};
    for (size_t i = 0; i < COUNT_OF(expected); i++) {
        uint64_t since;
        assert_int_equal(store_term(subject->store, expected[i].position, &since),
                         expected[i].term);
        assert_int_equal(since, expected[i].since);
    }
    assert_true(bytes_equal(store_meta(subject->store)->note, bytes_of_text("note")));
    subject_free(subject);
}

static void batch_may_exceed_a_segment(void **state)
{
    for (enum durability mode = DURABILITY_SYNC; mode <= DURABILITY_REPLICATED; mode++) {
        struct subject *subject = opened(mode, SMALL_SEGMENT_BYTES);
        subject_fill(subject, 1);
        subject_append(subject, 4000);
        subject_fill(subject, 1);
        struct span span;
        assert_int_equal(subject_read(subject, 2000, false, &span), 0);
        assert_true(span.first == 3 && span.last == 4002);
        restart(subject);
        subject_free(subject);
    }
}

/* After the restart the segments below the checkpoint have only their coarse points. */
static void index_bounds_what_a_read_costs(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, 16 * MIB);
    subject->keeping.ranged_every = 1;
    subject->body_bytes = 4000;
    while (subject->last < 9000) {
        subject_append(subject, 3);
        subject_await_stored(subject);
    }
    subject_checkpoint(subject);
    restart(subject);
    const struct store_stats *stats = store_stats(subject->store);
    for (int pass = 0; pass < 2; pass++) {
        for (uint64_t position = 9000; position > 700; position -= 700) {
            const uint64_t before = stats->read_bytes;
            assert_int_equal(subject_read(subject, position, false, NULL), 0);
            assert_true(stats->read_bytes - before < (pass == 0 ? 5 * MIB : 160 * KIB));
        }
    }
    assert_int_equal(subject_read(subject, 9001, false, NULL), -ERANGE);
    subject_free(subject);
}

static void a_scan_of_large_batches_reads_each_byte_once(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, 4 * MIB);
    subject->body_bytes = 4000;
    while (subject->last < 6000) {
        subject_append(subject, 200);
        subject_await_stored(subject);
    }
    const struct store_stats *stats = store_stats(subject->store);
    for (struct span span = {0}; span.last < subject->last;)
        assert_int_equal(subject_read(subject, span.last + 1, false, &span), 0);
    assert_in_range(stats->read_bytes, stats->batch_bytes * 9 / 10, stats->batch_bytes * 21 / 20);
    subject_free(subject);
}

static struct subject *opened_for_streams(enum durability mode, unsigned batches)
{
    struct subject *subject = opened(mode, 2 * MIB);
    subject->body_bytes = 4000;
    subject->streaming = true;
    subject_fill(subject, batches);
    return subject;
}

/* Each read takes two batches, and finds the next ones in its window. */
static void streams_that_take_turns_read_each_byte_about_once(void **state)
{
    struct subject *subject = opened_for_streams(DURABILITY_SYNC, 2000);
    const uint64_t half = subject->last / 2;
    struct span spans[] = {{0}, {.last = half}};
    while (spans[0].last < half && spans[1].last < subject->last) {
        for (size_t i = 0; i < COUNT_OF(spans); i++)
            assert_int_equal(subject_read(subject, spans[i].last + 1, false, &spans[i]), 0);
    }
    const struct store_stats *stats = store_stats(subject->store);
    assert_in_range(stats->read_bytes, stats->batch_bytes * 9 / 10, stats->write_bytes * 3 / 2);
    subject_free(subject);
}

static void a_stream_follows_appends_and_truncation(void **state)
{
    for (uint64_t seed = 1; seed <= 10; seed++) {
        struct random random = {seed};
        struct subject *subject = opened_for_streams(DURABILITY_SYNC, 60);
        struct span span = {0};
        for (int step = 0; step < 200; step++) {
            if (random_below(&random, 30) == 0) /* Inside the stream's window. */
                subject_truncate(subject, min_u64(span.last + 2, subject->last));
            for (uint64_t i = random_below(&random, 8); i > 0; i--)
                subject_append(subject, 2); /* Still on its way to the disk during the read. */
            if (span.last < subject->last)
                assert_int_equal(subject_read(subject, span.last + 1, false, &span), 0);
        }
        subject_free(subject);
    }
}

/* Through the closed half of the log. Returns the per cent that went past the page cache. */
static uint64_t direct_share_of_a_pass(struct subject *subject)
{
    world_run(subject->world, SECOND);
    const struct store_stats before = *store_stats(subject->store);
    for (struct span span = {0}; span.last < subject->last / 2;)
        assert_int_equal(subject_read(subject, span.last + 1, false, &span), 0);
    const struct store_stats *after = store_stats(subject->store);
    CHECK(after->read_bytes > before.read_bytes);
    return 100 * (after->direct_read_bytes - before.direct_read_bytes) /
           (after->read_bytes - before.read_bytes);
}

static void only_the_first_stream_of_a_sync_log_goes_past_the_page_cache(void **state)
{
    const enum durability modes[] = {DURABILITY_SYNC, DURABILITY_REPLICATED};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct subject *subject = opened_for_streams(modes[i], 1500);
        subject->streaming = false;
        assert_int_equal(direct_share_of_a_pass(subject), 0);
        subject->streaming = true;
        assert_int_equal(direct_share_of_a_pass(subject), modes[i] == DURABILITY_SYNC ? 100 : 0);
        assert_int_equal(direct_share_of_a_pass(subject), 0);
        subject_free(subject);
    }
}

static void so_does_the_first_stream_of_segments_that_left_it(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, 2 * MIB);
    store_spare_cache(subject->store, true);
    subject->body_bytes = 4000;
    subject->streaming = true;
    subject_fill(subject, 1500);
    assert_in_range(direct_share_of_a_pass(subject), 1, 100);
    assert_int_equal(direct_share_of_a_pass(subject), 0);
    subject_free(subject);
}

struct eager_reader {
    struct store_read read;
    struct store *store;
    unsigned answers;
};

static void ask_again(struct store_read *read, int status, struct batches batches)
{
    struct eager_reader *reader = CONTAINER_OF(read, struct eager_reader, read);
    assert_int_equal(status, 0);
    reader->answers++;
    read->position = batches.at[batches.count - 1].last + 1;
    store_read(reader->store, read);
}

static void a_stream_does_not_keep_the_loop_to_itself(void **state)
{
    struct subject *subject = opened_for_streams(DURABILITY_SYNC, 200);
    struct eager_reader reader = {
        .read = {.position = 1, .bytes_max = 1, .streaming = true, .done = ask_again},
        .store = subject->store,
    };
    store_read(subject->store, &reader.read);
    while (reader.answers < 100) {
        const unsigned before = reader.answers;
        SUBJECT_AWAIT(subject, reader.answers > before);
        assert_in_range(reader.answers, before + 1, before + 2); /* The disk's, and one more. */
    }
    store_read_cancel(&reader.read);
    subject_free(subject);
}

static void segments_that_left_the_page_cache_are_whole(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, SMALL_SEGMENT_BYTES);
    store_spare_cache(subject->store, true);
    subject_fill(subject, 200);
    world_run(subject->world, SECOND);
    assert_int_equal(disk_uncached(subject->computer, subject_locate(subject, 1).path),
                     SMALL_SEGMENT_BYTES);
    size_t uncached = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)); i++)
        uncached += strstr(path, ".segment") && disk_uncached(subject->computer, path) > 0;
    assert_true(uncached > 2);
    subject_verify(subject);
    restart(subject);
    subject_free(subject);
}

enum { SLICED_SEGMENT_BYTES = UNCACHE_SLICE_BYTES * 5 / 2 };

/* Fills a segment of three slices, and runs until the first has gone. Free the segment's path. */
static struct subject *begin_uncaching(char **path)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, SLICED_SEGMENT_BYTES);
    subject->body_bytes = 64 * KIB;
    while (store_stats(subject->store)->write_bytes < SLICED_SEGMENT_BYTES + (size_t)MIB)
        subject_fill(subject, 1); /* Past the first segments, which are small. */
    subject_await_synced(subject);
    store_spare_cache(subject->store, true);

    *path = must_strdup(subject_locate(subject, subject->last).path);
    while (strcmp(subject_locate(subject, subject->last).path, *path) == 0)
        subject_fill(subject, 1);
    SUBJECT_AWAIT(subject, disk_uncached(subject->computer, *path) > 0);
    assert_int_equal(disk_uncached(subject->computer, *path), UNCACHE_SLICE_BYTES);
    return subject;
}

static void a_segment_leaves_the_page_cache_a_slice_at_a_time(void **state)
{
    char *path;
    struct subject *subject = begin_uncaching(&path);
    SUBJECT_AWAIT(subject, disk_uncached(subject->computer, path) == SLICED_SEGMENT_BYTES);
    restart(subject);
    subject_free(subject);
    free(path);
}

static void a_store_closes_between_two_slices(void **state)
{
    char *path;
    struct subject *subject = begin_uncaching(&path);
    subject_stop(subject);
    assert_true(disk_uncached(subject->computer, path) < SLICED_SEGMENT_BYTES);
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
    subject_free(subject);
    free(path);
}

static void cache_is_bounded_but_holds_all_that_is_unwritten(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, MIB);
    disk_stall(subject->computer, SECOND);
    for (int i = 0; i < 100; i++)
        subject_append(subject, 1);
    world_run(subject->world, SECOND / 2);
    struct batch batch;
    for (uint64_t position = 1; position <= 100; position++)
        assert_true(store_cached(subject->store, position, &batch) && batch.first == position);
    subject_await_stored(subject);
    assert_false(store_cached(subject->store, 1, &batch));
    assert_true(store_stats(subject->store)->cache_bytes <= subject->options.cache_bytes);
    subject_free(subject);
}

struct counted_read {
    struct store_read read;
    unsigned answers;
    uint64_t term;
};

static void count_answer(struct store_read *read, int status, struct batches batches)
{
    struct counted_read *counted = CONTAINER_OF(read, struct counted_read, read);
    counted->answers++;
    counted->term = batches.count > 0 ? batches.at[0].term : 0;
}

static void reads_queue_and_survive_cancelling_and_truncation(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, SMALL_SEGMENT_BYTES);
    subject_fill(subject, 30);
    world_run(subject->world, SECOND);
    struct counted_read reads[40] = {0};
    disk_stall(subject->computer, SECOND);
    for (size_t i = 0; i < COUNT_OF(reads); i++) {
        reads[i].read = (struct store_read){.position = i + 1, .done = count_answer};
        store_read(subject->store, &reads[i].read);
    }
    world_run(subject->world, SECOND / 2);
    store_read_cancel(&reads[0].read);  /* Running. */
    store_read_cancel(&reads[20].read); /* Waiting. */
    subject_truncate(subject, 2);
    subject_append(subject, 8);
    world_run(subject->world, 2 * SECOND);
    for (size_t i = 0; i < COUNT_OF(reads); i++) {
        const bool cancelled = i == 0 || i == 20;
        assert_int_equal(reads[i].answers, !cancelled);
        assert_int_equal(reads[i].term, cancelled || i >= 10 ? 0 : subject->terms[i + 1]);
    }
    assert_true(subject_well(subject));
    subject_free(subject);
}

static void files_of_others_are_left_alone(void **state)
{
    static const char *const names[] = {DIRECTORY "/notes", DIRECTORY "/7.segment"};
    struct subject *subject = opened(DURABILITY_SYNC, SMALL_SEGMENT_BYTES);
    struct loop *loop = computer_loop(subject->computer);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        const struct file_op create = {
            .kind = FILE_OPEN, .path = names[i], .flags = FILE_CREATE | FILE_WRITABLE};
        const int file = (int)file_execute(loop, create);
        assert_int_equal(file_execute(loop, (struct file_op){.kind = FILE_CLOSE, .file = file}), 0);
    }
    restart(subject);
    world_run(subject->world, SECOND);
    assert_true(disk_exists(subject->computer, names[0]) &&
                disk_exists(subject->computer, names[1]));
    subject_free(subject);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_turn_is_one_write),
        cmocka_unit_test(acknowledged_blocks_are_not_written_again),
        cmocka_unit_test(replicated_mode_stores_at_once_and_syncs_soon),
        cmocka_unit_test(idle_store_does_nothing),
        cmocka_unit_test(terms_follow_appends_and_truncation),
        cmocka_unit_test(batch_may_exceed_a_segment),
        cmocka_unit_test(index_bounds_what_a_read_costs),
        cmocka_unit_test(a_scan_of_large_batches_reads_each_byte_once),
        cmocka_unit_test(streams_that_take_turns_read_each_byte_about_once),
        cmocka_unit_test(a_stream_follows_appends_and_truncation),
        cmocka_unit_test(only_the_first_stream_of_a_sync_log_goes_past_the_page_cache),
        cmocka_unit_test(so_does_the_first_stream_of_segments_that_left_it),
        cmocka_unit_test(a_stream_does_not_keep_the_loop_to_itself),
        cmocka_unit_test(segments_that_left_the_page_cache_are_whole),
        cmocka_unit_test(a_segment_leaves_the_page_cache_a_slice_at_a_time),
        cmocka_unit_test(a_store_closes_between_two_slices),
        cmocka_unit_test(cache_is_bounded_but_holds_all_that_is_unwritten),
        cmocka_unit_test(reads_queue_and_survive_cancelling_and_truncation),
        cmocka_unit_test(files_of_others_are_left_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
