/* Zeroing the next segment, which keeps step with the log. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "log/storage/directory.h"
#include "log/storage/format/frame.h"
#include "tests/log/storage/subject.h"

enum { FIRST_SEGMENT_BYTES = 256 << 10, RECORDS_PER_MIB = 60000 };

static uint64_t zeroed(const struct subject *subject)
{
    world_run(subject->world, SECOND);
    return store_stats(subject->store)->zeroed_bytes;
}

/* Fills blocks until it has just begun a segment of full size, and the zeros of the next wait. */
static struct subject *with_zeros_waiting(size_t segment_bytes, uint64_t *earlier_zeros)
{
    struct subject *subject = subject_new(3, DURABILITY_SYNC, NULL);
    subject->options.segment_bytes = segment_bytes;
    subject->body_bytes = 20;
    assert_int_equal(subject_open(subject), 0);
    uint64_t earlier = 1;
    *earlier_zeros = min_u64(FIRST_SEGMENT_BYTES, segment_bytes);
    for (uint64_t size = *earlier_zeros; size < segment_bytes; earlier++) {
        size = min_u64(4 * size, segment_bytes);
        *earlier_zeros += size;
    }
    do {
        zeroed(subject);
        subject_fill(subject, 1);
    } while (store_stats(subject->store)->segments_made <= earlier);
    assert_int_equal(zeroed(subject) - *earlier_zeros, min_u64(segment_bytes / 4, 256 * KIB));
    return subject;
}

static void fill_blocks(struct subject *subject, size_t bytes)
{
    subject_fill(subject, (unsigned)(bytes / FILE_BLOCK_BYTES));
}

static void append_at_once(struct subject *subject, size_t bytes)
{
    subject_append(subject, (unsigned)(bytes * RECORDS_PER_MIB / MIB));
    subject_await_stored(subject);
}

static void reopen_and_free(struct subject *subject)
{
    assert_int_equal(subject_open(subject), 0);
    subject_verify(subject);
    subject_fill(subject, 3);
    assert_true(subject_well(subject));
    subject_free(subject);
}

static void finish(struct subject *subject)
{
    subject_stop(subject);
    reopen_and_free(subject);
}

static void zeros_keep_step_with_the_log_and_end_in_time(void **state)
{
    for (size_t size = MIB / 2; size <= MIB; size *= 2) {
        uint64_t before;
        struct subject *subject = with_zeros_waiting(size, &before);
        for (uint64_t quarters = 2; quarters <= 4; quarters++) {
            fill_blocks(subject, size / 4 * 7 / 8);
            assert_int_equal(zeroed(subject) - before, quarters * size / 4);
        }
        finish(subject);
    }
}

static void one_large_write_does_not_end_them(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(8 * MIB, &before);
    const uint64_t written = store_stats(subject->store)->write_bytes;
    append_at_once(subject, 800 * KIB);
    assert_in_range(store_stats(subject->store)->write_bytes - written, 512 * KIB, MIB);
    fill_blocks(subject, 13 * MIB / 2);
    assert_int_equal(zeroed(subject) - before, 8 * MIB);
    finish(subject);
}

static void large_writes_that_outrun_them_do(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(8 * MIB, &before);
    append_at_once(subject, 2 * MIB);
    fill_blocks(subject, 4 * MIB);
    assert_int_equal(zeroed(subject) - before, 256 * KIB);
    finish(subject);
}

static void large_writes_let_those_begun_end_but_no_others_begin(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(8 * MIB, &before);
    while (store_stats(subject->store)->segments_made < 7) {
        append_at_once(subject, 200 * KIB);
        zeroed(subject);
    }
    assert_int_equal(zeroed(subject) - before, 8 * MIB);
    finish(subject);
}

static void a_batch_that_needs_the_next_segment_does_not_wait_for_them(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(MIB, &before);
    append_at_once(subject, 2 * MIB);
    assert_int_equal(subject_locate(subject, subject->last).offset, SEGMENT_HEADER_BYTES);
    assert_int_equal(zeroed(subject) - before, MIB / 4);
    finish(subject);
}

