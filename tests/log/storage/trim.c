/* Checkpoints, trimming, and their transfer. */
#include "log/storage/format/frame.h"
#include "tests/log/storage/subject.h"

static struct subject *opened(enum durability mode, struct keeping keeping, struct subject *beside)
{
    struct subject *subject = subject_new(5, mode, beside);
    subject->keeping = keeping;
    subject->options.segment_bytes = 64 * KIB;
    assert_int_equal(subject_open(subject), 0);
    return subject;
}

static void load(struct subject *subject, unsigned batches)
{
    for (unsigned i = 0; i < batches; i++) {
        subject_fill(subject, 1);
        if (store_checkpoint_due(subject->store))
            subject_checkpoint(subject);
    }
    world_run(subject->world, SECOND);
    assert_true(subject_well(subject));
}

static void restart(struct subject *subject)
{
    subject_cut_power(subject, LOSE_SOME);
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
}

static void check_recycling(enum durability mode)
{
    struct subject *subject = opened(mode, (struct keeping){0}, NULL);
    load(subject, 200);
    const uint64_t made = store_stats(subject->store)->segments_made;
    load(subject, 800);
    assert_int_equal(store_stats(subject->store)->segments_made, made);
    /* The reserve has 5/4 of the three segments by which the state may outgrow a checkpoint. */
    assert_true(disk_used(subject->computer) < (40 + 15) * subject->options.segment_bytes / 4);

    /* The stale frames in a recycled file are neither log nor a torn tail. */
    subject_kill(subject);
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
    assert_int_equal(subject->recovery.doubts, 0);
    load(subject, 400);
    assert_true(store_stats(subject->store)->segments_recycled > 1);
    restart(subject);
    assert_int_equal(subject->recovery.doubts, mode == DURABILITY_SYNC ? 0 : DOUBT_REBOOT);
    subject_free(subject);
}

static void a16_disk_levels_off_and_segments_are_recycled(void **state)
{
    check_recycling(DURABILITY_SYNC);
    check_recycling(DURABILITY_REPLICATED);
}

/* Else the kernel would read the block's stale rest from the disk, while the loop waits. */
static void cached_writes_cover_the_stale_blocks_that_they_reach(void **state)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, (struct keeping){0}, NULL);
    load(subject, 400);
    assert_true(store_stats(subject->store)->segments_recycled > 1);
    for (unsigned i = 0; i < 50; i++) {
        load(subject, 1);
        const struct location last = subject_locate(subject, subject->last);
        const struct bytes file = disk_contents(subject->computer, last.path);
        size_t at = last.offset + frame_bytes(load_u32(file.data + last.offset + 4));
        for (; at % FILE_BLOCK_BYTES != 0; at++)
            assert_int_equal(file.data[at], 0);
    }
    subject_verify(subject);
    subject_free(subject);
}

static void small_disk_never_fills(void **state)
{
    struct subject *subject = subject_new(5, DURABILITY_SYNC, NULL);
    subject->options.segment_bytes = 0;
    disk_set_capacity(subject->computer, 4 * MIB);
    assert_int_equal(subject_open(subject), 0);
    load(subject, 2000);
    assert_false(world_reported(subject->world, "is full"));
    subject_free(subject);
}

static void a15_old_records_are_kept_without_pinning_the_log(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, (struct keeping){.lone_every = 99}, NULL);
    load(subject, 1000);
    assert_true(store_stats(subject->store)->segments < 8);
    restart(subject);

    struct span span;
    assert_int_equal(subject_read(subject, 99, false, &span), 0);
    assert_true(span.first == 99 && span.last == 99);
    assert_int_equal(subject_read(subject, 1, false, NULL), -ENODATA); /* R11 */
    assert_int_equal(subject_read(subject, 100, false, NULL), -ENODATA);
    assert_int_equal(subject_read(subject, 100, true, &span), 0);
    assert_true(span.first == 198 && span.last > 198);
    subject_free(subject);
}

