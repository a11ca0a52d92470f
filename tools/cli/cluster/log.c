/* keel log dump|verify */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/quantity.h"
#include "engine/base/utf8.h"
#include "log/storage/store.h"
#include "tools/cli/cluster/decode.h"
#include "tools/cli/flags.h"
#include "tools/cli/meter.h"
#include "tools/cli/output.h"

enum { PREVIEW_BYTES = 48, FIELD_BYTES = 120, SCAN_ENDED = 1 };

struct inspection {
    const char *directory;
    struct loop *loop;
    struct store *store;
    struct store_recovery recovery;
    struct batch_cursor cursor;
    struct error error;
    bool json;

    uint64_t from, to; /* Dumping. */
    struct buffer text;

    struct meter meter; /* Verifying. */
    uint64_t batches, records, bytes, log_bytes, items;
};

static int inspect(struct inspection *it, const struct command *command)
{
    const struct store_options options = {.directory = it->directory, .read_only = true};
    int status = loop_open(&(struct loop_options){0}, &it->loop, &it->error);
    if (status == 0)
        status = store_open(it->loop, &options, NULL, NULL, &it->store, &it->recovery, &it->error);
    if (it->recovery.in_use)
        fprintf(stderr, "keel %s: a node is changing %s, so what looks lost may only have moved\n",
                command->name, it->directory);
    if (it->recovery.notice.code)
        fprintf(stderr, "keel %s: %s\n", command->name, it->recovery.notice.message);
    if (status == 0)
        it->error = it->recovery.damage;
    return status;
}

static int conclude(struct inspection *it, const struct command *command)
{
    store_close(it->store);
    if (it->loop)
        loop_close(it->loop);
    batch_cursor_free(&it->cursor);
    buffer_free(&it->text);
    if (it->error.code == 0)
        return EXIT_SUCCESS;
    fflush(stdout);
    return command_failed(command, "%s%s", it->error.message,
                          it->error.code == -EBADMSG
                              ? "; a node with peers repairs itself from them, and one without "
                                "needs `keel restore` or `keel salvage`"
                              : "");
}

static int open_batch(struct inspection *it, const struct batch *batch, struct store_place place)
{
    if (batch_open(&it->cursor, batch) == 0)
        return 0;
    return fail(&it->error, -EBADMSG,
                "%s/%s is damaged at offset %" PRIu64 ": a batch's records are malformed",
                it->directory, place.file, place.offset);
}

/* Dumping. */

static const char *kind_name(enum record_kind kind)
{
    static const char *const names[] = {
        [RECORD_TERM] = "term",
        [RECORD_NODES] = "nodes",
        [RECORD_TICK] = "tick",
        [RECORD_RECOVERY] = "recovery",
        [RECORD_JOIN] = "join",
        [RECORD_LEAVE] = "leave",
        [RECORD_EVICT] = "evict",
        [RECORD_ACKNOWLEDGE] = "acknowledge",
        [RECORD_BARRIER] = "barrier",
        [RECORD_DATA] = "data",
        [RECORD_LEADER_DATA] = "leader-data",
        [RECORD_VERSION] = "version",
        [RECORD_LOST] = "lost",
    };
    return (size_t)kind < COUNT_OF(names) && names[kind] ? names[kind] : "unknown";
}

static const char *time_text(struct buffer *text, uint64_t wall)
{
    const time_t seconds = (time_t)(wall / SECOND);
    struct tm parts;
    char date[32];
    strftime(date, sizeof date, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &parts));
    text->size = 0;
    buffer_printf(text, "%s.%06" PRIu64 "Z", date, wall % SECOND / MICROSECOND);
    return buffer_text(text);
}

static const char *preview_text(struct buffer *text, struct bytes body)
{
    text->size = 0;
    for (size_t i = 0; i < min_u64(body.size, PREVIEW_BYTES); i++)
        put_u8(text, body.data[i] >= ' ' && body.data[i] <= '~' ? body.data[i] : '.');
    return buffer_text(text);
}

