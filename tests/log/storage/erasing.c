/* Trimmed records do not stay readable in recycled files. */
#include "log/storage/format/frame.h"
#include "log/storage/internal.h"
#include "tests/log/storage/subject.h"

static void load(struct subject *subject, unsigned batches)
{
    for (unsigned i = 0; i < batches; i++) {
        subject_fill(subject, 1);
        if (store_checkpoint_due(subject->store))
            subject_checkpoint(subject);
    }
}

static struct subject *after_a_burst(enum durability mode)
{
    struct subject *subject = subject_new(5, mode, NULL);
    subject->options.segment_bytes = 64 * KIB;
    assert_int_equal(subject_open(subject), 0);
    load(subject, 400);
    while (!segments_newest(&subject->store->manifest.segments)->recycled ||
           segments_newest(&subject->store->manifest.segments)->end > 16 * KIB)
        load(subject, 1);
    world_run(subject->world, SECOND);
    return subject;
}

/* Bytes other than zero in segment files, beyond what the log has in them. */
static size_t stale_bytes(const struct subject *subject)
{
    const struct segments *segments = &subject->store->manifest.segments;
    size_t stale = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)); i++) {
        const struct bytes file = disk_contents(subject->computer, path);
        if (file.size < SEGMENT_HEADER_BYTES || memcmp(file.data, "KEEL-SEG", 8) != 0)
            continue;
        size_t at = 0;
        for (size_t s = 0; s < segments->count; s++)
            at = segments->at[s]->nonce == load_u64(file.data + 16) ? segments->at[s]->end : at;
        for (; at < file.size; at++)
            stale += file.data[at] != 0;
    }
    return stale;
}

static void check_erasing(enum durability mode, void (*interrupt)(struct subject *subject))
{
    struct subject *subject = after_a_burst(mode);
    if (interrupt) {
        interrupt(subject);
        assert_int_equal(subject_open(subject), 0);
        subject_verify(subject);
    }
    assert_true(stale_bytes(subject) > 0);
    for (int second = 0; second < 60; second++) {
        if (second == 5)
            load(subject, 1);
        world_run(subject->world, SECOND);
    }
    assert_int_equal(stale_bytes(subject), 0);
    assert_false(timer_running(&subject->store->eraser.check));

    load(subject, 3);
    subject_cut_power(subject, LOSE_SOME);
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
    subject_free(subject);
}

static void a_log_that_slows_down_erases_what_it_has_trimmed(void **state)
{
    check_erasing(DURABILITY_SYNC, NULL);
    check_erasing(DURABILITY_REPLICATED, NULL);
}

static void so_does_one_that_starts_again(void **state)
{
    check_erasing(DURABILITY_SYNC, subject_stop);
    check_erasing(DURABILITY_SYNC, subject_kill);
    check_erasing(DURABILITY_REPLICATED, subject_stop);
}

static void a_power_cut_while_erasing_loses_nothing(void **state)
{
    for (int step = 0; step < 4; step++) {
        struct subject *subject = after_a_burst(step % 2 ? DURABILITY_SYNC : DURABILITY_REPLICATED);
        const struct store *store = subject->store;
        SUBJECT_AWAIT(subject, step < 2 ? segments_newest(&store->manifest.segments)->closed
                                        : timer_running(&store->eraser.pause));
        subject_append(subject, 2);
        subject_cut_power(subject, LOSE_SOME);
        assert_int_equal(subject_open(subject), 0);
        subject_verify(subject);
        subject_free(subject);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_log_that_slows_down_erases_what_it_has_trimmed),
        cmocka_unit_test(so_does_one_that_starts_again),
        cmocka_unit_test(a_power_cut_while_erasing_loses_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