static void space_returns_around_a_sparse_range_and_when_it_expires(void **state)
{
    struct subject *subject =
        opened(DURABILITY_REPLICATED, (struct keeping){.ranged_every = 20}, NULL);
    load(subject, 2000);
    const struct store_stats *stats = store_stats(subject->store);
    const uint64_t segment_bytes = subject->options.segment_bytes;
    assert_true(stats->log_bytes < stats->batch_bytes / 10 + 4 * segment_bytes);

    /* With nothing new, checkpoints soon have nothing to rewrite. */
    subject_checkpoint(subject);
    const uint64_t rewritten = stats->segments_rewritten;
    subject_checkpoint(subject);
    assert_int_equal(stats->segments_rewritten, rewritten);

    restart(subject);
    subject->keeping.from = subject->last;
    subject_checkpoint(subject);
    assert_true(store_stats(subject->store)->log_bytes <= segment_bytes);
    subject_free(subject);
}

/* Each batch has records that compress to nearly nothing, which stay, between others. */
static struct subject *mingled(struct keeping keeping)
{
    struct subject *subject = opened(DURABILITY_REPLICATED, keeping, NULL);
    subject->blank_every = subject->keeping.lone_every = 4;
    for (unsigned i = 0; i < 300; i++) {
        subject_append(subject, 8);
        subject_await_stored(subject);
    }
    subject_await_synced(subject);
    assert_true(store_stats(subject->store)->log_bytes > MIB);
    return subject;
}

static void expect_only_blanks(struct subject *subject)
{
    subject_checkpoint(subject);
    assert_in_range(store_stats(subject->store)->log_bytes, 0, 256 * KIB);
    subject_checkpoint(subject);
    const uint64_t rewritten = store_stats(subject->store)->segments_rewritten;
    subject_checkpoint(subject);
    assert_int_equal(store_stats(subject->store)->segments_rewritten, rewritten);
    restart(subject);
    subject_free(subject);
}

static void compressed_records_do_not_keep_their_neighbours(void **state)
{
    expect_only_blanks(mingled((struct keeping){0}));

    struct subject *subject = mingled((struct keeping){0});
    restart(subject);
    expect_only_blanks(subject);
}

static void space_returns_when_a_range_among_compressed_records_expires(void **state)
{
    struct subject *subject = mingled((struct keeping){.ranged_every = 1});
    subject_checkpoint(subject);
    assert_true(store_stats(subject->store)->log_bytes > MIB);
    restart(subject);
    subject->keeping.ranged_every = 0;
    expect_only_blanks(subject);
}

static void dense_segments_are_left_alone(void **state)
{
    struct subject *subject =
        opened(DURABILITY_REPLICATED, (struct keeping){.ranged_every = 1}, NULL);
    load(subject, 500);
    assert_true(store_stats(subject->store)->checkpoints > 3);
    assert_int_equal(store_stats(subject->store)->segments_rewritten, 0);
    assert_int_equal(store_first(subject->store), 1);
    subject_free(subject);
}

static void trimming_spares_what_a_follower_needs(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, (struct keeping){0}, NULL);
    subject_fill(subject, 100);
    subject_begin_checkpoint(subject, 101);
    SUBJECT_AWAIT(subject, subject->checkpoint_status == 0);
    const uint64_t first = store_first(subject->store);
    assert_in_range(first, 60, 101);
    assert_int_equal(store_term(subject->store, first - 1, NULL), 1);
    assert_int_equal(store_term(subject->store, first - 2, NULL), 0);
    assert_int_equal(subject_read(subject, first, false, NULL), 0);
    subject_free(subject);
}

