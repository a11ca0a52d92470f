/* What a store makes of a torn, damaged, failing, full or contested disk. */
#include <stdio.h>
#include <stdlib.h>
#include <xxhash.h>

#include "log/storage/format/frame.h"
#include "log/storage/repair/repair.h"
#include "tests/log/storage/subject.h"

static const enum durability modes[] = {DURABILITY_SYNC, DURABILITY_REPLICATED};

static const uint8_t zeros[SMALL_SEGMENT_BYTES];

static struct subject *filled(enum durability mode, unsigned batches)
{
    struct subject *subject = subject_new(7, mode, NULL);
    assert_int_equal(subject_open(subject), 0);
    subject_begin_term(subject);
    subject_fill(subject, batches);
    subject_await_synced(subject);
    return subject;
}

static uint64_t disk_digest(const struct subject *subject)
{
    uint64_t digest = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)); i++) {
        const struct bytes contents = disk_contents(subject->computer, path);
        digest = XXH3_64bits_withSeed(path, strlen(path), digest);
        digest = XXH3_64bits_withSeed(contents.data, contents.size, digest);
    }
    return digest;
}

/* L1. One write holds the batches at positions 7, 9 and 11, and part of it is lost. */
static void l1_torn_tail_is_dropped_from_the_first_gap(void **state)
{
    static const struct {
        const char *name;
        uint64_t position, skip, size; /* The bytes that are zero, from that position's frame. */
        uint64_t last;
        bool noticed;
    } cases[] = {
        {"all missing", 7, 0, 12000, 6, false},
        {"cut short in the first batch", 7, 64, 12000, 6, true},
        {"cut short in the last batch", 11, 64, 4096, 10, true},
        {"first sector missing, the rest there", 7, 0, 512, 6, true},
        {"middle missing", 9, 0, 64, 8, true},
    };
    for (size_t i = 0; i < COUNT_OF(cases) * COUNT_OF(modes); i++) {
        const __typeof__(cases[0]) *c = &cases[i / 2];
        struct subject *subject = subject_new(7, modes[i % 2], NULL);
        subject->options.segment_bytes = 64 * KIB;
        assert_int_equal(subject_open(subject), 0);
        subject_fill(subject, 3);
        subject_await_synced(subject);
        for (int batch = 0; batch < 3; batch++)
            subject_append(subject, 2);
        subject_await_stored(subject);
        const struct location at = subject_locate(subject, c->position);
        subject_cut_power(subject, LOSE_NONE);
        disk_overwrite(subject->computer, at.path, at.offset + c->skip, bytes_of(zeros, c->size));

        subject->stored = subject->synced = 6;
        assert_int_equal(subject_open(subject), 0);
        assert_int_equal(store_last(subject->store), c->last);
        assert_int_equal(!!(subject->recovery.doubts & DOUBT_TORN_TAIL), c->noticed);
        if (c->noticed)
            assert_contains(subject->recovery.notice.message, at.path);
        assert_int_equal(subject_count_files(subject, "torn-1/") > 0, c->noticed);

        /* The doubt outlives a second crash, though the evidence does not. */
        const unsigned doubts = store_meta(subject->store)->doubts;
        subject_cut_power(subject, LOSE_ALL);
        assert_int_equal(subject_open(subject), 0);
        assert_int_equal(subject->recovery.doubts & DOUBT_TORN_TAIL, 0);
        assert_int_equal(store_meta(subject->store)->doubts, doubts);
        subject_verify(subject);
        subject_free(subject);
    }
}

static void assert_refused_as_damaged(struct subject *subject, const char *path)
{
    const uint64_t before = disk_digest(subject);
    assert_int_equal(subject_open(subject), -EBADMSG);
    assert_contains(subject->error.message, path);
    assert_int_equal(disk_digest(subject), before);
}

