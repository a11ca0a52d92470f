#include "runtime/sidecar/common/metrics.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "engine/base/text.h"
#include "engine/base/utf8.h"

struct scale {
    const char *name, *help;
    uint64_t first_bound;
    size_t bucket_count;
};

static const struct scale callback_scale = {"kar_user_code_invocation_durations_histogram_seconds",
                                            "Time spent in the application", 10 * MILLISECOND, 10};
static const struct scale redis_scale = {"kar_redis_request_durations_histogram_seconds",
                                         "Time spent on state in Redis", MILLISECOND, 12};

struct path {
    struct table_entry entry;
    struct durations durations;
    size_t size;
    uint8_t name[];
};

static void add(struct durations *durations, const struct scale *scale, uint64_t duration)
{
    size_t bucket = 0;
    while (bucket < scale->bucket_count && duration > scale->first_bound << bucket)
        bucket++;
    if (bucket < scale->bucket_count)
        durations->buckets[bucket]++;
    durations->count++;
    durations->sum += duration;
}

static struct path *find_path(const struct kar_metrics *metrics, struct bytes name)
{
    struct table_entry *entry = table_find(&metrics->paths, hash_bytes(name, 0));
    for (; entry; entry = table_find_next(entry)) {
        struct path *path = CONTAINER_OF(entry, struct path, entry);
        if (bytes_equal(bytes_of(path->name, path->size), name))
            return path;
    }
    return NULL;
}

void kar_metrics_add_callback(struct kar_metrics *metrics, struct bytes name, uint64_t duration)
{
    struct path *path = find_path(metrics, name);
    if (!path &&
        (metrics->paths.count >= METRICS_PATHS_MAX || name.size > METRICS_PATH_BYTES_MAX)) {
        name = BYTES("other");
        path = find_path(metrics, name);
    }
    if (!path) {
        path = must_calloc(1, sizeof *path + name.size);
        path->size = name.size;
        bytes_copy(path->name, name);
        table_insert(&metrics->paths, &path->entry, hash_bytes(name, 0));
    }
    add(&path->durations, &callback_scale, duration);
}

void kar_metrics_add_redis(struct kar_metrics *metrics, uint64_t duration)
{
    add(&metrics->redis, &redis_scale, duration);
}

void kar_metrics_free(struct kar_metrics *metrics)
{
    for (struct table_entry *entry = table_next(&metrics->paths, NULL), *next; entry;
         entry = next) {
        next = table_next(&metrics->paths, entry);
        free(CONTAINER_OF(entry, struct path, entry));
    }
    table_free(&metrics->paths);
}

static double seconds(uint64_t duration)
{
    return (double)duration / (double)SECOND;
}

static void put_heading(struct buffer *out, const char *name, const char *type, const char *help)
{
    buffer_printf(out, "# HELP %s %s.\n# TYPE %s %s\n", name, help, name, type);
}

/* `label` is empty, or one name with its quoted value. */
static void put_durations(struct buffer *out, const struct scale *scale, const char *label,
                          const struct durations *durations)
{
    const char *comma = *label ? "," : "", *open = *label ? "{" : "", *close = *label ? "}" : "";
    uint64_t below = 0;
    for (size_t i = 0; i < scale->bucket_count; i++) {
        below += durations->buckets[i];
        buffer_printf(out, "%s_bucket{%s%sle=\"%g\"} %" PRIu64 "\n", scale->name, label, comma,
                      seconds(scale->first_bound << i), below);
    }
    buffer_printf(out, "%s_bucket{%s%sle=\"+Inf\"} %" PRIu64 "\n", scale->name, label, comma,
                  durations->count);
    buffer_printf(out, "%s_sum%s%s%s %.9g\n", scale->name, open, label, close,
                  seconds(durations->sum));
    buffer_printf(out, "%s_count%s%s%s %" PRIu64 "\n", scale->name, open, label, close,
                  durations->count);
}

static void put_path(struct buffer *out, const struct path *path)
{
    struct buffer printable = {0}, label = {0};
    put_printable(&printable, bytes_of(path->name, path->size));
    put_text(&label, "path=\"");
    for (size_t i = 0; i < printable.size; i++) {
        if (printable.data[i] == '"' || printable.data[i] == '\\')
            put_u8(&label, '\\');
        put_u8(&label, printable.data[i]);
    }
    put_u8(&label, '"');
    put_durations(out, &callback_scale, buffer_text(&label), &path->durations);
    buffer_free(&printable);
    buffer_free(&label);
}

static void put_single(struct buffer *out, const char *name, const char *type, const char *help,
                       double value)
{
    put_heading(out, name, type, help);
    buffer_printf(out, "%s %.15g\n", name, value);
}

static uint64_t resident_bytes(void)
{
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file)
        return 0;
    struct bytes fields = bytes_of_text(fgets(line, sizeof line, file));
    (void)fclose(file);
    uint64_t pages;
    bytes_cut(&fields, ' ');
    return bytes_to_decimal(bytes_cut(&fields, ' '), &pages) ? pages * (uint64_t)getpagesize() : 0;
}

void kar_metrics_put(struct buffer *out, const struct kar_metrics *metrics,
                     const uint64_t *reminders)
{
    put_heading(out, callback_scale.name, "histogram", callback_scale.help);
    for (struct table_entry *entry = NULL; (entry = table_next(&metrics->paths, entry));)
        put_path(out, CONTAINER_OF(entry, struct path, entry));
    put_heading(out, redis_scale.name, "histogram", redis_scale.help);
    put_durations(out, &redis_scale, "", &metrics->redis);

    if (reminders)
        put_single(out, "kar_actors_active_reminders_gauge", "gauge",
                   "Reminders of the whole application", (double)*reminders);
    put_single(out, "kar_actors_cancelled_reminders_gauge", "gauge",
               "Reminders cancelled through this sidecar", (double)metrics->reminders_cancelled);
    put_single(out, "process_cpu_seconds_total", "counter", "Processor time of the sidecar",
               (double)clock() / CLOCKS_PER_SEC);
    put_single(out, "process_resident_memory_bytes", "gauge", "Resident memory of the sidecar",
               (double)resident_bytes());
}
