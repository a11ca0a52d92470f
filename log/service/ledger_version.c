/* The cluster's version, and the limits that change what applying does.
 *
 *   RECORD_VERSION  varint version, then for any number of limits: varint number, varint value
 *
 * A limit that it does not name stays as it is. So a record that repeats the present version
 * changes just the limits that it names. */
#include <inttypes.h>

#include "log/service/ledger.h"

enum { LIMIT_MEMBERS = 1 }; /* This number is stored. */

/* Null if there is none. */
static uint64_t *find_limit(struct ledger *ledger, uint64_t number)
{
    struct machine *machine = ledger->machine;
    if (number == LIMIT_MEMBERS)
        return &ledger->members_max;
    if (number == LIMIT_MEMORY)
        return &machine->memory.limit;
    if (number < MACHINE_LIMIT_FIRST || number >= MACHINE_LIMITS_END || !machine->ops->limit)
        return NULL;
    return machine->ops->limit(machine, (unsigned)number);
}

void ledger_put_limits(struct ledger *ledger, struct buffer *out)
{
    for (unsigned number = 0; number < MACHINE_LIMITS_END; number++) {
        const uint64_t *limit = find_limit(ledger, number);
        if (limit) {
            put_varint(out, number);
            put_varint(out, *limit);
        }
    }
}

void ledger_remember_limits(struct ledger *ledger)
{
    for (unsigned number = 0; number < MACHINE_LIMITS_END; number++) {
        const uint64_t *limit = find_limit(ledger, number);
        ledger->first_limits[number] = limit ? *limit : 0;
    }
}

void ledger_restore_limits(struct ledger *ledger)
{
    for (unsigned number = 0; number < MACHINE_LIMITS_END; number++) {
        uint64_t *limit = find_limit(ledger, number);
        if (limit)
            *limit = ledger->first_limits[number];
    }
}

/* Takes the body of a RECORD_VERSION. Returns false unless this build knows all that it names. */
bool ledger_take_version(struct ledger *ledger, struct reader *reader)
{
    const uint32_t version = version_take(reader);
    if (migration_v1(version) || version < ledger->machine->version ||
        version > CLUSTER_VERSION_HIGHEST)
        return false;
    ledger->machine->version = version;
    while (reader->rest.size > 0) {
        uint64_t *limit = find_limit(ledger, take_varint(reader));
        if (!limit)
            return false;
        *limit = take_varint(reader);
    }
    return !reader->failed;
}

/* Release 1's checkpoints hold no digest, so it cannot cover the records before this one. It begins
 * instead from what they have left: replicas that parted under version 1 differ in an epoch or in a
 * member's count of records or deliveries, or soon deliver something else. */
static uint64_t first_digest(struct ledger *ledger)
{
    uint64_t digest = digest_pair(ledger->epoch, ledger_member_count(ledger));
    LIST_EACH(link, &ledger->members) {
        const struct ledger_member *member = ledger_member_of(link);
        digest += digest_pair(digest_pair(member->id, member->sequence), member->outbox.next);
    }
    return digest;
}

enum ledger_result ledger_apply_version(struct ledger *ledger, const struct record *record)
{
    if (migration_v1(ledger->machine->version))
        ledger->machine->digest = first_digest(ledger);
    struct reader reader = reader_of(record->body);
    return ledger_take_version(ledger, &reader) ? LEDGER_APPLIED : LEDGER_UNKNOWN;
}

uint64_t ledger_digest(const struct ledger *ledger)
{
    return migration_v1(ledger->machine->version) ? 0 : ledger->machine->digest;
}

int ledger_fail_unknown(const struct record *record, struct error *error)
{
    return fail(error, -EPROTONOSUPPORT,
                "record %" PRIu64 ", of kind %u and type %u, is unknown to this Keel (%s), which "
                "will not skip it; run the release that wrote it, or a later one",
                record->position, (unsigned)record->kind,
                record->body.size > 0 ? record->body.data[0] : 0U, KEEL_VERSION);
}