static void large_snapshot_waits_for_the_disk_while_the_log_goes_on(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, (struct keeping){0}, NULL);
    subject->item_count = 20000;
    subject_fill(subject, 2);
    disk_stall(subject->computer, SECOND);
    subject_begin_checkpoint(subject, NEVER);
    world_run(subject->world, SECOND / 2);
    assert_in_range(subject->items_put, 1, subject->item_count / 2);
    subject_fill(subject, 10);
    SUBJECT_AWAIT(subject, subject->checkpoint_status == 0);
    restart(subject);
    assert_int_equal(store_checkpoint(subject->store).position, 4);
    subject_free(subject);
}

static void import_carries_snapshot_and_kept_records(void **state)
{
    const struct keeping keeping = {.lone_every = 7, .ranged_every = 2};
    struct subject *leader = opened(DURABILITY_REPLICATED, keeping, NULL);
    struct subject *follower = opened(DURABILITY_REPLICATED, keeping, leader);
    leader->item_count = follower->item_count = 2000;
    subject_fill(leader, 600);
    subject_checkpoint(leader);
    subject_fill(leader, 5);

    subject_begin_term(follower);
    subject_fill(follower, 700); /* Longer, and of another term. */
    subject_append(follower, 2);
    assert_int_equal(subject_import(follower, leader), 1);
    assert_int_equal(store_last(follower->store), 1200);
    assert_int_equal(subject_read(follower, 14, false, NULL), 0);
    subject_fill(follower, 3);
    subject_await_synced(follower);
    restart(follower);
    subject_free(follower);
    subject_free(leader);
}

struct pieces {
    struct store_export *export;
    struct buffer at[16];
    size_t count;
    bool whole;
};

static void collect(void *context, struct bytes piece, bool last)
{
    struct pieces *pieces = context;
    assert_true(pieces->count < COUNT_OF(pieces->at));
    put_bytes(&pieces->at[pieces->count++], piece);
    pieces->whole = last;
    if (!last)
        store_export_next(pieces->export);
}

static void note_status(void *context, int status)
{
    *(int *)context = status;
}

static int feed(struct subject *subject, const struct buffer *piece)
{
    int status = 2;
    store_import(subject->store, buffer_bytes(piece), note_status, &status);
    SUBJECT_AWAIT(subject, status != 2);
    return status;
}

static void r11_export_outlasts_a_checkpoint_and_import_an_interruption(void **state)
{
    const struct keeping keeping = {.lone_every = 7};
    struct subject *leader = opened(DURABILITY_SYNC, keeping, NULL);
    struct subject *follower = opened(DURABILITY_SYNC, keeping, leader);
    subject_fill(leader, 40);
    subject_checkpoint(leader);
    struct pieces pieces = {0};
    pieces.export = store_export_open(leader->store, collect, &pieces);
    subject_fill(leader, 40);
    subject_checkpoint(leader);
    assert_true(store_first(leader->store) <= 81);
    store_export_next(pieces.export);
    SUBJECT_AWAIT(leader, pieces.whole);
    store_export_close(pieces.export);
    SUBJECT_AWAIT(leader, subject_count_files(leader, ".checkpoint") == 1);

    assert_int_equal(feed(follower, &pieces.at[1]), -EBADMSG); /* No beginning. */
    assert_int_equal(feed(follower, &pieces.at[0]), 0);
    assert_int_equal(feed(follower, &pieces.at[2]), -EBADMSG); /* A gap. */
    assert_int_equal(feed(follower, &pieces.at[0]), 0);
    pieces.at[1].data[60] ^= 1;
    assert_int_equal(feed(follower, &pieces.at[1]), -EBADMSG);
    pieces.at[1].data[60] ^= 1;
    for (size_t i = 0; i < 3; i++)
        assert_int_equal(feed(follower, &pieces.at[i]), 0);
    for (size_t i = 0; i < pieces.count; i++) {
        assert_int_equal(feed(follower, &pieces.at[i]), i + 1 == pieces.count);
        buffer_free(&pieces.at[i]);
    }
    assert_int_equal(store_last(follower->store), 0);
    assert_int_equal(store_import_install(follower->store, NULL), 0);
    assert_int_equal(store_checkpoint(follower->store).position, 80);
    SUBJECT_AWAIT(follower, subject_count_files(follower, ".checkpoint") == 1);
    subject_free(follower);
    subject_free(leader);
}