/* L2. Every field of the frame header and of the batch's header, and the payload. */
static void l2_flipped_bit_is_damage(void **state)
{
    static const struct {
        const char *name;
        uint64_t position;
        uint64_t quiet; /* Before the crash. */
        bool stop;
    } cases[] = {
        {"a later frame vouches for it", 5, 0, false},
        {"the last batch, after a quiet spell", 16, SECOND, false},
        {"the last batch, after a clean stop", 16, 0, true},
    };
    for (size_t i = 0; i < COUNT_OF(cases) * COUNT_OF(modes); i++) {
        struct subject *subject = filled(modes[i % 2], 6);
        subject_fill(subject, 2);
        world_run(subject->world, cases[i / 2].quiet);
        const struct location at = subject_locate(subject, cases[i / 2].position);
        if (cases[i / 2].stop)
            subject_stop(subject);
        subject_kill(subject);

        char place[200];
        snprintf(place, sizeof place, "%s is damaged at offset %llu:", at.path,
                 (unsigned long long)at.offset);
        for (uint64_t byte = 0; byte < FRAME_HEADER_BYTES + BATCH_HEADER_BYTES + 8; byte++) {
            disk_flip_bit(subject->computer, at.path, at.offset + byte, byte % 8);
            assert_refused_as_damaged(subject, place);
            disk_flip_bit(subject->computer, at.path, at.offset + byte, byte % 8);
        }
        assert_int_equal(subject_open(subject), 0);
        subject_verify(subject);
        subject_free(subject);
    }
}

/* Nothing on the disk can tell this from a torn write, so at least the node is in doubt. */
static void l2_flipped_bit_in_the_very_last_write_raises_doubt(void **state)
{
    for (uint64_t byte = 0; byte < FRAME_HEADER_BYTES + BATCH_HEADER_BYTES; byte += 3) {
        struct subject *subject = filled(DURABILITY_SYNC, 2);
        const struct location at = subject_locate(subject, 4);
        subject_kill(subject);
        disk_flip_bit(subject->computer, at.path, at.offset + byte, 3);
        assert_int_equal(subject_open(subject), 0);
        assert_int_equal(subject->recovery.doubts, DOUBT_TORN_TAIL);
        subject_free(subject);
    }
}

static void assert_one_hole(struct subject *subject, uint64_t first, uint64_t last,
                            const char *path)
{
    const struct store_holes holes = store_holes(subject->store);
    assert_int_equal(holes.count, 1);
    assert_int_equal(holes.at[0].first, first);
    assert_int_equal(holes.at[0].last, last);
    struct error damage;
    store_hole_describe(subject->store, &holes.at[0], &damage);
    assert_contains(damage.message, path);
    assert_true(subject_well(subject));
}

static void l2_damage_is_never_served(void **state)
{
    struct subject *subject = filled(DURABILITY_SYNC, 20);
    const struct location at = subject_locate(subject, 5);
    disk_flip_bit(subject->computer, at.path, at.offset + 100, 0);
    assert_int_equal(subject_read(subject, 5, false, NULL), -EBADMSG);
    assert_one_hole(subject, 5, 6, at.path);
    assert_int_equal(subject_read(subject, 4, false, NULL), 0);
    assert_int_equal(subject_read(subject, 7, false, NULL), 0);
    subject_free(subject);
}

static void l2_damage_below_the_checkpoint_is_found_unasked(void **state)
{
    for (int restart = 0; restart <= 1; restart++) {
        struct subject *subject = filled(DURABILITY_SYNC, 40);
        subject->keeping.ranged_every = 1;
        subject_checkpoint(subject);
        const struct location at = subject_locate(subject, 50);
        disk_flip_bit(subject->computer, at.path, at.offset + 100, 0);
        if (restart) {
            subject_kill(subject);
            assert_int_equal(subject_open(subject), 0);
        }
        world_run(subject->world, restart ? 10 * SECOND : SECOND * 3600 * 24 * 8);
        assert_one_hole(subject, 49, 50, at.path);
        subject_free(subject);
    }
}

static void count_piece(void *count, struct bytes piece, bool last)
{
    ++*(unsigned *)count;
}

static void l2_damage_is_never_exported(void **state)
{
    struct subject *subject = filled(DURABILITY_SYNC, 20);
    subject_checkpoint(subject);
    disk_flip_bit(subject->computer, subject_find_file(subject, ".checkpoint"), 100, 0);
    unsigned pieces = 0;
    struct store_export *export = store_export_open(subject->store, count_piece, &pieces);
    for (unsigned asked = 1; asked <= 2; asked++) {
        store_export_next(export);
        SUBJECT_AWAIT(subject, pieces == asked || store_export_spoiled(export));
    }
    assert_int_equal(pieces, 1); /* The first only says what is to come. */
    assert_contains(store_checkpoint_damage(subject->store)->message,
                    ".checkpoint is damaged at offset 32");
    store_export_close(export);
    subject_checkpoint(subject);
    assert_null(store_checkpoint_damage(subject->store));
    subject_free(subject);
}

