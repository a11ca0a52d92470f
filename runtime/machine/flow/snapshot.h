/* The flow's items in a snapshot. The first four kinds come before the rest, which are in no
 * order. Numbers are varints and names are blobs, and a later version may add fields at the end of
 * all but the state.
 *
 *   head         version, wall time, steady time, epoch, last request, last serial
 *   member       id, greeting, phase, throttled, roster_stale
 *   type         ADDRESS, turn
 *   application  name, store
 *   actor        ADDRESS, host, vacant
 *   state        ADDRESS, then keys and values to the end
 *   request      ADDRESS, id, flags, created, action, origin, PAYLOAD, method, note, sender, call,
 *                key, tag, parent, depth, arrival, hold, host, dispatches, attempts, retry_at,
 *                deadline + 1, host_deadline + 1, abort_reason, timer + 1
 *   reminder     ADDRESS, id, method, serial, PAYLOAD, wall due, steady due, period, firings,
 *                firing
 *   key          application, name, outcome, PAYLOAD, expiry, request
 *
 * Cluster version 2 adds to three of them, and adds one:
 *
 *   head         token_lead, last failure
 *   member       has_withdrawn, offer_serial
 *   request      declines, oldest tried, newest tried, token
 *   failure      ADDRESS, number, request, method, note, action, origin, outcome, tail_step,
 *                attempts, wall time, steady time, PAYLOAD of the arguments, PAYLOAD of the error
 *
 * Atomic methods add fields that are left out where they do not apply, and one more item:
 *
 *   actor        version, window
 *   request      failures if SAVED_FAILURES, the name of its memo if SAVED_REMEMBERED, the
 *                request and step that it has inherited if SAVED_INHERITED
 *   failure      the request and step that name it
 *   memo         request, or else 0, application and failure; then name, outcome, PAYLOAD, and 1 if
 *                it is among a request's remains (remains.h), as all of a failure's are. It comes
 *                after its owner.
 *   sweep        application, last visited, last, again, last doomed, killed, purging, askers
 *   cancellation ADDRESS, last serial. It comes before the reminders.
 *
 * From version 2, a value of state begins with a byte: 0 before the value itself, and 1 before its
 * place in the log (runtime/machine/flow/values.h).
 *
 * An actor that is moving ends with its destination, and a member that is vacating with 1.
 *
 * A request that waits for room ends with its serial and that host, and an overdue reminder with 1.
 *
 *   ADDRESS      application, target
 *   PAYLOAD      position, offset, size, size of the attributes
 *
 * Adding 1 to a time stores NEVER in one byte. An actor has an item only if it is placed, and a key
 * only if it is settled; the others follow from what refers to them. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_SNAPSHOT_H
#define KEEL_RUNTIME_MACHINE_FLOW_SNAPSHOT_H

#include "log/format/snapshot.h"

enum { FLOW_SNAPSHOT_VERSION = 2 };

enum flow_section {
    SECTION_HEAD = SNAPSHOT_MACHINE,
    SECTION_APPLICATION = SNAPSHOT_MACHINE + 1,
    SECTION_MEMBER = SNAPSHOT_MACHINE + 2,
    SECTION_TYPE = SNAPSHOT_MACHINE + 3,
    SECTION_ACTOR = SNAPSHOT_MACHINE + 4,
    SECTION_STATE = SNAPSHOT_MACHINE + 5,
    SECTION_REQUEST = SNAPSHOT_MACHINE + 6,
    SECTION_REMINDER = SNAPSHOT_MACHINE + 7,
    SECTION_KEY = SNAPSHOT_MACHINE + 8,
    SECTION_FAILURE = SNAPSHOT_MACHINE + 9,
    SECTION_MEMO = SNAPSHOT_MACHINE + 10,
    SECTION_SWEEP = SNAPSHOT_MACHINE + 11,
    SECTION_CANCELLATION = SNAPSHOT_MACHINE + 12,
};

enum saved_request_flags {
    SAVED_INSIDE = 1 << 0,
    SAVED_GUEST = 1 << 1,
    SAVED_PARKED = 1 << 2,
    SAVED_PREEMPTED = 1 << 3,
    SAVED_DETACHED = 1 << 4,
    SAVED_REPEAT = 1 << 5,
    SAVED_NEEDED = 1 << 6,
    SAVED_PROMISED = 1 << 7,
    SAVED_WAITS_FOR_HOST = 1 << 8,
    SAVED_TURNED_AWAY = 1 << 9,
    SAVED_ABANDONED = 1 << 10,
    SAVED_AHEAD = 1 << 11,
    SAVED_FAILURES = 1 << 12,
    SAVED_REMEMBERED = 1 << 13,
    SAVED_FROM_ATOMIC = 1 << 14,
    SAVED_INHERITED = 1 << 15,
    SAVED_WAITS_FOR_ROOM = 1 << 20,
};

#endif
