/* KAR joins names with "_" and escapes nothing:
 *
 *   kar_APP_main_state_TYPE_ID               a hash of KEY__ (plain) and MAP_KEY (in a submap)
 *   kar_APP_binding_0_reminders_TYPE_ID_ID   a hash that names its actor and itself
 *
 * So a name with a "_" in it can have several readings. The likeliest is imported, and reported. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/utf8.h"
#include "runtime/sidecar/reminder.h"
#include "tools/cli/kar_client.h"
#include "tools/cli/kar_redis.h"

#define PROGRESS_INTERVAL (2 * SECOND)

enum { IN_FLIGHT_MAX = 256, UPDATE_BYTES = 256 * 1024 };

struct import {
    struct kar_client client;
    struct kar_redis redis;
    const char *types; /* Known ones, with commas between them. */
    struct buffer key, changes;
    size_t in_flight;
    uint64_t actors, entries, reminders, ambiguous, skipped;
    uint64_t next_progress;
};

struct write {
    struct member_request request;
    struct import *import;
};

PRINTF_LIKE(3) static void say(const char *verdict, struct bytes key, const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    struct buffer line = {0};
    buffer_printf(&line, "%s: ", verdict);
    put_printable(&line, key);
    put_text(&line, ": ");
    put_printable(&line, bytes_of_text(text));
    puts(buffer_text(&line));
    buffer_free(&line);
}

static void skip(struct import *import, struct bytes key, const char *why)
{
    import->skipped++;
    say("skipped", key, "%s", why);
}

static void on_written(struct member_request *request, const struct member_answer *answer)
{
    struct write *write = CONTAINER_OF(request, struct write, request);
    if (answer->status < 0)
        kar_fatal("the import is incomplete, and may be run again: %.*s",
                  BYTES_ARGS(answer->message.body));
    write->import->in_flight--;
    loop_hurry(write->import->redis.loop);
    free(write);
}

static void await_writes(struct import *import, size_t left)
{
    while (import->in_flight > left)
        loop_turn(import->redis.loop, NEVER);
}

static bool write_record(struct import *import, struct bytes key, const struct flow_record *record)
{
    struct error error;
    if (member_check(import->client.member, record, &error) < 0) {
        skip(import, key, error.message);
        return false;
    }
    await_writes(import, IN_FLIGHT_MAX - 1);
    struct write *write = NEW(struct write);
    write->request.done = on_written;
    write->import = import;
    import->in_flight++;
    kar_client_post(&import->client, record, &write->request);
    return true;
}

/* ---- State ---- */

static size_t count_underscores(struct bytes text)
{
    size_t count = 0;
    for (size_t i = 0; i < text.size; i++)
        count += text.data[i] == '_';
    return count;
}

/* Splits TYPE_ID after the longest known type that fits, or else at the first "_". Returns how many
 * readings there are. */
static size_t read_actor(const char *types, struct bytes name, struct flow_target *actor)
{
    size_t fitting = 0, size = 0;
    for (struct bytes rest = bytes_of_text(types); rest.size;) {
        const struct bytes type = bytes_cut(&rest, ',');
        if (name.size > type.size && bytes_start_with(name, type) && name.data[type.size] == '_') {
            fitting++;
            size = max_u64(size, type.size);
        }
    }
    *actor = (struct flow_target){.id = name};
    if (fitting == 0) {
        actor->type = bytes_cut(&actor->id, '_');
        return count_underscores(name);
    }
    actor->type = bytes_slice(name, 0, size);
    actor->id = bytes_after(name, size + 1);
    return fitting;
}

/* Returns how many readings there are. One that ends in "__" is taken as plain, since a key in a
 * submap seldom ends so. */
static size_t read_field(struct bytes field, struct state_key *key)
{
    if (field.size >= 2 && bytes_are(bytes_after(field, field.size - 2), "__")) {
        *key = (struct state_key){.key = bytes_slice(field, 0, field.size - 2)};
        return 1 + count_underscores(key->key);
    }
    *key = (struct state_key){.in_map = true, .key = field};
    key->map = bytes_cut(&key->key, '_');
    return count_underscores(field);
}

static void write_changes(struct import *import, struct bytes key, const struct flow_target *actor,
                          uint64_t *count)
{
    const struct flow_record record = {
        .type = FLOW_UPDATE,
        .flags = FLOW_WANTS_ANSWER,
        .target = *actor,
        .message.body = buffer_bytes(&import->changes),
    };
    if (*count && write_record(import, key, &record))
        import->entries += *count;
    import->changes.size = *count = 0;
}

static void report_field(struct import *import, struct bytes key, struct bytes field,
                         const struct state_key *place)
{
    import->ambiguous++;
    if (place->in_map)
        say("ambiguous", key, "field %.*s is taken as key '%.*s' of submap '%.*s'",
            BYTES_ARGS(field), BYTES_ARGS(place->key), BYTES_ARGS(place->map));
    else
        say("ambiguous", key, "field %.*s is taken as plain key '%.*s'", BYTES_ARGS(field),
            BYTES_ARGS(place->key));
}

static void import_fields(struct import *import, struct bytes key, const struct flow_target *actor,
                          struct reader page)
{
    uint64_t count = 0;
    while (page.rest.size) {
        const struct bytes field = take_blob(&page);
        const struct bytes value = take_blob(&page);
        struct state_key place;
        const size_t readings = read_field(field, &place);
        if (readings == 0) {
            import->skipped++;
            say("skipped", key, "field %.*s is not one of KAR's", BYTES_ARGS(field));
            continue;
        }
        if (readings > 1)
            report_field(import, key, field, &place);
        if (import->changes.size + value.size > UPDATE_BYTES)
            write_changes(import, key, actor, &count);
        import->key.size = 0;
        state_key_put(&import->key, &place);
        flow_put_change(&import->changes,
                        &(struct flow_change){FLOW_SET, buffer_bytes(&import->key), value});
        count++;
    }
    write_changes(import, key, actor, &count);
}