static void l3_doubt_follows_only_what_can_lose_writes(void **state)
{
    static const struct {
        enum durability mode;
        bool stop, power;
        unsigned doubts;
    } cases[] = {
        {DURABILITY_SYNC, .power = true},
        {DURABILITY_REPLICATED, .power = false},
        {DURABILITY_REPLICATED, .power = true, .doubts = DOUBT_REBOOT},
        {DURABILITY_REPLICATED, .power = true, .stop = true},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct subject *subject = filled(cases[i].mode, 4);
        subject_fill(subject, 1);
        if (cases[i].stop)
            subject_stop(subject);
        if (cases[i].power)
            subject_cut_power(subject, LOSE_ALL);
        subject_kill(subject);
        assert_int_equal(subject_open(subject), 0);
        assert_int_equal(subject->recovery.doubts, cases[i].doubts);
        assert_int_equal(subject->recovery.stopped, cases[i].stop);
        assert_int_equal(store_last(subject->store), cases[i].doubts ? 8 : 10);
        subject_verify(subject);
        subject_free(subject);
    }
}

static void l4_failed_sync_is_final(void **state)
{
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct subject *subject = filled(modes[i], 1);
        world_run(subject->world, SECOND);
        const unsigned kinds = modes[i] == DURABILITY_SYNC ? OPS(FILE_WRITE) : OPS(FILE_SYNC);
        disk_set_trap(subject->computer, &(struct trap){.effect = TRAP_ERROR, .kinds = kinds});
        subject_append(subject, 2);
        subject_await_synced(subject);
        assert_int_equal(subject->error.code, -EIO);
        assert_contains(subject->error.message, ".segment");

        subject_append(subject, 2);
        world_run(subject->world, SECOND);
        assert_int_equal(store_synced(subject->store), 2);
        assert_int_equal(store_stop(subject->store, NULL), -EIO);
        subject_kill(subject);

        assert_int_equal(subject_open(subject), 0);
        if (modes[i] == DURABILITY_REPLICATED) {
            assert_int_equal(store_last(subject->store), 2);
            assert_true(store_meta(subject->store)->doubts & DOUBT_TORN_TAIL);
        }
        subject_verify(subject);
        subject_free(subject);
    }
}

/* The sync that fails is recovery's own, which then has no chance to record it. */
static void l4_cached_pages_prove_nothing(void **state)
{
    struct subject *subject = filled(DURABILITY_REPLICATED, 1);
    subject_fill(subject, 1);
    const struct location at = subject_locate(subject, 4);
    subject_kill(subject);
    disk_set_trap(subject->computer,
                  &(struct trap){.effect = TRAP_ERROR, .kinds = OPS(FILE_SYNC), .path = at.path});
    assert_int_equal(subject_open(subject), -EIO);
    assert_int_equal(subject_open(subject), 0);
    assert_int_equal(store_last(subject->store), 2);
    assert_int_equal(subject->recovery.doubts, DOUBT_TORN_TAIL);
    subject_free(subject);
}

static void l4_a_loss_is_noticed_however_the_next_start_ends(void **state)
{
    for (unsigned skip = 0, sprung = true; sprung; skip++) {
        for (unsigned lost = 0; lost < 2; lost++) {
            struct subject *subject = filled(DURABILITY_REPLICATED, 1);
            subject_fill(subject, 1);
            const struct location at = subject_locate(subject, 4);
            subject_kill(subject);
            if (lost) {
                disk_set_trap(
                    subject->computer,
                    &(struct trap){.effect = TRAP_ERROR, .kinds = OPS(FILE_SYNC), .path = at.path});
                assert_int_equal(subject_open(subject), -EIO);
            }
            disk_set_trap(subject->computer, &(struct trap){.effect = TRAP_KILL, .skip = skip});
            subject_open(subject);
            sprung = !disk_trap_armed(subject->computer);
            disk_set_trap(subject->computer, NULL);
            subject_kill(subject);
            assert_int_equal(subject_open(subject), 0);
            assert_int_equal(store_last(subject->store), lost ? 2 : 4);
            assert_int_equal(store_meta(subject->store)->doubts != 0, lost);
            subject_free(subject);
        }
    }
}

static void fill_until_full(struct subject *subject)
{
    disk_set_capacity(subject->computer, disk_used(subject->computer) + 100 * KIB);
    for (unsigned i = 0; !store_full(subject->store); i++) {
        assert_true(i < 1000);
        subject_fill(subject, 1);
    }
    assert_true(world_reported(subject->world, "is full"));
}

