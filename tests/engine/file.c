/* File operations, in the background and at once. */
#include "engine/io/file.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "engine/kernel/disk.h"
#include "tests/engine/rig.h"

#define OP(...) ((struct file_op){.kind = __VA_ARGS__})

typedef int64_t runner(struct loop *loop, struct file_op op);

static size_t done_count;

static void count_done(struct file_op *op, int64_t result)
{
    assert_int_equal(op->result, result);
    done_count++;
}

static int64_t in_background(struct loop *loop, struct file_op op)
{
    const size_t before = done_count;
    op.done = count_done;
    file_submit(loop, &op);
    assert_int_equal(done_count, before);
    TURN_UNTIL(loop, done_count == before + 1);
    return op.result;
}

static int64_t by_settling(struct loop *loop, struct file_op op)
{
    const size_t before = done_count;
    op.done = count_done;
    file_submit(loop, &op);
    file_settle(loop, &op);
    loop_turn(loop, 0);
    assert_int_equal(done_count, before);
    return op.result;
}

static runner *const runners[] = {file_execute, in_background, by_settling};

/* A file with no name, which goes when it is closed. */
static int open_scratch(struct loop *loop, unsigned flags)
{
    const int64_t file = file_execute(
        loop, OP(FILE_OPEN, .path = "scratch", .flags = FILE_WRITABLE | FILE_CREATE | flags));
    assert_true(file >= 0);
    assert_int_equal(file_execute(loop, OP(FILE_REMOVE, .path = "scratch")), 0);
    return (int)file;
}

static void check_contents(struct loop *loop, runner *run)
{
    const int file = open_scratch(loop, 0);
    char text[16] = {0};
    assert_int_equal(
        run(loop, OP(FILE_WRITE, .file = file, .offset = 2, .from = "hello", .size = 5)), 5);
    assert_int_equal(run(loop, OP(FILE_WRITE, .file = file, .size = 0)), 0);
    assert_int_equal(run(loop, OP(FILE_SYNC, .file = file)), 0);
    assert_int_equal(run(loop, OP(FILE_UNCACHE, .file = file)), 0);
    assert_int_equal(run(loop, OP(FILE_READ, .file = file, .offset = 3, .into = text, .size = 15)),
                     4);
    assert_string_equal(text, "ello");
    assert_int_equal(run(loop, OP(FILE_READ, .file = file, .offset = 99, .into = text, .size = 1)),
                     0);
    assert_int_equal(run(loop, OP(FILE_ALLOCATE, .file = file, .offset = KIB, .size = KIB)), 0);
    assert_int_equal(run(loop, OP(FILE_SIZE, .file = file)), 2 * KIB);
    assert_int_equal(run(loop, OP(FILE_TRUNCATE, .file = file, .size = 3)), 0);
    assert_int_equal(run(loop, OP(FILE_SIZE, .file = file)), 3);
    assert_int_equal(run(loop, OP(FILE_CLOSE, .file = file)), 0);
    assert_int_equal(run(loop, OP(FILE_SYNC, .file = -1)), -EBADF);
}

