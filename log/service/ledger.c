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

void application_encode(struct buffer *out, const struct application *application)
{
    put_u64(out, application->token);
    put_varint(out, application->payload_max);
    put_blob(out, application->principal);
    put_blob(out, application->label);
    put_blob(out, application->claim);
    put_blob(out, application->greeting);
}

bool application_decode(struct bytes encoded, struct application *application)
{
    struct reader reader = reader_of(encoded);
    application->token = take_u64(&reader);
    application->payload_max = take_varint(&reader);
    application->principal = take_blob(&reader);
    application->label = take_blob(&reader);
    application->claim = take_blob(&reader);
    application->greeting = take_blob(&reader);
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

static void stir(struct ledger *ledger, struct ledger_member *member, bool receipt)
{
    if (ledger->handler->stirred)
        ledger->handler->stirred(ledger->context, member, receipt);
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

    struct delivery *delivery = outbox_push(&member->outbox, head, payload, member->sequence);
    delivery->pinned = payload.size > 0 && payload.position <= ledger->saved_at;
    if (delivery->pinned)
        add_pin(ledger, payload.position);
    stir(ledger, member, false);
}

/* Drops the deliveries numbered below `end`. */
static void drop_deliveries(struct ledger *ledger, struct ledger_member *member, uint64_t end)
{
    struct outbox *outbox = &member->outbox;
    if (end <= outbox->first)
        return;
    if (ledger->snapshot)
        ledger_save_deliveries(ledger, member, end);
    for (uint64_t number = outbox->first; ledger->pins.count > 0 && number < end; number++) {
        const struct delivery *delivery = outbox_at(outbox, number);
        if (delivery->pinned)
            remove_pin(ledger, delivery->payload.position);
    }
    outbox_drop(outbox, end);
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
        if (bytes_equal(member->application.claim, claim))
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

struct ledger_member *ledger_enrol(struct ledger *ledger, uint64_t id,
                                   const struct application *application)
{
    const size_t text_size = application->principal.size + application->label.size +
                             application->claim.size + application->greeting.size;
    struct ledger_member *member = must_calloc(1, sizeof *member + text_size);
    uint8_t *text = member->text;
    member->id = id;
    member->application.token = application->token;
    member->application.payload_max = application->payload_max;
    member->application.principal = keep_text(&text, application->principal);
    member->application.label = keep_text(&text, application->label);
    member->application.claim = keep_text(&text, application->claim);
    member->application.greeting = keep_text(&text, application->greeting);
    outbox_init(&member->outbox, 1);

    list_append(&ledger->members, &member->link);
    table_insert(&ledger->by_id, &member->by_id, hash_number(id));
    table_insert(&ledger->by_token, &member->by_token, hash_number(application->token));
    if (application->claim.size > 0)
        table_insert(&ledger->by_claim, &member->by_claim, hash_bytes(application->claim, 0));
    return member;
}

static void strike_off(struct ledger *ledger, struct ledger_member *member)
{
    drop_deliveries(ledger, member, member->outbox.next);
    if (ledger->save_cursor == &member->link)
        ledger->save_cursor = member->link.next;

    list_remove(&member->link);
    table_remove(&ledger->by_id, &member->by_id);
    table_remove(&ledger->by_token, &member->by_token);
    if (member->application.claim.size > 0)
        table_remove(&ledger->by_claim, &member->by_claim);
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
    strike_off(ledger, member);
    ledger->machine->ops->depart(ledger->machine, id, why, ledger->epoch, record);
    if (ledger->handler->departed)
        ledger->handler->departed(ledger->context);
}

static enum verdict refuse(struct ledger *ledger, uint64_t token, const struct error *reason)
{
    if (ledger->handler->refused)
        ledger->handler->refused(ledger->context, token, reason);
    return VERDICT_REFUSED;
}

static enum verdict apply_join(struct ledger *ledger, const struct record *record)
{
    struct application application;
    if (!application_decode(record->body, &application))
        return VERDICT_REFUSED;
    if (ledger_find_token(ledger, application.token))
        return VERDICT_RESENT;

    struct error reason = {0};
    struct ledger_member *predecessor = find_claim(ledger, application.claim);
    if (!predecessor && ledger_member_count(ledger) >= ledger->members_max) {
        fail(&reason, -EUSERS, "the cluster has its limit of %ju members; stop one of them first",
             (uintmax_t)ledger->members_max);
        return refuse(ledger, application.token, &reason);
    }

    /* The member is live during join(), which may deliver to it. A refusal spends no epoch. */
    struct ledger_member *member = ledger_enrol(ledger, ledger->epoch + 1, &application);
    member->joined_wall = record->time.wall;
    struct record greeting = *record;
    greeting.member = member->id;
    greeting.body = application.greeting;
    if (ledger->machine->ops->join(ledger->machine, &greeting, &reason) < 0) {
        strike_off(ledger, member);
        return refuse(ledger, application.token, &reason);
    }

    ledger->epoch = member->id;
    if (predecessor)
        depart(ledger, predecessor, DEPARTURE_FENCED, record);
    if (ledger->handler->joined)
        ledger->handler->joined(ledger->context, member);
    return VERDICT_APPLIED;
}

static enum verdict apply_eviction(struct ledger *ledger, const struct record *record)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return VERDICT_RESENT;

    /* A reason from a later version fences all the same. */
    struct reader reader = reader_of(record->body);
    const unsigned why = take_u8(&reader);
    const bool known = why > DEPARTURE_LEFT && why <= DEPARTURE_OVERRUN;
    depart(ledger, member, known ? (enum departure)why : DEPARTURE_FENCED, record);
    return VERDICT_APPLIED;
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
static enum verdict apply_recovery(struct ledger *ledger, const struct record *record)
{
    struct reader reader = reader_of(record->body);
    const uint64_t by_log =
        max_u64(take_u64(&reader), (ledger->epoch >> LEDGER_RECOVERY_SHIFT) + 1);
    ledger->epoch = max_u64(by_log, era_by_clock(record)) << LEDGER_RECOVERY_SHIFT;
    LIST_EACH(link, &ledger->members)
        depart(ledger, ledger_member_of(link), DEPARTURE_RECOVERY, record);
    announce_recovery(ledger, record);
    return VERDICT_APPLIED;
}

static enum verdict apply_acknowledgement(struct ledger *ledger, const struct record *record)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return VERDICT_FENCED;
    drop_deliveries(ledger, member, min_u64(record->sequence, member->outbox.next - 1) + 1);
    stir(ledger, member, true);
    return VERDICT_APPLIED;
}

/* Under version 1 the leader let anything in, and the machine refuses what it does not know. */
static enum verdict apply_to_machine(struct ledger *ledger, const struct record *record)
{
    struct machine *machine = ledger->machine;
    if (!migration_v1(machine->version) && !machine_knows(machine, record->body))
        return VERDICT_UNKNOWN;
    machine->ops->apply(machine, record);
    return VERDICT_APPLIED;
}

static enum verdict apply_numbered(struct ledger *ledger, const struct record *record)
{
    struct ledger_member *member = ledger_find(ledger, record->member);
    if (!member)
        return VERDICT_FENCED;
    if (record->sequence <= member->sequence)
        return VERDICT_RESENT;
    if (record->sequence > member->sequence + 1)
        return VERDICT_GAP;

    if (record->kind == RECORD_LEAVE) {
        depart(ledger, member, DEPARTURE_LEFT, record);
        return VERDICT_APPLIED;
    }
    if (record->kind == RECORD_DATA && apply_to_machine(ledger, record) == VERDICT_UNKNOWN)
        return VERDICT_UNKNOWN;
    member->sequence = record->sequence; /* Only now, for the sake of `settled` in deliver(). */
    stir(ledger, member, false);
    return VERDICT_APPLIED;
}

static enum verdict apply_by_kind(struct ledger *ledger, const struct record *record)
{
    switch (record->kind) {
    case RECORD_DATA: {
        const enum verdict verdict = apply_numbered(ledger, record);
        if (verdict != VERDICT_APPLIED)
            voids_add(&ledger->voids, (struct void_run){record->position, record->position});
        return verdict;
    }
    case RECORD_BARRIER: /* The leader's own have no member. */
        return record->member ? apply_numbered(ledger, record) : VERDICT_APPLIED;
    case RECORD_LEAVE:
        return apply_numbered(ledger, record);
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
        return apply_to_machine(ledger, record);
    case RECORD_TERM: /* The replica's own. */
    case RECORD_NODES:
        return VERDICT_APPLIED;
    }
    return VERDICT_UNKNOWN;
}

FLATTEN enum verdict ledger_apply(struct ledger *ledger, const struct record *record)
{
    const uint64_t epoch = ledger->epoch;
    const enum verdict verdict = apply_by_kind(ledger, record);
    if (verdict != VERDICT_APPLIED || ledger->epoch != epoch)
        machine_note(ledger->machine, record->position, ledger->epoch << 3 | verdict);
    return verdict;
}

bool ledger_keeps(const struct ledger *ledger, const struct record *record)
{
    if (find_pin(ledger, record->position))
        return true;
    if (record->kind != RECORD_DATA && record->kind != RECORD_LEADER_DATA)
        return false;
    return !voids_contain(&ledger->voids, record->position) &&
           ledger->machine->ops->keeps(ledger->machine, record);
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
    ledger->snapshot = NULL;
    LIST_EACH(link, &ledger->members)
        strike_off(ledger, ledger_member_of(link));
    CHECK(ledger->pins.count == 0);
    table_free(&ledger->pins);
    table_free(&ledger->by_id);
    table_free(&ledger->by_token);
    table_free(&ledger->by_claim);
    voids_free(&ledger->voids);
    buffer_free(&ledger->item);
}

void ledger_reset(struct ledger *ledger)
{
    ledger->machine->ops->reset(ledger->machine);
    ledger_restore_limits(ledger);
    ledger_free(ledger);
    ledger_init(ledger, ledger->machine, ledger->handler, ledger->context);
}