static void put_field(struct buffer *text, const char *key, const json_t *value)
{
    char *nested = json_is_string(value) ? NULL : json_dumps(value, JSON_COMPACT | JSON_ENCODE_ANY);
    const struct bytes whole = nested
                                   ? bytes_of_text(nested)
                                   : bytes_of(json_string_value(value), json_string_length(value));
    if (strcmp(key, "operation") != 0)
        buffer_printf(text, "%s%s=", text->size ? " " : "", key);
    put_printable(text, bytes_of(whole.data, min_u64(whole.size, FIELD_BYTES)));
    put_text(text, whole.size > FIELD_BYTES ? "..." : "");
    free(nested);
}

static const char *body_text(struct buffer *text, const struct record *record)
{
    json_t *decoded = decode_record(record);
    if (!decoded)
        return preview_text(text, record->body);
    text->size = 0;
    for (void *at = json_object_iter(decoded); at; at = json_object_iter_next(decoded, at))
        put_field(text, json_object_iter_key(at), json_object_iter_value(at));
    json_decref(decoded);
    return buffer_text(text);
}

static const char *hex_text(struct buffer *text, struct bytes body)
{
    static const char digits[] = "0123456789abcdef";
    text->size = 0;
    for (size_t i = 0; i < body.size; i++) {
        put_u8(text, digits[body.data[i] >> 4]);
        put_u8(text, digits[body.data[i] & 15]);
    }
    return buffer_text(text);
}

static void print_row(struct inspection *it, const struct record *record, uint64_t term)
{
    printf("%10" PRIu64 " %5" PRIu64 "  %s", record->position, term,
           time_text(&it->text, record->time.wall));
    printf("  %-11s %7" PRIu64 " %9" PRIu64 " %8zu  %s\n", kind_name(record->kind), record->member,
           record->sequence, record->body.size, body_text(&it->text, record));
}

static void print_object(struct inspection *it, const struct record *record, uint64_t term,
                         struct store_place place)
{
    json_t *object = json_pack(
        "{sI sI ss ss sI sI ss sI}", "position", (json_int_t)record->position, "term",
        (json_int_t)term, "time", time_text(&it->text, record->time.wall), "kind",
        kind_name(record->kind), "member", (json_int_t)record->member, "sequence",
        (json_int_t)record->sequence, "file", place.file, "offset", (json_int_t)place.offset);
    json_t *decoded = decode_record(record);
    json_object_set_new(object, "decoded", decoded ? decoded : json_null());
    json_object_set_new(object, "body_hex", json_string(hex_text(&it->text, record->body)));
    print_json(object);
}

static int dump_batch(void *context, const struct batch *batch, struct store_place place)
{
    struct inspection *it = context;
    const int status = open_batch(it, batch, place);
    for (struct record record; batch_next(&it->cursor, &record) && record.position <= it->to;) {
        if (record.position >= it->from && it->json)
            print_object(it, &record, batch->term, place);
        else if (record.position >= it->from)
            print_row(it, &record, batch->term);
    }
    return status == 0 && (batch->last >= it->to || ferror(stdout)) ? SCAN_ENDED : status;
}