static void check_names(struct loop *loop, runner *run)
{
    assert_int_equal(run(loop, OP(FILE_MAKE_DIRECTORY, .path = "d")), 0);
    assert_int_equal(run(loop, OP(FILE_OPEN, .path = "d/a")), -ENOENT);
    const struct file_op create =
        OP(FILE_OPEN, .path = "d/a", .flags = FILE_WRITABLE | FILE_CREATE | FILE_EXCLUSIVE);
    const int first = (int)run(loop, create);
    assert_int_equal(run(loop, create), -EEXIST);
    struct stat status;
    assert_int_equal(fstat(first, &status), 0);
    assert_int_equal(status.st_mode & (S_IRWXG | S_IRWXO), 0);

    const int second = (int)run(loop, OP(FILE_OPEN, .path = "d/a"));
    assert_int_equal(run(loop, OP(FILE_LOCK, .file = first)), 0);
    assert_int_equal(run(loop, OP(FILE_LOCK, .file = second)), -EWOULDBLOCK);
    assert_int_equal(run(loop, OP(FILE_CLOSE, .file = first)), 0);
    assert_int_equal(run(loop, OP(FILE_LOCK, .file = second)), 0);
    assert_int_equal(run(loop, OP(FILE_CLOSE, .file = second)), 0);

    assert_int_equal(run(loop, OP(FILE_RENAME, .path = "d/a", .new_path = "d/b")), 0);
    const int directory = (int)run(loop, OP(FILE_OPEN, .path = "d", .flags = FILE_DIRECTORY));
    assert_int_equal(run(loop, OP(FILE_SYNC, .file = directory)), 0);
    assert_int_equal(run(loop, OP(FILE_CLOSE, .file = directory)), 0);
    struct buffer names = {0};
    assert_int_equal(run(loop, OP(FILE_LIST, .path = "d", .names = &names)), 0);
    assert_true(bytes_equal(buffer_bytes(&names), bytes_of("b", 2)));
    buffer_free(&names);
    assert_true(run(loop, OP(FILE_SPACE, .path = "d")) > 0);
    assert_int_equal(run(loop, OP(FILE_REMOVE, .path = "d/b")), 0);
    assert_int_equal(run(loop, OP(FILE_REMOVE, .path = "d")), 0);
}

static void check_direct(struct loop *loop, runner *run)
{
    const int file = open_scratch(loop, FILE_DIRECT | FILE_DURABLE);
    const size_t size = 2 * (size_t)FILE_BLOCK_BYTES;
    uint8_t *blocks = must_alloc_aligned(FILE_BLOCK_BYTES, size);
    memset(blocks, 7, size);
    assert_int_equal(run(loop, OP(FILE_WRITE, .file = file, .from = blocks, .size = size)), size);
    assert_int_equal(run(loop, OP(FILE_TRUNCATE, .file = file, .size = 5000)), 0);
    memset(blocks, 0, size);
    assert_int_equal(run(loop, OP(FILE_READ, .file = file, .into = blocks, .size = size)), 5000);
    assert_int_equal(blocks[4999], 7);
    free(blocks);
    close(file);
}

static void every_operation_works_in_every_way(void **state)
{
    for (size_t i = 0; i < COUNT_OF(runners); i++) {
        check_contents(*state, runners[i]);
        check_names(*state, runners[i]);
        check_direct(*state, runners[i]);
    }
    assert_int_equal(file_boot_id(*state), file_boot_id(*state));
}

