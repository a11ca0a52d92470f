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

#include "engine/base/utf8.h"
#include "runtime/sidecar/format/reminder.h"
#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"
#include "tools/cli/kar/client.h"
#include "tools/cli/kar/redis.h"

#define PROGRESS_INTERVAL (2 * SECOND)

enum { IN_FLIGHT_MAX = 256, UPDATE_BYTES = 256 * 1024 };

struct kar_import {
    struct kar_client client;
    struct kar_redis redis;
    const char *types, *submaps; /* Known ones, with commas between them. */
    bool overwrite;
    bool guards_state, guards_reminders; /* Keel may have some, which are not to be overwritten. */
    struct buffer key, changes;
    size_t in_flight;
    uint64_t actors, entries, reminders, ambiguous, skipped;
    uint64_t next_progress;
};

struct import_write {
    struct member_request request;
    struct kar_import *import;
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

static void skip(struct kar_import *import, struct bytes key, const char *why)
{
    import->skipped++;
    say("skipped", key, "%s", why);
}

static void on_written(struct member_request *request, const struct member_answer *answer)
{
    struct import_write *write = CONTAINER_OF(request, struct import_write, request);
    if (answer->status < 0)
        kar_fatal("the import is incomplete, and may be run again: %.*s",
                  BYTES_ARGS(answer->message.body));
    write->import->in_flight--;
    loop_hurry(write->import->redis.loop);
    free(write);
}

static void await_writes(struct kar_import *import, size_t left)
{
    while (import->in_flight > left)
        loop_turn(import->redis.loop, NEVER);
}

static bool write_record(struct kar_import *import, struct bytes key,
                         const struct flow_record *record)
{
    struct error error;
    if (member_check(import->client.member, record, &error) < 0) {
        skip(import, key, error.message);
        return false;
    }
    await_writes(import, IN_FLIGHT_MAX - 1);
    struct import_write *write = NEW(struct import_write);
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

/* Splits HEAD_TAIL after the longest known head that fits, or else at the first "_". Returns how
 * many readings there are. */
static size_t split_name(const char *heads, struct bytes name, struct bytes *head,
                         struct bytes *tail)
{
    size_t fitting = 0, size = 0;
    for (struct bytes rest = bytes_of_text(heads); rest.size;) {
        const struct bytes known = bytes_cut(&rest, ',');
        if (name.size > known.size && bytes_start_with(name, known) &&
            name.data[known.size] == '_') {
            fitting++;
            size = max_u64(size, known.size);
        }
    }
    if (fitting == 0) {
        *tail = name;
        *head = bytes_cut(tail, '_');
        return count_underscores(name);
    }
    *head = bytes_slice(name, 0, size);
    *tail = bytes_after(name, size + 1);
    return fitting;
}

/* Returns how many readings there are. One that ends in "__" is taken as plain, since a key in a
 * submap seldom ends so. */
static size_t read_field(const char *submaps, struct bytes field, struct state_key *key)
{
    if (field.size >= 2 && bytes_are(bytes_after(field, field.size - 2), "__")) {
        *key = (struct state_key){.key = bytes_slice(field, 0, field.size - 2)};
        return 1 + count_underscores(key->key);
    }
    key->in_map = true;
    return split_name(submaps, field, &key->map, &key->key);
}

static int compare_keys(const void *a, const void *b)
{
    return bytes_compare(((const struct flow_pair *)a)->key, ((const struct flow_pair *)b)->key);
}

/* Whether the actor has an entry that KAR's hash would not give it. An import that was interrupted
 * leaves none such. */
static bool has_other_state(struct kar_import *import, const struct flow_target *actor,
                            struct reader hash)
{
    const struct flow_query query = {.type = FLOW_QUERY_SCAN, .target = *actor};
    struct reader rows = kar_client_query(&import->client, query);
    struct flow_pair *pairs = NULL;
    size_t count = 0, capacity = 0, matched = 0;
    for (struct flow_pair pair; flow_take_pair(&rows, &pair); pairs[count++] = pair)
        pairs = must_grow(pairs, &capacity, count + 1, sizeof pair);
    if (!pairs)
        return false;

    bool *seen = must_calloc(count, sizeof *seen); /* A scan may give a field twice. */
    for (struct flow_pair field; flow_take_pair(&hash, &field);) {
        struct state_key place;
        if (read_field(import->submaps, field.key, &place) == 0)
            continue;
        import->key.size = 0;
        state_key_put(&import->key, &place);
        field.key = buffer_bytes(&import->key);
        const struct flow_pair *own = bsearch(&field, pairs, count, sizeof field, compare_keys);
        if (own && bytes_equal(own->value, field.value) && !seen[own - pairs]) {
            seen[own - pairs] = true;
            matched++;
        }
    }
    free(seen);
    free(pairs);
    return matched < count;
}

static void write_changes(struct kar_import *import, struct bytes key,
                          const struct flow_target *actor, uint64_t *count)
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

static void report_field(struct kar_import *import, struct bytes key, struct bytes field,
                         const struct state_key *place)
{
    import->ambiguous++;
    if (place->in_map)
        say("ambiguous", key,
            "field %.*s is taken as key '%.*s' of submap '%.*s'; -submaps names the submaps",
            BYTES_ARGS(field), BYTES_ARGS(place->key), BYTES_ARGS(place->map));
    else
        say("ambiguous", key, "field %.*s is taken as plain key '%.*s'", BYTES_ARGS(field),
            BYTES_ARGS(place->key));
}

static void import_fields(struct kar_import *import, struct bytes key,
                          const struct flow_target *actor, struct reader page)
{
    uint64_t count = 0;
    while (page.rest.size) {
        const struct bytes field = take_blob(&page);
        const struct bytes value = take_blob(&page);
        struct state_key place;
        const size_t readings = read_field(import->submaps, field, &place);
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

/* Appends its fields and values. False if it is not a hash. */
static bool read_hash(struct kar_import *import, struct bytes key, struct buffer *hash)
{
    struct redis_scan scan = {0};
    while (kar_redis_scan_hash(&import->redis, key, &scan))
        put_bytes(hash, buffer_bytes(&scan.page));
    return !scan.not_a_hash;
}

static void import_state(struct kar_import *import, struct bytes key, struct bytes name)
{
    struct flow_target actor = {0};
    const size_t readings = split_name(import->types, name, &actor.type, &actor.id);
    const struct flow_record update = {.type = FLOW_UPDATE, .target = actor};
    if (readings == 0 || flow_check_record(&update, NULL) < 0) {
        skip(import, key, "it names no actor");
        return;
    }
    if (readings > 1) {
        import->ambiguous++;
        say("ambiguous", key, "taken as type '%.*s', id '%.*s'; -actors names the types",
            BYTES_ARGS(actor.type), BYTES_ARGS(actor.id));
    }
    struct buffer hash = {0};
    const bool is_hash = read_hash(import, key, &hash);
    const struct reader fields = reader_of(buffer_bytes(&hash));
    if (!is_hash) {
        skip(import, key, "it is not a hash");
    } else if (import->guards_state && has_other_state(import, &actor, fields)) {
        skip(import, key, "the actor has other state in Keel; -overwrite writes over that");
    } else {
        import_fields(import, key, &actor, fields);
        import->actors++;
    }
    buffer_free(&hash);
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

/* One that exists is left alone, since it may have fired since. */
static void write_reminder(struct kar_import *import, struct bytes key,
                           const struct flow_record *record)
{
    const struct flow_query query = {
        .type = FLOW_QUERY_REMINDERS,
        .flags = FLOW_ONE_ACTOR | FLOW_ONE_KEY,
        .target = record->target,
        .key = record->key,
    };
    struct reader rows = {0};
    if (import->guards_reminders)
        rows = kar_client_query(&import->client, query);
    struct flow_reminder_row own;
    if (!flow_take_reminder_row(&rows, &own))
        import->reminders += write_record(import, key, record);
    else if (bytes_equal(own.method, record->name) &&
             bytes_equal(own.message.attributes, record->message.attributes) &&
             bytes_equal(own.message.body, record->message.body))
        import->reminders++;
    else
        skip(import, key, "Keel has another reminder of that id; -overwrite replaces it");
}

static void import_reminder(struct kar_import *import, struct bytes key, struct bytes name)
{
    struct buffer hash = {0}, attributes = {0};
    read_hash(import, key, &hash);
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
        write_reminder(import, key, &record);
    buffer_free(&hash);
    buffer_free(&attributes);
}

static void report_subscription(struct kar_import *import, struct bytes key, struct bytes name)
{
    skip(import, key, "a subscription's place in Kafka means nothing here; subscribe again");
}

static void show_progress(struct kar_import *import)
{
    const uint64_t now = loop_now(import->redis.loop);
    if (now < import->next_progress)
        return;
    import->next_progress = now + PROGRESS_INTERVAL;
    (void)fprintf(stderr, "%" PRIu64 " entries and %" PRIu64 " reminders so far\n", import->entries,
                  import->reminders);
}

static void import_each(struct kar_import *import, const char *kind,
                        void (*visit)(struct kar_import *import, struct bytes key,
                                      struct bytes name))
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

/* Returns whether to go on. */
static bool prepare(struct kar_import *import, const struct kar *kar, bool yes)
{
    if (import->overwrite)
        return confirm(kar->command, yes,
                       "replace the entries and reminders of application %s "
                       "that KAR's Redis has too",
                       kar->application);
    struct remote remote = kar_remote(kar);
    struct inventory found = {0};
    if (inventory_add(&found, &remote, kar->application, FLOW_QUERY_MEMBERS) != EXIT_SUCCESS ||
        inventory_add(&found, &remote, kar->application, FLOW_QUERY_ACTORS) != EXIT_SUCCESS)
        return false;
    if (found.hosts)
        command_failed(kar->command,
                       "the application is running, on %" PRIu64 " host%s; stop it "
                       "first, or give -overwrite",
                       found.hosts, plural(found.hosts));
    import->guards_state = found.keys > 0;
    import->guards_reminders = found.reminders > 0;
    return !found.hosts;
}

static int import_kar(const struct command *command, char **arguments)
{
    struct kar_import import = {.types = "", .submaps = ""};
    bool yes = false;
    struct flag flags[] = {
        {"actors", "TYPE,...", "The application's types, to tell them from ids",
         .text = &import.types},
        {"submaps", "NAME,...", "Its submaps, to tell them from keys", .text = &import.submaps},
        {"overwrite", NULL, "Write over what the application has in Keel", .on = &import.overwrite},
        CONFIRM_FLAG(yes),
        {0},
    };
    struct kar kar;
    kar_begin(&kar, command, flags, arguments);
    if (!kar.redis.host)
        kar_fatal("give -redis_host or REDIS_HOST: the Redis that KAR used");
    if (!prepare(&import, &kar, yes))
        return kar_end(&kar, EXIT_FAILURE);

    kar_redis_open(&import.redis, kar.loop, &kar.redis);
    kar_client_open(&import.client, &kar, kar_member_options(&kar, true));
    const bool in_log = member_state_in_log(import.client.member);
    import.guards_state |= !in_log && !import.overwrite;
    import.next_progress = loop_now(kar.loop) + PROGRESS_INTERVAL;
    import_each(&import, "main_state", import_state);
    import_each(&import, "binding_0_reminders", import_reminder);
    import_each(&import, "binding_0_subscriptions", report_subscription);
    kar_redis_close(&import.redis);
    await_writes(&import, 0);
    kar_client_close(&import.client);

    printf("Imported %" PRIu64 " entries of %" PRIu64 " actors into %s, and %" PRIu64
           " reminders. Ambiguous: %" PRIu64 ". Skipped: %" PRIu64 ".\n",
           import.entries, import.actors, in_log ? "the log" : "Redis", import.reminders,
           import.ambiguous, import.skipped);
    buffer_free(&import.key);
    buffer_free(&import.changes);
    return kar_end(&kar, import.skipped ? EXIT_FAILURE : EXIT_SUCCESS);
}

const struct command import_kar_command = {
    .name = "import-kar",
    .summary = "Copy a KAR application's state and reminders from its Redis",
    .details = "Stop the application first. KAR's keys are only read. The state goes where\n"
               "`keel run` with the same settings looks for it. A key with several readings is\n"
               "imported under the likeliest, and reported. An actor that has other state in\n"
               "Keel is skipped, as is a subscription. The exit code is 1 if anything was.\n",
    .run = import_kar,
};