static void l5_full_disk_lives_on_the_reserve_and_comes_back(void **state)
{
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct subject *subject = filled(modes[i], 4);
        fill_until_full(subject);
        subject_fill(subject, 6); /* Completions. */
        subject_begin_term(subject);
        SUBJECT_AWAIT(subject, subject->saved_term == subject->term);

        for (unsigned batch = 0; batch < 200; batch++)
            subject_append(subject, 2);
        world_run(subject->world, 2 * SECOND);
        assert_true(store_backlog(subject->store) > 0 && store_full(subject->store));

        subject_kill(subject);
        assert_int_equal(subject_open(subject), 0);
        subject_verify(subject);
        subject_append(subject, 30);
        SUBJECT_AWAIT(subject, store_full(subject->store));
        disk_set_capacity(subject->computer, GIB);
        SUBJECT_AWAIT(subject, !store_full(subject->store));
        subject_await_synced(subject);
        assert_true(subject_well(subject));
        subject_free(subject);
    }
}

static void l5_young_store_has_room_for_a_window_of_admitted_records(void **state)
{
    struct subject *subject = subject_new(7, DURABILITY_SYNC, NULL);
    subject->options.segment_bytes = 0;
    assert_int_equal(subject_open(subject), 0);
    world_run(subject->world, SECOND);
    disk_set_capacity(subject->computer, disk_used(subject->computer));
    while (store_backlog(subject->store) < 8 * MIB)
        subject_append(subject, 300);
    subject_await_stored(subject);
    assert_true(subject_well(subject) && world_reported(subject->world, "is full"));
    subject_free(subject);
}

static void l5_checkpoint_frees_a_full_disk(void **state)
{
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct subject *subject = filled(modes[i], 4);
        subject->keeping.lone_every = 29;
        fill_until_full(subject);
        world_run(subject->world, 2 * SECOND);
        assert_true(store_checkpoint_due(subject->store));
        subject_checkpoint(subject);
        assert_int_equal(subject->checkpoint_status, 0);
        SUBJECT_AWAIT(subject, !store_full(subject->store));
        assert_true(subject_well(subject));
        subject_free(subject);
    }
}

static void l5_the_log_never_takes_the_room_of_a_checkpoint(void **state)
{
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct subject *subject = filled(modes[i], 4);
        subject->keeping.lone_every = 1;
        subject->item_count = 1000;
        subject_checkpoint(subject);
        fill_until_full(subject);
        for (unsigned round = 0; round < 4; round++) {
            for (unsigned batch = 0; batch < 600; batch++)
                subject_append(subject, 2);
            world_run(subject->world, 2 * SECOND);
            assert_true(store_backlog(subject->store) > 0);
            subject_truncate(subject, store_stored(subject->store));
            subject_checkpoint(subject);
            assert_int_equal(subject->checkpoint_status, 0);
        }
        subject_free(subject);
    }
}

static void l5_checkpoint_that_does_not_fit_harms_nothing(void **state)
{
    struct subject *subject = filled(DURABILITY_SYNC, 8);
    subject_checkpoint(subject);
    subject_fill(subject, 8);
    disk_set_capacity(subject->computer, disk_used(subject->computer) + 100 * KIB);
    const size_t item_count = subject->item_count;
    subject->item_count = 8000;
    subject_checkpoint(subject);
    assert_int_equal(subject->checkpoint_status, -ENOSPC);
    SUBJECT_AWAIT(subject, subject_count_files(subject, ".checkpoint") == 1);

    subject->item_count = item_count;
    subject_cut_power(subject, LOSE_SOME);
    assert_int_equal(subject_open(subject), 0);
    assert_int_equal(store_checkpoint(subject->store).position, 16);
    subject_verify(subject);
    subject_free(subject);
}

enum harm { LOSE, EMPTY, HALVE, FLIP };

static void harm_file(struct subject *subject, const char *path, enum harm harm)
{
    if (harm == LOSE)
        disk_lose_file(subject->computer, path);
    else if (harm == FLIP)
        disk_flip_bit(subject->computer, path, 50, 1);
    else
        disk_truncate(subject->computer, path,
                      harm == HALVE ? disk_contents(subject->computer, path).size / 2 : 0);
}

