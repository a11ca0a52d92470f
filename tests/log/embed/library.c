/* keel/log.h as a program uses it: real threads, files and loopback sockets. */
#include "tests/unit.h"

#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "engine/base/random.h"
#include "keel/log.h"
#include "tests/scratch.h"

enum { WAIT_MS = 60000, NODES = 3 };

struct fixture {
    char *root, *directories[NODES];
    char addresses[NODES][32];
    int reservations[NODES];
    struct keel_log_peer peers[NODES];
    struct keel_log_options options;
    struct keel_log *logs[NODES];
};

/* A bound socket that does not listen keeps the port from others, and shares it with a listener. */
static int reserve_port(char *address, size_t capacity)
{
    struct sockaddr_in name = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof name;
    const int reservation = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(setsockopt(reservation, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0);
    CHECK(bind(reservation, (struct sockaddr *)&name, size) == 0);
    CHECK(getsockname(reservation, (struct sockaddr *)&name, &size) == 0);
    snprintf(address, capacity, "127.0.0.1:%u", ntohs(name.sin_port));
    return reservation;
}

static int set_up(void **state)
{
    struct fixture *fixture = *state = NEW(struct fixture);
    fixture->root = scratch_make();
    fixture->options.size = sizeof fixture->options;
    fixture->options.writer_timeout_ms = WAIT_MS;
    for (unsigned i = 0; i < NODES; i++) {
        fixture->directories[i] = must_format("%s/%u", fixture->root, i);
        fixture->reservations[i] = reserve_port(fixture->addresses[i], sizeof *fixture->addresses);
        fixture->peers[i] = (struct keel_log_peer){i + 1, fixture->addresses[i]};
    }
    return 0;
}

static void close_node(struct fixture *fixture, size_t index)
{
    keel_log_close(fixture->logs[index]);
    fixture->logs[index] = NULL;
}

static int tear_down(void **state)
{
    struct fixture *fixture = *state;
    for (size_t i = 0; i < NODES; i++) {
        close_node(fixture, i);
        close(fixture->reservations[i]);
        free(fixture->directories[i]);
    }
    scratch_remove(fixture->root);
    free(fixture);
    return 0;
}

#define assert_ok(call) assert_string_equal((call) == 0 ? "" : keel_log_error(), "")

static struct keel_log *open_node(struct fixture *fixture, size_t index)
{
    fixture->options.directory = fixture->directories[index];
    fixture->options.id = (uint32_t)index + 1;
    assert_ok(keel_log_open(&fixture->options, &fixture->logs[index]));
    return fixture->logs[index];
}

static void open_cluster(struct fixture *fixture)
{
    fixture->options.peers = fixture->peers;
    fixture->options.peer_count = NODES;
    for (size_t i = 0; i < NODES; i++)
        open_node(fixture, i);
}

static struct keel_log_writer *join(struct keel_log *log, const char *name)
{
    struct keel_log_writer *writer = NULL;
    assert_ok(keel_log_join(log, name, &writer));
    return writer;
}

static uint64_t append(struct keel_log_writer *writer, const char *text)
{
    uint64_t position = 0;
    assert_ok(keel_log_append(writer, text, strlen(text), WAIT_MS, &position));
    return position;
}

static struct keel_log_reader *open_reader(struct keel_log *log, uint64_t first, uint64_t last)
{
    struct keel_log_reader *reader = NULL;
    assert_ok(keel_log_reader_open(log, first, last, &reader));
    return reader;
}

static uint64_t end_of(struct keel_log *log)
{
    uint64_t end = 0;
    assert_ok(keel_log_end(log, WAIT_MS, &end));
    return end;
}

static const struct keel_log_record *next(struct keel_log_reader *reader)
{
    const struct keel_log_record *record = NULL;
    assert_ok(keel_log_read(reader, WAIT_MS, &record));
    return record;
}

static const struct keel_log_record *expect(struct keel_log_reader *reader, const char *text)
{
    const struct keel_log_record *record = next(reader);
    assert_int_equal(record->size, strlen(text));
    assert_memory_equal(record->data, text, record->size);
    return record;
}

static void expect_failure(struct keel_log_reader *reader, int timeout_ms, int code)
{
    const struct keel_log_record *record = NULL;
    assert_int_equal(keel_log_read(reader, timeout_ms, &record), code);
}

static uint64_t number_in(const struct keel_log_record *record)
{
    uint64_t number = 0;
    memcpy(&number, record->data, sizeof number);
    return number;
}

static uint8_t *noise(size_t size)
{
    struct random random = {size};
    uint8_t *data = must_alloc(size);
    for (size_t i = 0; i < size; i++)
        data[i] = (uint8_t)random_next(&random);
    return data;
}

static void records_are_read_by_position_and_survive_a_restart(void **state)
{
    struct fixture *fixture = *state;
    struct keel_log *log = open_node(fixture, 0);
    assert_int_equal(end_of(log), 0);
    expect_failure(open_reader(log, KEEL_LOG_START, 0), WAIT_MS, -ENODATA);

    struct keel_log_reader *tail = open_reader(log, 1, KEEL_LOG_FOLLOW);
    struct keel_log_writer *writer = join(log, NULL);
    const uint64_t first = append(writer, "one");
    const uint64_t second = append(writer, "");
    const uint64_t third = append(writer, "three");
    assert_int_equal(expect(tail, "one")->position, first);
    assert_int_equal(expect(tail, "")->epoch, keel_log_epoch(writer));
    expect(tail, "three");
    expect_failure(tail, 0, -EAGAIN);
    expect_failure(tail, 1, -ETIMEDOUT);
    assert_ok(keel_log_leave(writer, WAIT_MS));

    close_node(fixture, 0);
    log = open_node(fixture, 0);
    assert_int_equal(end_of(log), third);
    struct keel_log_reader *reader = open_reader(log, first + 1, third - 1);
    assert_int_equal(expect(reader, "")->position, second);
    expect_failure(reader, WAIT_MS, -ENODATA);
    keel_log_reader_close(reader);
}

struct tally {
    uint64_t settled, position;
    int status;
};

static void count(void *context, int status, uint64_t position)
{
    struct tally *tally = context;
    assert_true(status < 0 || position > tally->position);
    tally->settled++;
    tally->position = position;
    tally->status = status;
}

static void an_event_loop_never_waits_inside_the_library(void **state)
{
    enum { RECORDS = 100000 }; /* More than a pipeline holds. */
    struct keel_log *log = open_node(*state, 0);
    struct keel_log_writer *writer = join(log, NULL);
    struct keel_log_reader *reader = open_reader(log, KEEL_LOG_START, KEEL_LOG_FOLLOW);
    struct pollfd watched = {.fd = keel_log_descriptor(log), .events = POLLIN};
    struct tally tally = {0};

    for (uint64_t submitted = 0, read = 0; read < RECORDS || tally.settled < RECORDS;) {
        assert_int_equal(poll(&watched, 1, WAIT_MS), 1);
        assert_true(keel_log_poll(log, 0) >= 0);
        while (submitted < RECORDS &&
               keel_log_submit(writer, &submitted, sizeof submitted, 0, count, &tally) == 0)
            submitted++;
        for (const struct keel_log_record *record; keel_log_read(reader, 0, &record) == 0;)
            CHECK(number_in(record) == read++);
    }
    assert_int_equal(tally.status, 0);
    assert_int_equal(tally.position, end_of(log));
}

enum { THREADS = 4, APPENDS = 100 };

struct appender {
    pthread_t thread;
    struct keel_log_writer *writer;
    uint64_t index, positions[APPENDS];
};

static void *run_appender(void *argument)
{
    struct appender *appender = argument;
    for (size_t i = 0; i < APPENDS; i++)
        CHECK(keel_log_append(appender->writer, &appender->index, sizeof appender->index, WAIT_MS,
                              &appender->positions[i]) == 0);
    return NULL;
}

static void threads_that_share_a_writer_each_get_their_own_positions(void **state)
{
    struct keel_log *log = open_node(*state, 0);
    struct keel_log_writer *writer = join(log, NULL);
    struct appender appenders[THREADS];
    for (size_t i = 0; i < THREADS; i++) {
        appenders[i] = (struct appender){.writer = writer, .index = i};
        CHECK(pthread_create(&appenders[i].thread, NULL, run_appender, &appenders[i]) == 0);
    }
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(appenders[i].thread, NULL);

    size_t seen[THREADS] = {0};
    struct keel_log_reader *reader = open_reader(log, 1, end_of(log));
    for (int i = 0; i < THREADS * APPENDS; i++) {
        const struct keel_log_record *record = next(reader);
        const uint64_t index = number_in(record);
        assert_int_equal(record->position, appenders[index].positions[seen[index]++]);
    }
    expect_failure(reader, WAIT_MS, -ENODATA);
}

static void a1_a_successor_fences_the_writer_of_its_name(void **state)
{
    struct keel_log *log = open_node(*state, 0);
    struct keel_log_writer *first = join(log, "writer");
    struct keel_log_writer *bystander = join(log, "other");
    const uint64_t position = append(first, "first");

    uint64_t end = 0;
    struct keel_log_writer *second = join(log, "writer");
    assert_ok(keel_log_flush(second, WAIT_MS, &end));
    assert_int_equal(end, position);
    assert_true(keel_log_epoch(second) > keel_log_epoch(first));
    assert_int_equal(keel_log_append(first, "late", 4, WAIT_MS, NULL), -ESTALE);
    assert_contains(keel_log_error(), "successor");
    append(second, "second");
    append(bystander, "third");

    struct keel_log_reader *reader = open_reader(log, 1, end_of(log));
    expect(reader, "first");
    expect(reader, "second");
    expect(reader, "third");
}

/* Trimming goes on in the background, and the first records can be read until it is done. */
static void await_trimming(struct keel_log *log)
{
    const time_t give_up_at = time(NULL) + WAIT_MS / 1000;
    int status = 0;
    while (status == 0 && time(NULL) < give_up_at) {
        struct keel_log_reader *reader = open_reader(log, 1, KEEL_LOG_FOLLOW);
        const struct keel_log_record *record = NULL;
        status = keel_log_read(reader, WAIT_MS, &record);
        keel_log_reader_close(reader);
    }
    assert_int_equal(status, -ERANGE);
}

static void r11_a_checkpoint_trims_and_readers_are_told(void **state)
{
    enum { RECORD_BYTES = 3000, ROUNDS = 6, RECORDS = 100, STATE_BYTES = 300000 };
    struct fixture *fixture = *state;
    fixture->options.segment_bytes = 64 * KIB;
    struct keel_log *log = open_node(fixture, 0);
    struct keel_log_writer *writer = join(log, NULL);
    uint8_t *data = noise(STATE_BYTES);
    uint64_t position = 0;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < RECORDS; i++)
            assert_ok(keel_log_append(writer, data + i, RECORD_BYTES, WAIT_MS, &position));
        assert_ok(keel_log_checkpoint(writer, position, data, STATE_BYTES, WAIT_MS));
    }
    assert_ok(keel_log_checkpoint(writer, 1, "older", 5, WAIT_MS));
    assert_int_equal(keel_log_checkpoint(writer, position + 1, "", 0, WAIT_MS), -EINVAL);
    await_trimming(log);

    /* Each fills a block of its own, so their segments are worth rewriting. */
    for (int i = 0; i < 200; i++)
        append(writer, "after");

    close_node(fixture, 0);
    log = open_node(fixture, 0);
    const uint64_t end = end_of(log);
    expect_failure(open_reader(log, 1, end), WAIT_MS, -ERANGE);
    struct keel_log_reader *reader = open_reader(log, KEEL_LOG_START, end);
    const struct keel_log_record *record = next(reader);
    assert_true(record->checkpoint);
    assert_int_equal(record->position, position);
    assert_int_equal(record->size, STATE_BYTES);
    assert_memory_equal(record->data, data, STATE_BYTES);
    for (int i = 0; i < 200; i++)
        assert_false(expect(reader, "after")->checkpoint);
    expect_failure(reader, WAIT_MS, -ENODATA);
    free(data);
}