static int dump(const struct command *command, char **arguments)
{
    struct inspection it = {.from = 1};
    struct flag flags[] = {
        {"from", "POSITION", "The first record to print", .number = &it.from, .least = 1},
        {"to", "POSITION", "The last", .number = &it.to, .least = 1},
        {"json", NULL, "One object a line, with the whole body and its place", .on = &it.json},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    it.directory = arguments[0];
    it.to = it.to ? it.to : NEVER;
    if (it.to < it.from)
        return command_misused(command, "--to is before --from");
    if (inspect(&it, command) < 0)
        return conclude(&it, command);

    if (!it.json)
        printf("%10s %5s  %-27s  %-11s %7s %9s %8s  %s\n", "POSITION", "TERM", "TIME", "KIND",
               "MEMBER", "SEQUENCE", "BYTES", "BODY");
    store_scan(it.store, it.from, dump_batch, &it, &it.error);
    return conclude(&it, command);
}

const struct command log_dump_command = {
    .name = "log dump",
    .operands = "DIR",
    .summary = "Print the records in a data directory",
    .details =
        "Changes nothing. Below the checkpoint there may be gaps, where records were trimmed.\n"
        "The last few records may not have been committed.\n",
    .run = dump,
};

/* Verifying. */

static int count_batch(void *context, const struct batch *batch, struct store_place place)
{
    struct inspection *it = context;
    it->batches++;
    it->records += batch->last - batch->first + 1;
    it->bytes += batch->bytes.size;
    meter_show(&it->meter, it->bytes, it->log_bytes);
    return open_batch(it, batch, place);
}

static int count_item(void *context, uint32_t section, struct bytes item, struct error *error)
{
    ((struct inspection *)context)->items++;
    return 0;
}

static bool in_doubt(const struct inspection *it)
{
    return (store_meta(it->store)->doubts | it->recovery.doubts) != 0;
}

static void print_summary(const struct inspection *it)
{
    const struct store *store = it->store;
    const uint64_t last = store_last(store);
    const struct store_checkpoint checkpoint = store_checkpoint(store);
    printf("Node        %" PRIu64 " of cluster %016" PRIx64 ", durability %s%s\n",
           store_node(store), store_meta(store)->cluster, durability_name(store_durability(store)),
           in_doubt(it) ? ", in doubt" : "");
    printf("Log         ends at position %" PRIu64 " in term %" PRIu64 ", untrimmed from %" PRIu64
           "\n",
           last, store_term(store, last, NULL), store_first(store));
    if (it->error.code) {
        printf("Stopped at the first damage, after %" PRIu64 " records.\n", it->records);
        return;
    }
    printf("Records     %" PRIu64 " in %" PRIu64 " batches, %s\n", it->records, it->batches,
           size_text(it->bytes).text);
    if (checkpoint.position)
        printf("Checkpoint  at position %" PRIu64 ", %" PRIu64 " items, %s\n", checkpoint.position,
               it->items, size_text(checkpoint.bytes).text);
    printf("No damage found.\n");
}

static void print_summary_object(const struct inspection *it)
{
    const struct store *store = it->store;
    const uint64_t last = store_last(store);
    json_t *object = json_pack(
        "{sb sI ss sb sb sI sI sI sI sI sI}", "sound", it->error.code == 0, "node",
        (json_int_t)store_node(store), "durability", durability_name(store_durability(store)),
        "in_doubt", in_doubt(it), "stopped_cleanly", it->recovery.stopped, "first",
        (json_int_t)store_first(store), "last", (json_int_t)last, "last_term",
        (json_int_t)store_term(store, last, NULL), "records", (json_int_t)it->records, "checkpoint",
        (json_int_t)store_checkpoint(store).position, "checkpoint_items", (json_int_t)it->items);
    json_object_set_new(object, "cluster", json_sprintf("%016" PRIx64, store_meta(store)->cluster));
    print_json(object);
}

static int verify(const struct command *command, char **arguments)
{
    struct inspection it = {0};
    struct flag flags[] = {{"json", NULL, "Print one JSON object", .on = &it.json}, {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    it.directory = arguments[0];
    if (inspect(&it, command) < 0)
        return conclude(&it, command);

    it.log_bytes = store_stats(it.store)->log_bytes;
    it.meter = meter_begin(it.loop, "Verified");
    if (store_scan(it.store, 1, count_batch, &it, &it.error) == 0)
        store_checkpoint_load(it.store, count_item, &it, &it.error);
    meter_end(&it.meter);
    if (it.json)
        print_summary_object(&it);
    else
        print_summary(&it);
    return conclude(&it, command);
}

const struct command log_verify_command = {
    .name = "log verify",
    .operands = "DIR",
    .summary = "Check every checksum in a data directory",
    .details =
        "Changes nothing. It stops at the first damage, which it names by file and offset,\n"
        "with exit code 1. A torn tail, or the loss of one of the manifest's two copies, is\n"
        "only mentioned: the node mends those by itself.\n",
    .run = verify,
};
