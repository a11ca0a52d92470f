/* The bodies of the ledger's own records. A decoder ignores what follows the fields that it knows.
 *
 *   RECORD_JOIN      u64 token, varint payload limit, then blobs: principal, label, claim, greeting
 *   RECORD_EVICT     u8 enum departure
 *   RECORD_RECOVERY  u64 a number above that of every earlier recovery, such as the term
 *
 * RECORD_LEAVE, RECORD_ACKNOWLEDGE and RECORD_BARRIER have none. */
#include "log/service/ledger.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/reader.h"

void join_request_encode(struct buffer *out, const struct join_request *join)
{
    put_u64(out, join->token);
    put_varint(out, join->payload_max);
    put_blob(out, join->principal);
    put_blob(out, join->label);
    put_blob(out, join->claim);
    put_blob(out, join->greeting);
}

bool join_request_decode(struct bytes encoded, struct join_request *join)
{
    struct reader reader = reader_of(encoded);
    join->token = take_u64(&reader);
    join->payload_max = take_varint(&reader);
    join->principal = take_blob(&reader);
    join->label = take_blob(&reader);
    join->claim = take_blob(&reader);
    join->greeting = take_blob(&reader);
    return !reader.failed;
}

/* ---- Deliveries ---- */

struct pin {
    struct table_entry entry; /* Hashed by position. */
    size_t count;
};

static struct pin *find_pin(const struct ledger *ledger, uint64_t position)
{
    struct table_entry *entry = table_find(&ledger->pins, hash_counter(position));
    return entry ? CONTAINER_OF(entry, struct pin, entry) : NULL;
}

static void add_pin(struct ledger *ledger, uint64_t position)
{
    struct pin *pin = find_pin(ledger, position);
    if (!pin) {
        pin = NEW(struct pin);
        table_insert(&ledger->pins, &pin->entry, hash_counter(position));
    }
    pin->count++;
}

static void remove_pin(struct ledger *ledger, uint64_t position)
{
    struct pin *pin = find_pin(ledger, position);
    CHECK(pin);
    if (--pin->count == 0) {
        table_remove(&ledger->pins, &pin->entry);
        free(pin);
    }
}

static void report_progress(struct ledger *ledger, struct ledger_member *member, bool receipt)
{
    if (ledger->handler->progress)
        ledger->handler->progress(ledger->context, member, receipt);
}

struct delivery *ledger_add_delivery(struct ledger *ledger, struct ledger_member *member,
                                     struct bytes head, struct excerpt payload, uint64_t settled)
{
    const uint64_t before = outbox_memory(&member->outbox);
    struct delivery *delivery = outbox_push(&member->outbox, head, payload, settled);
    ledger->machine->memory.used += outbox_memory(&member->outbox) - before;
    return delivery;
}

static void deliver(struct machine_output *output, uint64_t id, struct bytes head,
                    struct excerpt payload)
{
    struct ledger *ledger = CONTAINER_OF(output, struct ledger, output);
    struct ledger_member *member = ledger_find(ledger, id);
    CHECK(member);

    /* The payload is in the log, under its checksum, so its place says enough. */
    const uint64_t place =
        payload.position ^ (uint64_t)payload.offset << 48 ^ (uint64_t)payload.size << 24;
    ledger->machine->digest +=
        digest_bytes(digest_pair(id << 32 ^ member->outbox.next, place), head);

    struct delivery *delivery =
        ledger_add_delivery(ledger, member, head, payload, member->sequence);
    delivery->pinned = payload.size > 0 && payload.position <= ledger->saved_at;
    if (delivery->pinned)
        add_pin(ledger, payload.position);
    report_progress(ledger, member, false);
}

/* Drops the deliveries numbered below `end`. */
static void drop_deliveries(struct ledger *ledger, struct ledger_member *member, uint64_t end)
{
    struct outbox *outbox = &member->outbox;
    if (end <= outbox->first)
        return;
    if (ledger->writer.snapshot)
        ledger_save_deliveries(ledger, member, end);
    for (uint64_t number = outbox->first; ledger->pins.count > 0 && number < end; number++) {
        const struct delivery *delivery = outbox_at(outbox, number);
        if (delivery->pinned)
            remove_pin(ledger, delivery->payload.position);
    }
    const uint64_t before = outbox_memory(outbox);
    outbox_drop(outbox, end);
    ledger->machine->memory.used -= before - outbox_memory(outbox);
}