static void a_record_of_the_limit_fits_and_a_larger_one_harms_nothing(void **state)
{
    const size_t limit = 16 * MIB;
    struct keel_log *log = open_node(*state, 0);
    struct keel_log_writer *writer = join(log, NULL);
    uint8_t *data = noise(limit + 1);
    assert_int_equal(keel_log_append(writer, data, limit + 1, WAIT_MS, NULL), -EMSGSIZE);
    assert_ok(keel_log_append(writer, data, limit, WAIT_MS, NULL));
    const struct keel_log_record *record = next(open_reader(log, 1, KEEL_LOG_FOLLOW));
    assert_int_equal(record->size, limit);
    assert_int_equal(memcmp(record->data, data, limit), 0);
    free(data);
}

static void r1_appends_go_on_exactly_once_as_nodes_come_and_go(void **state)
{
    enum { ROUNDS = 4, RECORDS = 500 };
    struct fixture *fixture = *state;
    open_cluster(fixture);
    end_of(fixture->logs[0]);
    while (keel_log_leader(fixture->logs[0]) == 0)
        keel_log_poll(fixture->logs[0], WAIT_MS);

    /* The writer lives on a follower, and the leader is the first to go. */
    const size_t leader = keel_log_leader(fixture->logs[0]) - 1;
    const size_t others[] = {leader, (leader + 2) % NODES};
    struct keel_log_writer *writer = join(fixture->logs[(leader + 1) % NODES], "writer");
    uint64_t submitted = 0;
    for (int round = 0; round < ROUNDS; round++) {
        assert_ok(keel_log_flush(writer, WAIT_MS, NULL));
        for (int i = 0; i < RECORDS; i++, submitted++)
            assert_ok(keel_log_submit(writer, &submitted, sizeof submitted, WAIT_MS, NULL, NULL));
        close_node(fixture, others[round % 2]);
        open_node(fixture, others[round % 2]);
    }

    uint64_t end = 0;
    assert_ok(keel_log_flush(writer, WAIT_MS, &end));
    for (size_t i = 0; i < NODES; i++) {
        struct keel_log_reader *reader = open_reader(fixture->logs[i], 1, end);
        for (uint64_t number = 0; number < submitted; number++)
            assert_int_equal(number_in(next(reader)), number);
        expect_failure(reader, WAIT_MS, -ENODATA);
    }
}

