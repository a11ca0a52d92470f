/* The ledger in a checkpoint. Each item of SNAPSHOT_SERVICE is a u8 tag and then varints and blobs:
 *
 *   ITEM_VERSION   u64 digest, then as a RECORD_VERSION; the first item, but not under version 1
 *   ITEM_EPOCH     epoch
 *   ITEM_MEMBER    id, sequence, time of joining, first number in its outbox, blob join request
 *   ITEM_DELIVERY  member, number, settled, payload position, offset and size, blob head
 *   ITEM_SKIPPED      first position, last position
 *   ITEM_FORGOTTEN the position up to which the ledger has forgotten what it skipped
 *
 * The epoch and the members, whose count is limited, are put at once. Deliveries follow in slices,
 * each member's in order. The skipped positions come last, when it is known which of them still
 * matter. */
#include <errno.h>

#include "engine/base/reader.h"
#include "log/service/ledger.h"

/* These numbers are stored. */
enum item_tag {
    ITEM_EPOCH = 1,
    ITEM_MEMBER = 2,
    ITEM_DELIVERY = 3,
    ITEM_SKIPPED = 4,
    ITEM_FORGOTTEN = 5,
    ITEM_VERSION = 6,
};

/* ---- Saving ---- */

static struct buffer *item_begin(struct ledger *ledger, enum item_tag tag)
{
    put_u8(snapshot_begin_item(&ledger->writer), (uint8_t)tag);
    return &ledger->writer.item;
}

static void save_member(struct ledger *ledger, struct ledger_member *member)
{
    struct buffer join = {0};
    join_request_encode(&join, &member->join);

    struct buffer *item = item_begin(ledger, ITEM_MEMBER);
    put_varint(item, member->id);
    put_varint(item, member->sequence);
    put_varint(item, member->joined_wall);
    put_varint(item, member->outbox.first);
    put_blob(item, buffer_bytes(&join));
    snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);
    buffer_free(&join);

    member->save_next = member->outbox.first;
    member->save_end = member->outbox.next;
}

static void save_next_delivery(struct ledger *ledger, struct ledger_member *member)
{
    const struct delivery *delivery = outbox_at(&member->outbox, member->save_next);
    const struct excerpt payload = delivery->payload;

    struct buffer *item = item_begin(ledger, ITEM_DELIVERY);
    put_varint(item, member->id);
    put_varint(item, member->save_next++);
    put_varint(item, delivery->settled);
    put_varint(item, payload.position);
    put_varint(item, payload.offset);
    put_varint(item, payload.size);
    put_blob(item, outbox_head(&member->outbox, delivery));
    snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);

    if (payload.size > 0)
        ledger->writer.snapshot->keep(ledger->writer.snapshot, payload.position, payload.position,
                                      payload.size);
}

void ledger_save_deliveries(struct ledger *ledger, struct ledger_member *member, uint64_t end)
{
    while (member->save_next < min_u64(end, member->save_end))
        save_next_delivery(ledger, member);
}

static void save_skipped(struct ledger *ledger)
{
    struct skipped_set *skipped = &ledger->skipped;
    skipped_forget(skipped, ledger->lowest_kept);
    put_varint(item_begin(ledger, ITEM_FORGOTTEN), skipped->forgotten);
    snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);

    for (size_t i = 0; i < skipped->count && skipped->runs[i].first <= ledger->saved_at; i++) {
        struct buffer *item = item_begin(ledger, ITEM_SKIPPED);
        put_varint(item, skipped->runs[i].first);
        put_varint(item, min_u64(skipped->runs[i].last, ledger->saved_at));
        snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);
    }
}

static void put_for_machine(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct ledger *ledger = CONTAINER_OF(snapshot, struct ledger, machine_snapshot);
    CHECK(section >= SNAPSHOT_MACHINE);
    ledger->writer.snapshot->put(ledger->writer.snapshot, section, item);
}

static void keep_for_machine(struct snapshot *snapshot, uint64_t first, uint64_t last,
                             uint64_t bytes)
{
    struct ledger *ledger = CONTAINER_OF(snapshot, struct ledger, machine_snapshot);
    ledger->lowest_kept = min_u64(ledger->lowest_kept, first);
    ledger->writer.snapshot->keep(ledger->writer.snapshot, first, last, bytes);
}

void ledger_save_begin(struct ledger *ledger, struct snapshot *snapshot, uint64_t position)
{
    snapshot_begin(&ledger->writer, snapshot, &ledger->members);
    ledger->saved_at = position;
    ledger->lowest_kept = position + 1;
    ledger->machine_saved = false;

    if (!migration_v1(ledger->machine->version)) {
        struct buffer *item = item_begin(ledger, ITEM_VERSION);
        put_u64(item, ledger->machine->digest);
        put_varint(item, ledger->machine->version);
        ledger_put_limits(ledger, item);
        snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);
    }
    put_varint(item_begin(ledger, ITEM_EPOCH), ledger->epoch);
    snapshot_end_item(&ledger->writer, SNAPSHOT_SERVICE);
    LIST_EACH(link, &ledger->members)
        save_member(ledger, ledger_member_of(link));

    ledger->machine_snapshot = (struct snapshot){.put = put_for_machine, .keep = keep_for_machine};
    ledger->machine->ops->snapshot.save_begin(ledger->machine, &ledger->machine_snapshot);
}

