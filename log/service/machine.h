/* The state machine that a log drives. Every replica makes the same calls in the same order, with
 * resends, gaps and fenced members' records already left out. A machine is pure: what it does
 * depends on those calls alone. It never reads an old record; it names them, in excerpts. */
#ifndef KEEL_LOG_SERVICE_MACHINE_H
#define KEEL_LOG_SERVICE_MACHINE_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"
#include "log/format/budget.h"
#include "log/format/digest.h"
#include "log/format/record.h"
#include "log/format/snapshot.h"
#include "log/format/version.h"

/* Where a machine's output goes. */
struct machine_output {
    /* Adds to a live member's numbered stream of deliveries. `head` is copied. `payload` is read
     * from the log when the delivery is sent, and is kept until the member acknowledges it. */
    void (*deliver)(struct machine_output *output, uint64_t member, struct bytes head,
                    struct excerpt payload);
};

/* Limits are numbered, and the numbers are stored. Those below the first are the ledger's. */
enum { MACHINE_LIMIT_FIRST = 16, MACHINE_LIMITS_END = 64 };

struct machine;

struct machine_ops {
    /* A member joins: record->member is its name and the new epoch, and record->body the greeting
     * that it gave to session_open(). Failing refuses it, with the message as the reason. */
    int (*join)(struct machine *machine, const struct record *record, struct error *refusal);

    /* A member is gone, and `epoch` begins. Deliver nothing more to it. */
    void (*depart)(struct machine *machine, uint64_t member, enum departure why, uint64_t epoch,
                   const struct record *record);

    /* Optional, and from version 2. History may have been lost, and `epoch` is above all of its. */
    void (*recover)(struct machine *machine, uint64_t epoch, const struct record *record);

    /* Applies records[0], which is a RECORD_DATA, a RECORD_LEADER_DATA or a RECORD_TICK. Its body
     * is outside input: a bad one is refused in the same way on every replica, and never stops the
     * machine. The others are the rest of its batch, for looking ahead. They are unfiltered, so
     * they may be of any kind, or resends. Each that counts gets a call of its own. */
    void (*apply)(struct machine *machine, const struct record *records, size_t count);

    /* Optional. Whether a record with this body is of a type that this build knows, well formed or
     * not. An empty body must be. The leader lets no other into the log, so from version 2 on a
     * node that meets one stops. */
    bool (*knows)(const struct machine *machine, struct bytes body);

    /* For a machine whose deliveries have payloads. Appends what is sent in place of this head if a
     * salvage has given its payload up. That is no part of the state. */
    void (*put_lost)(struct buffer *out, struct bytes head);

    /* Optional. The cluster version that a member with this greeting needs. The leader proposes no
     * join that needs more than the cluster has. */
    uint32_t (*needs)(struct bytes greeting);

    /* Optional. Where the limit with this number is kept, or null if there is none. Every limit
     * that changes what applying does must have a number. The values that a machine begins with
     * hold under version 1, and a RECORD_VERSION carries its leader's to every replica. */
    uint64_t *(*limit)(struct machine *machine, unsigned number);

    /* Optional. Lists those who hold the most of the memory budget, and returns their count. */
    size_t (*holders)(const struct machine *machine,
                      struct budget_holder holders[BUDGET_HOLDERS_LISTED]);

    /* The leader writes a tick once either clock reaches its value here. NEVER if nothing waits. */
    struct log_time (*deadline)(const struct machine *machine);

    struct snapshot_ops snapshot; /* Their context is the struct machine. */
};

/* Embedded in the machine's own struct. */
struct machine {
    const struct machine_ops *ops;
    struct machine_output *output; /* Set by whoever drives it, before the first call. */
    uint32_t version;              /* The cluster's, which whoever drives it keeps up to date. */
    uint64_t digest;               /* See machine_add_to_digest(). The ledger saves and loads it. */

    /* Whoever drives it sets the limit. Both add to `used` all that they hold, and take it off. */
    struct budget memory;
};

/* Adds to the digest an effect that may show in no delivery, such as a write or a refusal. Every
 * replica must add the same, whether or not it began from a checkpoint. */
static inline void machine_add_to_digest(struct machine *machine, uint64_t subject, uint64_t effect)
{
    machine->digest += digest_pair(subject, effect);
}

static inline bool machine_knows(const struct machine *machine, struct bytes body)
{
    return !machine->ops->knows || machine->ops->knows(machine, body);
}

#endif