/* ---- The table of members ---- */

struct ledger_member *ledger_find(const struct ledger *ledger, uint64_t id)
{
    struct table_entry *entry = table_find(&ledger->by_id, hash_number(id));
    return entry ? CONTAINER_OF(entry, struct ledger_member, by_id) : NULL;
}

struct ledger_member *ledger_find_token(const struct ledger *ledger, uint64_t token)
{
    struct table_entry *entry = table_find(&ledger->by_token, hash_number(token));
    return entry ? CONTAINER_OF(entry, struct ledger_member, by_token) : NULL;
}

static struct ledger_member *find_claim(const struct ledger *ledger, struct bytes claim)
{
    struct table_entry *entry = table_find(&ledger->by_claim, hash_bytes(claim, 0));
    for (; entry; entry = table_find_next(entry)) {
        struct ledger_member *member = CONTAINER_OF(entry, struct ledger_member, by_claim);
        if (bytes_equal(member->join.claim, claim))
            return member;
    }
    return NULL;
}

static struct bytes keep_text(uint8_t **at, struct bytes text)
{
    const struct bytes kept = bytes_of(*at, text.size);
    bytes_copy(*at, text);
    *at += text.size;
    return kept;
}

static size_t text_size_of(const struct join_request *join)
{
    return join->principal.size + join->label.size + join->claim.size + join->greeting.size;
}

/* This covers what the machine and the service keep of a member too, such as copies of its text. */
static uint64_t cost_of_member(const struct join_request *join)
{
    return 2 * KIB + 3 * (uint64_t)text_size_of(join);
}

struct ledger_member *ledger_add_member(struct ledger *ledger, uint64_t id,
                                        const struct join_request *join)
{
    struct ledger_member *member = must_calloc(1, sizeof *member + text_size_of(join));
    uint8_t *text = member->text;
    member->id = id;
    member->join.token = join->token;
    member->join.payload_max = join->payload_max;
    member->join.principal = keep_text(&text, join->principal);
    member->join.label = keep_text(&text, join->label);
    member->join.claim = keep_text(&text, join->claim);
    member->join.greeting = keep_text(&text, join->greeting);
    outbox_init(&member->outbox, 1);
    ledger->members_memory += cost_of_member(join);
    ledger->machine->memory.used += cost_of_member(join);

    list_append(&ledger->members, &member->link);
    table_insert(&ledger->by_id, &member->by_id, hash_number(id));
    table_insert(&ledger->by_token, &member->by_token, hash_number(join->token));
    if (join->claim.size > 0)
        table_insert(&ledger->by_claim, &member->by_claim, hash_bytes(join->claim, 0));
    return member;
}

static void remove_member(struct ledger *ledger, struct ledger_member *member)
{
    drop_deliveries(ledger, member, member->outbox.next);
    snapshot_unlink(&ledger->writer, &member->link);
    table_remove(&ledger->by_id, &member->by_id);
    table_remove(&ledger->by_token, &member->by_token);
    if (member->join.claim.size > 0)
        table_remove(&ledger->by_claim, &member->by_claim);
    ledger->members_memory -= cost_of_member(&member->join);
    ledger->machine->memory.used -= cost_of_member(&member->join);
    outbox_free(&member->outbox);
    free(member);
}

/* ---- Applying ---- */

static void depart(struct ledger *ledger, struct ledger_member *member, enum departure why,
                   const struct record *record)
{
    const uint64_t id = member->id;
    ledger->epoch++;
    if (ledger->handler->departing)
        ledger->handler->departing(ledger->context, member, why, record);
    remove_member(ledger, member);
    ledger->machine->ops->depart(ledger->machine, id, why, ledger->epoch, record);
    if (ledger->handler->departed)
        ledger->handler->departed(ledger->context);
}

static enum ledger_result refuse(struct ledger *ledger, uint64_t token, const struct error *reason)
{
    if (ledger->handler->refused)
        ledger->handler->refused(ledger->context, token, reason);
    return LEDGER_REFUSED;
}

/* It takes members to finish work and to remove it, so they have a part of the budget to
 * themselves, and may join however full the rest is. */