static void without_a_majority_appends_wait_and_closing_cancels_them(void **state)
{
    struct fixture *fixture = *state;
    open_cluster(fixture);
    struct keel_log_writer *writer = join(fixture->logs[0], NULL);
    const uint64_t before = append(writer, "before");
    /* A founder that stops before it has stored anything comes back in doubt, with no vote. */
    expect(open_reader(fixture->logs[1], before, before), "before");
    close_node(fixture, 1);
    close_node(fixture, 2);

    uint64_t position = 0;
    assert_int_equal(keel_log_append(writer, "during", 6, 50, &position), -ETIMEDOUT);
    assert_int_equal(keel_log_end(fixture->logs[0], 50, &position), -ETIMEDOUT);
    assert_int_equal(keel_log_flush(writer, 0, NULL), -EAGAIN);
    struct keel_log *revived = open_node(fixture, 1);
    assert_ok(keel_log_flush(writer, WAIT_MS, &position));
    expect(open_reader(revived, position, position), "during");

    struct tally tally = {0};
    close_node(fixture, 1);
    assert_ok(keel_log_submit(writer, "never", 5, 0, count, &tally));
    close_node(fixture, 0);
    assert_int_equal(tally.settled, 1);
    assert_int_equal(tally.status, -ECANCELED);
}