static void import_state(struct import *import, struct bytes key, struct bytes name)
{
    struct flow_target actor;
    const size_t readings = read_actor(import->types, name, &actor);
    if (readings == 0) {
        skip(import, key, "it names no actor");
        return;
    }
    if (readings > 1) {
        import->ambiguous++;
        say("ambiguous", key, "taken as type '%.*s', id '%.*s'; -actors names the types",
            BYTES_ARGS(actor.type), BYTES_ARGS(actor.id));
    }
    struct redis_scan scan = {0};
    while (kar_redis_scan_hash(&import->redis, key, &scan))
        import_fields(import, key, &actor, reader_of(buffer_bytes(&scan.page)));
    if (scan.not_a_hash)
        skip(import, key, "it is not a hash");
    else
        import->actors++;
}

/* ---- Reminders and subscriptions ---- */

static struct bytes field_of(const struct buffer *hash, const char *name)
{
    for (struct reader pairs = reader_of(buffer_bytes(hash)); pairs.rest.size;) {
        const struct bytes field = take_blob(&pairs);
        const struct bytes value = take_blob(&pairs);
        if (bytes_are(field, name))
            return value;
    }
    return (struct bytes){0};
}

static void import_reminder(struct import *import, struct bytes key, struct bytes name)
{
    struct buffer hash = {0}, attributes = {0};
    for (struct redis_scan scan = {0}; kar_redis_scan_hash(&import->redis, key, &scan);)
        put_bytes(&hash, buffer_bytes(&scan.page));
    const struct kar_reminder reminder = {
        .path = field_of(&hash, "path"),
        .target_time = field_of(&hash, "targetTime"),
        .period = field_of(&hash, "period"),
        .data = field_of(&hash, "encodedData"),
    };
    struct flow_record record = {
        .target = {FLOW_ACTOR, field_of(&hash, "actorType"), field_of(&hash, "actorId")},
        .key = field_of(&hash, "id"),
    };
    struct error error;
    if (!record.target.type.size || !record.key.size || !reminder.path.size)
        skip(import, key, "it lacks an actorType, an id or a path");
    else if (kar_reminder_to_record(&reminder, &record, &attributes, &error) < 0)
        skip(import, key, error.message);
    else
        import->reminders += write_record(import, key, &record);
    buffer_free(&hash);
    buffer_free(&attributes);
}

static void report_subscription(struct import *import, struct bytes key, struct bytes name)
{
    say("not imported", key, "a subscription's place in Kafka means nothing here; subscribe again");
}

static void show_progress(struct import *import)
{
    const uint64_t now = loop_now(import->redis.loop);
    if (now < import->next_progress)
        return;
    import->next_progress = now + PROGRESS_INTERVAL;
    (void)fprintf(stderr, "%" PRIu64 " entries and %" PRIu64 " reminders so far\n", import->entries,
                  import->reminders);
}

static void import_each(struct import *import, const char *kind,
                        void (*visit)(struct import *import, struct bytes key, struct bytes name))
{
    char *prefix = must_format("kar_%s_%s_", import->client.kar->application, kind);
    const struct bytes start = bytes_of_text(prefix);
    for (struct redis_scan scan = {0}; kar_redis_scan_keys(&import->redis, start, &scan);) {
        for (struct reader keys = reader_of(buffer_bytes(&scan.page)); keys.rest.size;) {
            const struct bytes key = take_blob(&keys);
            if (bytes_start_with(key, start))
                visit(import, key, bytes_after(key, start.size));
            show_progress(import);
        }
    }
    free(prefix);
}

static int import_kar(const struct command *command, char **arguments)
{
    struct import import = {.types = ""};
    struct flag flags[] = {
        {"actors", "TYPE,...", "The application's types, to tell them from ids",
         .text = &import.types},
        {0},
    };
    struct kar kar;
    kar_begin(&kar, command, flags, arguments);
    if (!kar.redis.host)
        kar_fatal("give -redis_host or REDIS_HOST: the Redis that KAR used");

    kar_redis_open(&import.redis, kar.loop, &kar.redis);
    kar_client_open(&import.client, &kar, kar_member_options(&kar, true));
    import.next_progress = loop_now(kar.loop) + PROGRESS_INTERVAL;
    import_each(&import, "main_state", import_state);
    import_each(&import, "binding_0_reminders", import_reminder);
    import_each(&import, "binding_0_subscriptions", report_subscription);
    kar_redis_close(&import.redis);
    await_writes(&import, 0);
    kar_client_close(&import.client);

    printf("Imported %" PRIu64 " entries of %" PRIu64 " actors into %s, and %" PRIu64
           " reminders. Ambiguous: %" PRIu64 ". Skipped: %" PRIu64 ".\n",
           import.entries, import.actors, kar.store == KAR_STORE_REDIS ? "Redis" : "the log",
           import.reminders, import.ambiguous, import.skipped);
    buffer_free(&import.key);
    buffer_free(&import.changes);
    return kar_end(&kar, import.skipped ? EXIT_FAILURE : EXIT_SUCCESS);
}

const struct command import_kar_command = {
    .name = "import-kar",
    .summary = "Copy a KAR application's state and reminders from its Redis",
    .details = "Stop the application first. KAR's keys are only read. The state goes where\n"
               "`keel run` with the same settings looks for it: to the log with --store log, and\n"
               "otherwise to keys of Keel's own in the same Redis. A key with several readings\n"
               "is imported under the likeliest, and reported. The exit code is 1 if any was\n"
               "skipped.\n",
    .run = import_kar,
};