static int check_room(const struct ledger *ledger, const struct join_request *join,
                      struct error *reason)
{
    enum { MEMBERS_PART = 8 };
    const uint64_t budget = ledger->machine->memory.limit;
    if (ledger_member_count(ledger) >= ledger->members_max)
        return fail(reason, -EUSERS,
                    "the cluster has its limit of %ju members; stop one of them first",
                    (uintmax_t)ledger->members_max);
    if (budget && ledger->members_memory + cost_of_member(join) > budget / MEMBERS_PART)
        return fail(reason, -EUSERS,
                    "the cluster's %zu members take all of their part of its memory budget; stop "
                    "one of them, or give the nodes a larger --memory",
                    ledger_member_count(ledger));
    return 0;
}

static enum ledger_result apply_join(struct ledger *ledger, const struct record *record)
{
    struct join_request join;
    if (!join_request_decode(record->body, &join))
        return LEDGER_REFUSED;
    if (ledger_find_token(ledger, join.token))
        return LEDGER_RESENT;

    struct error reason = {0};
    struct ledger_member *predecessor = find_claim(ledger, join.claim);
    if (!predecessor && check_room(ledger, &join, &reason) < 0)
        return refuse(ledger, join.token, &reason);

    /* The member is live during join(), which may deliver to it. A refusal spends no epoch. */
    struct ledger_member *member = ledger_add_member(ledger, ledger->epoch + 1, &join);
    member->joined_wall = record->time.wall;
    struct record greeting = *record;
    greeting.member = member->id;
    greeting.body = join.greeting;
    if (ledger->machine->ops->join(ledger->machine, &greeting, &reason) < 0) {
        remove_member(ledger, member);
        return refuse(ledger, join.token, &reason);
    }

    ledger->epoch = member->id;
    if (predecessor)
        depart(ledger, predecessor, DEPARTURE_FENCED, record);
    if (ledger->handler->joined)
        ledger->handler->joined(ledger->context, member);
    return LEDGER_APPLIED;
}

static enum ledger_result apply_eviction(struct ledger *ledger, const struct record *record)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return LEDGER_RESENT;

    /* A reason from a later version fences all the same. */
    struct reader reader = reader_of(record->body);
    const unsigned why = take_u8(&reader);
    const bool known = why > DEPARTURE_LEFT && why <= DEPARTURE_OVERRUN;
    depart(ledger, member, known ? (enum departure)why : DEPARTURE_FENCED, record);
    return LEDGER_APPLIED;
}

static uint64_t era_by_clock(const struct record *record)
{
    return max_u64(record->time.wall / SECOND, LEDGER_ERA_ORIGIN_S) - LEDGER_ERA_ORIGIN_S;
}

static void announce_recovery(struct ledger *ledger, const struct record *record)
{
    struct machine *machine = ledger->machine;
    if (machine->ops->recover && !migration_v1(machine->version))
        machine->ops->recover(machine, ledger->epoch, record);
}

/* The history that was lost may have gone through any number of epochs, so skip past them all. Two
 * restores of one backup know nothing of each other, and only the clock can put them in order.
 * Counting seconds from 2025 keeps epochs below 2^53, and so exact in JSON, until 2093. */
static enum ledger_result apply_recovery(struct ledger *ledger, const struct record *record)
{
    struct reader reader = reader_of(record->body);
    const uint64_t by_log =
        max_u64(take_u64(&reader), (ledger->epoch >> LEDGER_RECOVERY_SHIFT) + 1);
    ledger->epoch = max_u64(by_log, era_by_clock(record)) << LEDGER_RECOVERY_SHIFT;
    LIST_EACH(link, &ledger->members)
        depart(ledger, ledger_member_of(link), DEPARTURE_RECOVERY, record);
    announce_recovery(ledger, record);
    return LEDGER_APPLIED;
}

static enum ledger_result apply_acknowledgement(struct ledger *ledger, const struct record *record)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return LEDGER_FENCED;
    drop_deliveries(ledger, member, min_u64(record->sequence, member->outbox.next - 1) + 1);
    report_progress(ledger, member, true);
    return LEDGER_APPLIED;
}

/* Under version 1 the leader let anything in, and the machine refuses what it does not know. */
static enum ledger_result apply_to_machine(struct ledger *ledger, const struct record *record,
                                           size_t count)
{
    struct machine *machine = ledger->machine;
    if (!migration_v1(machine->version) && !machine_knows(machine, record->body))
        return LEDGER_UNKNOWN;
    machine->ops->apply(machine, record, count);
    return LEDGER_APPLIED;
}

