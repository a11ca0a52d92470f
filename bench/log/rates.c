/* The rates of libkeel-log on one node, and of the disk beneath it, one row per run:
 *
 *     rates ROW DIR MIB
 *
 * It prints the row as one JSON object. Records are 1 KiB of noise, so compression gains nothing.
 *
 *   disk               sequential 1 MiB writes, each synced, into a preallocated file
 *   append-sync        MIB of records, as many in flight as a writer allows
 *   append-replicated  the same in the other durability mode
 *   scan               reads back what an append row left in DIR
 *   disk-one           one synced 4 KiB write at a time, over blocks that were written before
 *   append-one         one synced record at a time */
#include <fcntl.h>
#include <inttypes.h>
#include <keel/log.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "bench/probes/probe.h"
#include "engine/base/histogram.h"
#include "engine/base/random.h"

enum { RECORD_BYTES = 1024, BLOCK_BYTES = 4096, TRIPS = 2000 };

/* Larger than a batch, so that the compressor never sees the same bytes twice. */
#define NOISE_BYTES (32 * MIB)

struct run {
    const char *directory;
    size_t bytes;
    const uint8_t *noise;
};

/* In huge pages, as the log's own buffers are: direct writes from small ones can be far slower. */
static const uint8_t *make_noise(void)
{
    struct random random = {1};
    uint64_t *words = must_alloc_huge(NOISE_BYTES);
    for (size_t i = 0; i < NOISE_BYTES / sizeof *words; i++)
        words[i] = random_next(&random);
    return (const uint8_t *)words;
}

static void print_rate(size_t bytes, uint64_t start)
{
    const double seconds = (double)(probe_now() - start) / (double)SECOND;
    printf("{\"mib_per_s\": %.1f, \"per_s\": %.0f}\n", (double)bytes / (double)MIB / seconds,
           (double)bytes / RECORD_BYTES / seconds);
}

static void print_latency(const struct histogram *times)
{
    printf("{\"p50_us\": %.1f, \"p99_us\": %.1f}\n",
           (double)histogram_quantile(times, 0.5) / (double)MICROSECOND,
           (double)histogram_quantile(times, 0.99) / (double)MICROSECOND);
}

/* ---- The disk ---- */

static int open_file(const struct run *run, size_t size)
{
    char *path = must_format("%s/plain", run->directory);
    const int file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_DIRECT | O_DSYNC, 0600);
    if (file < 0 || fallocate(file, 0, 0, (off_t)size) < 0 || fsync(file) < 0)
        probe_fail("cannot prepare %s: %s", path, strerror(errno));
    free(path);
    return file;
}

static void write_file(const struct run *run, int file, size_t offset, size_t size)
{
    if (pwrite(file, run->noise + offset % NOISE_BYTES, size, (off_t)offset) != (ssize_t)size)
        probe_fail("cannot write in %s: %s", run->directory, strerror(errno));
}

static void disk(const struct run *run)
{
    const int file = open_file(run, run->bytes);
    const uint64_t start = probe_now();
    for (size_t offset = 0; offset < run->bytes; offset += MIB)
        write_file(run, file, offset, MIB);
    print_rate(run->bytes, start);
    close(file);
}

static void disk_one(const struct run *run)
{
    static struct histogram times;
    const size_t size = (size_t)TRIPS * BLOCK_BYTES;
    const int file = open_file(run, size);
    write_file(run, file, 0, size);
    for (size_t offset = 0; offset < size; offset += BLOCK_BYTES) {
        const uint64_t start = probe_now();
        write_file(run, file, offset, BLOCK_BYTES);
        histogram_add(&times, probe_now() - start);
    }
    print_latency(&times);
    close(file);
}

/* ---- The log ---- */

static void must(int status)
{
    if (status < 0)
        probe_fail("%s", keel_log_error());
}

static struct keel_log *open_log(const struct run *run, enum keel_log_durability durability,
                                 struct keel_log_writer **writer, uint64_t *end)
{
    const struct keel_log_options options = {
        .size = sizeof options,
        .directory = run->directory,
        .durability = durability,
    };
    struct keel_log *log = NULL;
    must(keel_log_open(&options, &log));
    must(keel_log_join(log, NULL, writer));
    must(keel_log_flush(*writer, KEEL_LOG_FOREVER, end));
    return log;
}

static void append(const struct run *run, enum keel_log_durability durability)
{
    struct keel_log_writer *writer = NULL;
    struct keel_log *log = open_log(run, durability, &writer, NULL);
    const uint64_t start = probe_now();
    for (size_t offset = 0; offset < run->bytes; offset += RECORD_BYTES)
        must(keel_log_submit(writer, run->noise + offset % NOISE_BYTES, RECORD_BYTES,
                             KEEL_LOG_FOREVER, NULL, NULL));
    must(keel_log_flush(writer, KEEL_LOG_FOREVER, NULL));
    print_rate(run->bytes, start);
    keel_log_close(log);
}

static void append_sync(const struct run *run)
{
    append(run, KEEL_LOG_SYNC);
}

static void append_replicated(const struct run *run)
{
    append(run, KEEL_LOG_REPLICATED);
}

static void append_one(const struct run *run)
{
    static struct histogram times;
    struct keel_log_writer *writer = NULL;
    struct keel_log *log = open_log(run, KEEL_LOG_SYNC, &writer, NULL);
    for (size_t i = 0; i < TRIPS; i++) {
        const uint64_t start = probe_now();
        must(keel_log_append(writer, run->noise + i * RECORD_BYTES, RECORD_BYTES, KEEL_LOG_FOREVER,
                             NULL));
        histogram_add(&times, probe_now() - start);
    }
    print_latency(&times);
    keel_log_close(log);
}

static void scan(const struct run *run)
{
    struct keel_log_writer *writer = NULL;
    struct keel_log_reader *reader = NULL;
    uint64_t end = 0;
    struct keel_log *log = open_log(run, KEEL_LOG_SYNC, &writer, &end);
    const uint64_t start = probe_now();
    must(keel_log_reader_open(log, 1, end, &reader));
    for (size_t offset = 0; offset < run->bytes; offset += RECORD_BYTES) {
        const struct keel_log_record *record = NULL;
        must(keel_log_read(reader, KEEL_LOG_FOREVER, &record));
        if (record->size != RECORD_BYTES ||
            memcmp(record->data, run->noise + offset % NOISE_BYTES, RECORD_BYTES) != 0)
            probe_fail("record %" PRIu64 " is not what was appended", record->position);
    }
    print_rate(run->bytes, start);
    keel_log_close(log);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*measure)(const struct run *run);
    } rows[] = {
        {"disk", disk}, {"append-sync", append_sync}, {"append-replicated", append_replicated},
        {"scan", scan}, {"disk-one", disk_one},       {"append-one", append_one},
    };
    for (size_t i = 0; argc == 4 && i < COUNT_OF(rows); i++) {
        if (strcmp(argv[1], rows[i].name) == 0) {
            rows[i].measure(&(struct run){argv[2], strtoul(argv[3], NULL, 10) * MIB, make_noise()});
            return 0;
        }
    }
    fputs("usage: rates ROW DIR MIB\n", stderr);
    return 2;
}