static bool visit(struct snapshot_writer *writer, size_t left_bytes)
{
    struct ledger *ledger = CONTAINER_OF(writer, struct ledger, writer);
    if (!writer->next) {
        save_skipped(ledger);
        return false;
    }
    struct ledger_member *member = ledger_member_of(writer->next);
    if (member->save_next < member->save_end)
        save_next_delivery(ledger, member);
    else
        snapshot_next_object(writer);
    return true;
}

bool ledger_save_step(struct ledger *ledger, size_t budget_bytes)
{
    CHECK(ledger->writer.snapshot);
    if (ledger->machine_saved)
        return snapshot_step(&ledger->writer, budget_bytes, visit);
    ledger->machine_saved = ledger->machine->ops->snapshot.save_step(ledger->machine, budget_bytes);
    return false;
}

/* ---- Loading ---- */

static bool load_member(struct ledger *ledger, struct reader *reader)
{
    const uint64_t id = take_varint(reader);
    const uint64_t sequence = take_varint(reader);
    const uint64_t joined_wall = take_varint(reader);
    const uint64_t first = take_varint(reader);
    struct join_request join;
    if (!join_request_decode(take_blob(reader), &join) || id == 0 || id > ledger->epoch ||
        first == 0 || first > INT64_MAX || ledger_find(ledger, id) ||
        ledger_find_token(ledger, join.token))
        return false;

    struct ledger_member *member = ledger_add_member(ledger, id, &join);
    member->sequence = sequence;
    member->joined_wall = joined_wall;
    outbox_init(&member->outbox, first);
    return true;
}

static bool load_delivery(struct ledger *ledger, struct reader *reader)
{
    struct ledger_member *member = ledger_find(ledger, take_varint(reader));
    const uint64_t number = take_varint(reader);
    const uint64_t settled = take_varint(reader);
    const uint64_t position = take_varint(reader);
    const uint64_t offset = take_varint(reader);
    const uint64_t size = take_varint(reader);
    const struct bytes head = take_blob(reader);
    if (reader->failed || !member || number != member->outbox.next || offset > UINT32_MAX ||
        size > UINT32_MAX)
        return false;

    const struct excerpt payload = {position, (uint32_t)offset, (uint32_t)size};
    ledger_add_delivery(ledger, member, head, payload, settled);
    return true;
}

static bool load_skipped(struct ledger *ledger, struct reader *reader)
{
    struct skipped_run run;
    run.first = take_varint(reader);
    run.last = take_varint(reader);
    if (run.first <= skipped_last(&ledger->skipped) || run.last < run.first)
        return false;
    skipped_add(&ledger->skipped, run);
    return true;
}

static bool load_item(struct ledger *ledger, enum item_tag tag, struct reader *reader)
{
    switch (tag) {
    case ITEM_VERSION:
        ledger->machine->digest = take_u64(reader);
        return ledger_take_version(ledger, reader);
    case ITEM_EPOCH:
        ledger->epoch = take_varint(reader);
        return ledger_member_count(ledger) == 0;
    case ITEM_MEMBER:
        return load_member(ledger, reader);
    case ITEM_DELIVERY:
        return load_delivery(ledger, reader);
    case ITEM_SKIPPED:
        return load_skipped(ledger, reader);
    case ITEM_FORGOTTEN:
        ledger->skipped.forgotten = take_varint(reader);
        return ledger->skipped.count == 0;
    default:
        return false;
    }
}

static int unreadable(struct error *error)
{
    return fail(error, -EBADMSG, "the checkpoint's table of members cannot be read");
}

/* That is not damage, so the node stops and keeps its files. */
static int unknown(struct error *error)
{
    return fail(error, -EPROTONOSUPPORT,
                "the checkpoint holds something that this Keel (%s) does not know; run the release "
                "that wrote it, or a later one",
                KEEL_VERSION);
}

int ledger_load(struct ledger *ledger, uint32_t section, struct bytes item, struct error *error)
{
    if (section >= SNAPSHOT_MACHINE)
        return ledger->machine->ops->snapshot.load(ledger->machine, section, item, error);

    struct reader reader = reader_of(item);
    const enum item_tag tag = (enum item_tag)take_u8(&reader);
    if (section != SNAPSHOT_SERVICE || tag > ITEM_VERSION)
        return unknown(error);
    if (load_item(ledger, tag, &reader) && !reader.failed)
        return 0;
    return tag == ITEM_VERSION && !reader.failed ? unknown(error) : unreadable(error);
}

int ledger_loaded(struct ledger *ledger, uint64_t position, struct error *error)
{
    if (skipped_last(&ledger->skipped) > position)
        return unreadable(error);
    ledger->saved_at = position;
    return ledger->machine->ops->snapshot.loaded(ledger->machine, position, error);
}