static struct subject *with_every_kind_of_file(void)
{
    struct subject *subject = filled(DURABILITY_SYNC, 20);
    subject->keeping.lone_every = 7;
    subject_checkpoint(subject);
    subject_fill(subject, 10);
    world_run(subject->world, SECOND);
    return subject;
}

static void assert_set_aside(struct subject *subject, uint64_t term)
{
    const size_t files = subject_count_files(subject, ".segment");
    subject->options.on_damage = STORE_SET_ASIDE;
    assert_int_equal(subject_open(subject), 0);
    assert_contains(subject->recovery.notice.message, DIRECTORY "/damaged-1");
    subject_cut_power(subject, LOSE_ALL);
    assert_true(subject_count_files(subject, "damaged-1/0") >= files);

    subject->options.on_damage = STORE_REFUSE;
    assert_int_equal(subject_open(subject), 0);
    assert_false(subject->recovery.fresh);
    assert_int_equal(store_last(subject->store), 0);
    assert_int_equal(store_meta(subject->store)->doubts, DOUBT_DAMAGE);
    assert_int_equal(store_meta(subject->store)->term, term);
}

static void l7_lost_file_is_damage_and_never_emptiness(void **state)
{
    static const struct {
        const char *name;
        uint64_t position; /* Of a record in the segment to harm. 0: the checkpoint. */
        enum harm worst;
    } cases[] = {
        {"the checkpoint", 0, FLIP},
        {"a segment in the middle", 50, FLIP},
        {"the newest segment", 60, FLIP},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        for (enum harm harm = LOSE; harm <= cases[i].worst; harm++) {
            struct subject *subject = with_every_kind_of_file();
            char *path =
                must_strdup(cases[i].position ? subject_locate(subject, cases[i].position).path
                                              : subject_find_file(subject, ".checkpoint"));
            subject_kill(subject);
            harm_file(subject, path, harm);
            assert_refused_as_damaged(subject, path);
            assert_int_equal(subject->recovery.meta.term, subject->term);
            assert_set_aside(subject, subject->term);
            free(path);
            subject_free(subject);
        }
    }
}

static void l7_lost_file_below_the_checkpoint_is_a_hole(void **state)
{
    for (enum harm harm = LOSE; harm <= FLIP; harm++) {
        struct subject *subject = with_every_kind_of_file();
        char *path = must_strdup(subject_locate(subject, 7).path);
        subject_kill(subject);
        harm_file(subject, path, harm);
        assert_int_equal(subject_open(subject), 0);
        assert_int_equal(subject_read(subject, harm == HALVE ? 28 : 7, false, NULL), -EBADMSG);
        assert_true(store_can_replay(subject->store));
        assert_int_equal(subject_read(subject, 50, false, NULL), 0);
        free(path);
        subject_free(subject);
    }
}

static void l7_manifest_survives_the_loss_of_one_copy_only(void **state)
{
    static const char *const copies[] = {DIRECTORY "/manifest.0", DIRECTORY "/manifest.1"};
    for (enum harm harm = LOSE; harm <= FLIP; harm++) {
        struct subject *subject = with_every_kind_of_file();
        for (size_t copy = 0; copy < COUNT_OF(copies); copy++) {
            subject_kill(subject);
            harm_file(subject, copies[copy], harm);
            assert_int_equal(subject_open(subject), 0);
            assert_contains(subject->recovery.notice.message, copies[copy]);
            subject_verify(subject);
        }
        subject_kill(subject);
        harm_file(subject, copies[0], harm);
        harm_file(subject, copies[1], harm);
        assert_refused_as_damaged(subject, copies[0]);
        assert_set_aside(subject, 0);
        subject_free(subject);
    }
}

static void l9_late_completions_count_for_nothing(void **state)
{
    struct subject *subject = filled(DURABILITY_SYNC, 2);
    world_run(subject->world, SECOND);
    disk_stall(subject->computer, SECOND);
    subject_append(subject, 4);
    store_flush(subject->store);
    subject_truncate(subject, 2);
    subject_append(subject, 1);

    /* The old write reaches position 8. The first news must be of the new one, at position 3. */
    SUBJECT_AWAIT(subject, subject->stored > 2);
    assert_int_equal(subject->stored, 3);
    subject_cut_power(subject, LOSE_NONE);
    assert_int_equal(subject_open(subject), 0);
    assert_int_equal(store_last(subject->store), 3);
    assert_int_equal(subject->recovery.doubts, 0);
    subject_verify(subject);
    subject_free(subject);
}