static void expect_refusal(const struct keel_log_options *options, int code, const char *words)
{
    struct keel_log *log = NULL;
    assert_int_equal(keel_log_open(options, &log), code);
    assert_contains(keel_log_error(), words);
    assert_null(log);
}

static void l10_bad_options_and_a_directory_in_use_are_refused(void **state)
{
    struct fixture *fixture = *state;
    open_cluster(fixture);
    struct keel_log_options options = fixture->options;
    expect_refusal(&options, -EWOULDBLOCK, options.directory);

    close_node(fixture, 2);
    options.id = 4;
    expect_refusal(&options, -EINVAL, "not among");
    options.id = 3;
    options.record_bytes_max = 65 * MIB;
    expect_refusal(&options, -EINVAL, "64 MiB");
    options.size = 0;
    expect_refusal(&options, -EINVAL, "options.size");

    struct {
        struct keel_log_options known;
        uint64_t later;
    } newer = {fixture->options, 1};
    newer.known.size = sizeof newer;
    expect_refusal(&newer.known, -EINVAL, "upgrade");
    newer.later = 0;
    assert_ok(keel_log_open(&newer.known, &fixture->logs[2]));
}

int main(int argc, char **argv)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(records_are_read_by_position_and_survive_a_restart),
        TEST(an_event_loop_never_waits_inside_the_library),
        TEST(threads_that_share_a_writer_each_get_their_own_positions),
        TEST(a1_a_successor_fences_the_writer_of_its_name),
        TEST(r11_a_checkpoint_trims_and_readers_are_told),
        TEST(a_record_of_the_limit_fits_and_a_larger_one_harms_nothing),
        TEST(r1_appends_go_on_exactly_once_as_nodes_come_and_go),
        TEST(without_a_majority_appends_wait_and_closing_cancels_them),
        TEST(l10_bad_options_and_a_directory_in_use_are_refused),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