static void l5_import_that_does_not_fit_is_cancelled(void **state)
{
    const struct keeping keeping = {.ranged_every = 1};
    struct subject *leader = opened(DURABILITY_SYNC, keeping, NULL);
    struct subject *follower = opened(DURABILITY_SYNC, keeping, leader);
    subject_fill(leader, 200);
    subject_checkpoint(leader);
    disk_set_capacity(follower->computer, disk_used(follower->computer) + 50 * KIB);
    assert_int_equal(subject_import(follower, leader), -ENOSPC);
    disk_set_capacity(follower->computer, GIB);
    assert_int_equal(subject_import(follower, leader), 1);
    restart(follower);
    subject_free(follower);
    subject_free(leader);
}

static void append_zeros(struct subject *subject, size_t size)
{
    memset(batch_add_blank(&subject->builder, RECORD_DATA, 1, 1, size), 0, size);
    const struct batch batch = batch_seal(&subject->builder, ++subject->last, subject->term,
                                          (struct log_time){0}, &subject->compressor);
    assert_true(batch.bytes.size < KIB);
    store_append(subject->store, &batch);
    subject_await_synced(subject);
}

static void compression_does_not_put_a_cheap_checkpoint_off(void **state)
{
    struct subject *subject = opened(DURABILITY_SYNC, (struct keeping){0}, NULL);
    append_zeros(subject, subject->options.segment_bytes);
    assert_false(store_checkpoint_due(subject->store));
    subject_kill(subject);
    assert_int_equal(subject_open(subject), 0);
    append_zeros(subject, subject->options.segment_bytes);
    assert_true(store_checkpoint_due(subject->store));
    subject->item_count = 0;
    subject_checkpoint(subject);
    append_zeros(subject, subject->options.segment_bytes);
    assert_false(store_checkpoint_due(subject->store));
    append_zeros(subject, subject->options.segment_bytes);
    assert_true(store_checkpoint_due(subject->store));

    subject->item_count = 3; /* A snapshot that costs too much to take early. */
    subject_checkpoint(subject);
    const uint64_t snapshot_bytes = store_checkpoint(subject->store).bytes;
    const uint64_t writes = 2 + 2 * snapshot_bytes / FILE_BLOCK_BYTES;
    assert_true(writes * FILE_BLOCK_BYTES < 32 * snapshot_bytes);
    for (uint64_t i = 0; i < writes; i++)
        append_zeros(subject, subject->options.segment_bytes);
    assert_false(store_checkpoint_due(subject->store));
    subject_free(subject);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a16_disk_levels_off_and_segments_are_recycled),
        cmocka_unit_test(cached_writes_cover_the_stale_blocks_that_they_reach),
        cmocka_unit_test(small_disk_never_fills),
        cmocka_unit_test(compression_does_not_put_a_cheap_checkpoint_off),
        cmocka_unit_test(a15_old_records_are_kept_without_pinning_the_log),
        cmocka_unit_test(space_returns_around_a_sparse_range_and_when_it_expires),
        cmocka_unit_test(compressed_records_do_not_keep_their_neighbours),
        cmocka_unit_test(space_returns_when_a_range_among_compressed_records_expires),
        cmocka_unit_test(dense_segments_are_left_alone),
        cmocka_unit_test(trimming_spares_what_a_follower_needs),
        cmocka_unit_test(large_snapshot_waits_for_the_disk_while_the_log_goes_on),
        cmocka_unit_test(import_carries_snapshot_and_kept_records),
        cmocka_unit_test(r11_export_outlasts_a_checkpoint_and_import_an_interruption),
        cmocka_unit_test(l5_import_that_does_not_fit_is_cancelled),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