static enum ledger_result apply_numbered(struct ledger *ledger, const struct record *record,
                                         size_t count)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return LEDGER_FENCED;
    if (record->sequence <= member->sequence)
        return LEDGER_RESENT;
    if (record->sequence > member->sequence + 1)
        return LEDGER_GAP;

    if (record->kind == RECORD_LEAVE) {
        depart(ledger, member, DEPARTURE_LEFT, record);
        return LEDGER_APPLIED;
    }
    if (record->kind == RECORD_DATA && apply_to_machine(ledger, record, count) == LEDGER_UNKNOWN)
        return LEDGER_UNKNOWN;
    member->sequence = record->sequence; /* Only now, for the sake of `settled` in deliver(). */
    report_progress(ledger, member, false);
    return LEDGER_APPLIED;
}

static enum ledger_result apply_by_kind(struct ledger *ledger, const struct record *record,
                                        size_t count)
{
    switch (record->kind) {
    case RECORD_DATA: {
        const enum ledger_result result = apply_numbered(ledger, record, count);
        if (result != LEDGER_APPLIED)
            skipped_add(&ledger->skipped, (struct skipped_run){record->position, record->position});
        return result;
    }
    case RECORD_BARRIER: /* The leader's own have no member. */
        return record->member ? apply_numbered(ledger, record, count) : LEDGER_APPLIED;
    case RECORD_LEAVE:
        return apply_numbered(ledger, record, count);
    case RECORD_ACKNOWLEDGE:
        return apply_acknowledgement(ledger, record);
    case RECORD_JOIN:
        return apply_join(ledger, record);
    case RECORD_EVICT:
        return apply_eviction(ledger, record);
    case RECORD_RECOVERY:
        return apply_recovery(ledger, record);
    case RECORD_VERSION:
        return ledger_apply_version(ledger, record);
    case RECORD_LEADER_DATA:
    case RECORD_TICK:
        return apply_to_machine(ledger, record, count);
    case RECORD_TERM: /* The replica's own. */
    case RECORD_NODES:
        return LEDGER_APPLIED;
    }
    return LEDGER_UNKNOWN;
}

FLATTEN enum ledger_result ledger_apply(struct ledger *ledger, const struct record *record,
                                        size_t count)
{
    const uint64_t epoch = ledger->epoch;
    const enum ledger_result result = apply_by_kind(ledger, record, count);
    if (result != LEDGER_APPLIED || ledger->epoch != epoch)
        machine_add_to_digest(ledger->machine, record->position, ledger->epoch << 3 | result);
    return result;
}

bool ledger_keeps(const struct ledger *ledger, const struct record *record)
{
    if (find_pin(ledger, record->position))
        return true;
    if (record->kind != RECORD_DATA && record->kind != RECORD_LEADER_DATA)
        return false;
    return !skipped_contains(&ledger->skipped, record->position) &&
           ledger->machine->ops->snapshot.keeps(ledger->machine, record);
}

/* ---- Life cycle ---- */

void ledger_init(struct ledger *ledger, struct machine *machine,
                 const struct ledger_handler *handler, void *context)
{
    static const struct ledger_handler nobody = {0};
    *ledger = (struct ledger){
        .members_max = LEDGER_MEMBERS_MAX,
        .machine = machine,
        .output = {.deliver = deliver},
        .handler = handler ? handler : &nobody,
        .context = context,
    };
    list_init(&ledger->members);
    machine->output = &ledger->output;
    machine->version = CLUSTER_VERSION_1;
    ledger_remember_limits(ledger);
}

void ledger_free(struct ledger *ledger)
{
    ledger->writer.snapshot = NULL;
    LIST_EACH(link, &ledger->members)
        remove_member(ledger, ledger_member_of(link));
    CHECK(ledger->pins.count == 0);
    table_free(&ledger->pins);
    table_free(&ledger->by_id);
    table_free(&ledger->by_token);
    table_free(&ledger->by_claim);
    skipped_free(&ledger->skipped);
    buffer_free(&ledger->writer.item);
}

void ledger_reset(struct ledger *ledger)
{
    ledger->machine->ops->snapshot.reset(ledger->machine);
    ledger_restore_limits(ledger);
    ledger_free(ledger);
    ledger_init(ledger, ledger->machine, ledger->handler, ledger->context);
}