static void they_go_on_once_the_log_has_left_its_segment(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(MIB, &before);
    subject_fill(subject, 3);
    subject_truncate(subject, subject->last - 2);
    assert_int_equal(zeroed(subject) - before, MIB);
    subject_fill(subject, 1);
    finish(subject);
}

static void a_store_may_end_in_any_way_while_they_wait(void **state)
{
    uint64_t before;
    finish(with_zeros_waiting(MIB, &before));

    struct subject *subject = with_zeros_waiting(MIB, &before);
    subject_kill(subject);
    reopen_and_free(subject);

    subject = with_zeros_waiting(MIB, &before);
    subject_cut_power(subject, LOSE_SOME);
    reopen_and_free(subject);
}

static void recover_from_full_disk(struct subject *subject)
{
    SUBJECT_AWAIT(subject, !store_full(subject->store));
    fill_blocks(subject, 2 * MIB);
    assert_true(subject_well(subject));
    finish(subject);
}

static void a_disk_that_fills_before_the_next_file_is_made_passes(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(MIB, &before);
    disk_set_capacity(subject->computer, disk_used(subject->computer));
    fill_blocks(subject, MIB + 64 * KIB);
    SUBJECT_AWAIT(subject, store_full(subject->store));
    disk_set_capacity(subject->computer, DISK_CAPACITY_DEFAULT);
    recover_from_full_disk(subject);
}

/* Lets the next write to the segment of that number find no space. */
static void refuse_write(struct subject *subject, uint64_t number)
{
    static struct entry_name name; /* The trap borrows it. */
    name = entry_name((struct dir_entry){ENTRY_SEGMENT, number});
    assert_non_null(subject_find_file(subject, name.text));
    const struct trap trap = {TRAP_ERROR, .kinds = OPS(FILE_WRITE), .path = name.text,
                              .error = -ENOSPC};
    disk_set_trap(subject->computer, &trap);
}

static uint64_t newest_file_number(const struct subject *subject)
{
    uint64_t number = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)); i++) {
        if (strstr(path, ".segment"))
            number = strtoull(strrchr(path, '/') + 1, NULL, 10);
    }
    return number;
}

static void zeros_that_find_no_space_give_their_file_up(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(MIB, &before);
    const uint64_t number = newest_file_number(subject);
    refuse_write(subject, number);
    fill_blocks(subject, MIB / 4);
    assert_false(disk_trap_armed(subject->computer));
    SUBJECT_AWAIT(subject, newest_file_number(subject) > number);
    recover_from_full_disk(subject);
}

static void they_outlast_a_write_of_the_log_that_finds_no_space(void **state)
{
    uint64_t before;
    struct subject *subject = with_zeros_waiting(MIB, &before);
    refuse_write(subject, newest_file_number(subject) - 1);
    subject_append(subject, 2);
    SUBJECT_AWAIT(subject, store_full(subject->store));
    fill_blocks(subject, MIB * 3 / 4);
    assert_int_equal(zeroed(subject) - before, MIB);
    recover_from_full_disk(subject);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(zeros_keep_step_with_the_log_and_end_in_time),
        cmocka_unit_test(one_large_write_does_not_end_them),
        cmocka_unit_test(large_writes_that_outrun_them_do),
        cmocka_unit_test(large_writes_let_those_begun_end_but_no_others_begin),
        cmocka_unit_test(a_batch_that_needs_the_next_segment_does_not_wait_for_them),
        cmocka_unit_test(they_go_on_once_the_log_has_left_its_segment),
        cmocka_unit_test(a_store_may_end_in_any_way_while_they_wait),
        cmocka_unit_test(a_disk_that_fills_before_the_next_file_is_made_passes),
        cmocka_unit_test(zeros_that_find_no_space_give_their_file_up),
        cmocka_unit_test(they_outlast_a_write_of_the_log_that_finds_no_space),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