/* tests/e2e has the other half, the wait for a killed process. */
static void l10_directory_in_use_is_refused(void **state)
{
    static const struct store_handler handler = {0};
    struct subject *subject = filled(DURABILITY_SYNC, 2);
    struct loop *loop = computer_loop(subject->computer);
    struct store *second = NULL;
    struct store_recovery recovery;
    struct error error;
    assert_int_equal(store_open(loop, &subject->options, &handler, NULL, &second, NULL, &error),
                     -EWOULDBLOCK);
    assert_contains(error.message, DIRECTORY " is in use");

    const struct store_options look = {.directory = DIRECTORY, .read_only = true};
    assert_int_equal(store_open(loop, &look, NULL, NULL, &second, &recovery, &error), 0);
    assert_true(recovery.in_use);
    assert_int_equal(store_last(second), 4);
    store_close(second);
    subject_free(subject);
}

static void directory_belongs_to_one_node_and_mode(void **state)
{
    struct subject *subject = filled(DURABILITY_REPLICATED, 1);
    subject_stop(subject);
    subject->options.node = 2;
    assert_int_equal(subject_open(subject), -EINVAL);
    assert_contains(subject->error.message, "belongs to node 1, not to node 2");
    subject->options.node = 1;
    subject->options.durability = DURABILITY_SYNC;
    assert_int_equal(subject_open(subject), -EINVAL);
    assert_contains(subject->error.message, "'replicated', not 'sync'");
    subject->options.read_only = true;
    assert_int_equal(subject_open(subject), 0);
    assert_int_equal(store_durability(subject->store), DURABILITY_REPLICATED);
    subject_free(subject);
}

static void later_format_is_refused_by_name(void **state)
{
    struct subject *subject = filled(DURABILITY_SYNC, 1);
    subject_stop(subject);
    const struct bytes old = disk_contents(subject->computer, DIRECTORY "/manifest.1");
    uint8_t *later = (uint8_t *)bytes_duplicate(old);
    store_u32(later + 20, 99);
    store_u64(later + 8, XXH3_64bits(later + 16, old.size - 16));
    disk_overwrite(subject->computer, DIRECTORY "/manifest.1", 0, bytes_of(later, old.size));
    free(later);

    const uint64_t before = disk_digest(subject);
    for (int set_aside = 0; set_aside <= 1; set_aside++) {
        subject->options.on_damage = set_aside ? STORE_SET_ASIDE : STORE_REFUSE;
        assert_int_equal(subject_open(subject), -EPROTONOSUPPORT);
        assert_contains(subject->error.message, "has format version 99");
    }
    assert_int_equal(disk_digest(subject), before);
    subject_free(subject);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(l1_torn_tail_is_dropped_from_the_first_gap),
        cmocka_unit_test(l2_flipped_bit_is_damage),
        cmocka_unit_test(l2_flipped_bit_in_the_very_last_write_raises_doubt),
        cmocka_unit_test(l2_damage_is_never_served),
        cmocka_unit_test(l2_damage_below_the_checkpoint_is_found_unasked),
        cmocka_unit_test(l2_damage_is_never_exported),
        cmocka_unit_test(l3_doubt_follows_only_what_can_lose_writes),
        cmocka_unit_test(l4_failed_sync_is_final),
        cmocka_unit_test(l4_cached_pages_prove_nothing),
        cmocka_unit_test(l4_a_loss_is_noticed_however_the_next_start_ends),
        cmocka_unit_test(l5_full_disk_lives_on_the_reserve_and_comes_back),
        cmocka_unit_test(l5_young_store_has_room_for_a_window_of_admitted_records),
        cmocka_unit_test(l5_checkpoint_frees_a_full_disk),
        cmocka_unit_test(l5_the_log_never_takes_the_room_of_a_checkpoint),
        cmocka_unit_test(l5_checkpoint_that_does_not_fit_harms_nothing),
        cmocka_unit_test(l7_lost_file_is_damage_and_never_emptiness),
        cmocka_unit_test(l7_lost_file_below_the_checkpoint_is_a_hole),
        cmocka_unit_test(l7_manifest_survives_the_loss_of_one_copy_only),
        cmocka_unit_test(l9_late_completions_count_for_nothing),
        cmocka_unit_test(l10_directory_in_use_is_refused),
        cmocka_unit_test(directory_belongs_to_one_node_and_mode),
        cmocka_unit_test(later_format_is_refused_by_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