/* A limit on file size cuts the first attempt short, and fails the one that continues it. */
static void n1_a_short_write_is_never_taken_for_success(void **state)
{
    struct buffer data = {0};
    put_pattern(&data, 0, 64 * KIB);
    struct rlimit limit;
    assert_int_equal(getrlimit(RLIMIT_FSIZE, &limit), 0);
    assert_true(signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
    for (size_t i = 0; i < COUNT_OF(runners); i++) {
        const int file = open_scratch(*state, 0);
        assert_int_equal(setrlimit(RLIMIT_FSIZE, &(struct rlimit){10000, limit.rlim_max}), 0);
        const int64_t result =
            runners[i](*state, OP(FILE_WRITE, .file = file, .from = data.data, .size = data.size));
        assert_int_equal(setrlimit(RLIMIT_FSIZE, &limit), 0);
        assert_int_equal(result, -EFBIG);
        assert_int_equal(file_execute(*state, OP(FILE_SIZE, .file = file)), 10000);
        close(file);
    }
    buffer_free(&data);
}

static void n1_a_rope_is_written_whole_however_many_pieces_it_has(void **state)
{
    struct rope rope = {0};
    for (int i = 0; i < 100; i++) {
        put_pattern(&rope.own, rope_size(&rope), 3);
        put_shared_pattern(&rope, rope_size(&rope), SHARED_BYTES_MIN);
    }
    const size_t size = rope_size(&rope);
    const int file = open_scratch(*state, 0);
    struct buffer read = {0};
    assert_int_equal(file_execute(*state, OP(FILE_WRITE, .file = file, .offset = 5, .rope = &rope,
                                             .size = size)),
                     size);
    assert_int_equal(pread(file, buffer_extend(&read, size), size, 5), size);
    assert_pattern(buffer_bytes(&read), 0);
    close(file);
    buffer_free(&read);
    rope_free(&rope);
}

/* Far more than either ring holds. Settling some in their midst must run nobody's callback. */
static void n4_a_burst_loses_no_operation(void **state)
{
    enum { COUNT = 5000, SIZE = 16, SETTLE_EVERY = 100 };
    struct loop *loop = *state;
    const int file = open_scratch(loop, 0);
    struct buffer data = {0};
    put_pattern(&data, 0, (size_t)COUNT * SIZE);
    struct file_op *ops = must_calloc(COUNT, sizeof *ops);
    for (enum file_op_kind kind = FILE_WRITE;; kind = FILE_READ) {
        done_count = 0;
        for (size_t i = 0; i < COUNT; i++) {
            ops[i] = OP(kind, .file = file, .offset = i * SIZE, .into = data.data + i * SIZE,
                        .size = SIZE, .done = count_done);
            file_submit(loop, &ops[i]);
        }
        for (size_t i = 0; i < COUNT; i += SETTLE_EVERY)
            file_settle(loop, &ops[i]);
        assert_int_equal(done_count, 0);
        TURN_UNTIL(loop, done_count == COUNT - COUNT / SETTLE_EVERY);
        for (size_t i = 0; i < COUNT; i++)
            assert_int_equal(ops[i].result, SIZE);
        if (kind == FILE_READ)
            break;
        memset(data.data, 0, data.size);
    }
    assert_pattern(buffer_bytes(&data), 0);
    free(ops);
    buffer_free(&data);
    close(file);
}

/* These are io_uring's answers when it may start no more threads. */
static void an_operation_that_the_ring_never_ran_is_tried_again(void **state)
{
    static const int64_t refusals[] = {-ECANCELED, -EAGAIN};
    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        const int file = open_scratch(*state, 0);
        char text[5] = {0};
        struct file_op ops[] = {
            OP(FILE_WRITE, .file = file, .from = "keel", .size = 4),
            OP(FILE_SYNC, .file = file),
            OP(FILE_READ, .file = file, .into = text, .size = 4),
        };
        for (size_t k = 0; k < COUNT_OF(ops); k++) {
            assert_true(disk_advance(&ops[k], refusals[i]));
            assert_int_equal(ops[k].result, ops[k].size);
        }
        assert_string_equal(text, "keel");
        close(file);
    }
}

/* To any disk, 100 bytes are what a block of 4 KiB is to one with sectors of 16 KiB. */
static void a_direct_transfer_smaller_than_a_sector_succeeds(void **state)
{
    static _Alignas(FILE_BLOCK_BYTES) uint8_t written[100], read[100];
    memset(written, 7, sizeof written);
    for (size_t i = 0; i < COUNT_OF(runners); i++) {
        const int file = open_scratch(*state, FILE_DIRECT | FILE_DURABLE);
        struct file_op op = OP(FILE_WRITE, .file = file, .from = written, .size = sizeof written);
        assert_int_equal(runners[i](*state, op), sizeof written);
        assert_true(fcntl(file, F_GETFL) & O_DSYNC);
        op = OP(FILE_READ, .file = file, .into = read, .size = sizeof read);
        assert_int_equal(runners[i](*state, op), sizeof read);
        assert_memory_equal(read, written, sizeof read);
        close(file);
    }
}

int main(void)
{
    char directory[] = "/tmp/keel-file-XXXXXX";
    CHECK(mkdtemp(directory) && chdir(directory) == 0);
    const struct CMUnitTest tests[] = {
        LOOP_TEST(every_operation_works_in_every_way),
        LOOP_TEST(n1_a_short_write_is_never_taken_for_success),
        LOOP_TEST(n1_a_rope_is_written_whole_however_many_pieces_it_has),
        LOOP_TEST(an_operation_that_the_ring_never_ran_is_tried_again),
        LOOP_TEST(a_direct_transfer_smaller_than_a_sector_succeeds),
        LOOP_TEST(n4_a_burst_loses_no_operation),
    };
    const int failed = rig_run(tests, COUNT_OF(tests));
    return failed + (rmdir(directory) < 0);
}
