/* How a leader takes turns among those that send it records. It is pure.
 *
 * A sender's records are proposed as they come, until the log is congested. Senders then wait, and
 * go on in the order of the bytes that each has had: this is fair queueing, with `level` as its
 * clock.
 *
 * That alone would leave a small record behind a whole window of large ones. So while a *light*
 * sender is about, the heavy senders of other tenants have one turn in the log at a time. After
 * each turn they rest for up to twice as long as it took, if the light sender has more to send. */
#ifndef KEEL_LOG_SERVICE_TURNS_H
#define KEEL_LOG_SERVICE_TURNS_H

#include "engine/base/heap.h"

enum {
    TURN_RECORD_BYTES = 256, /* What any record counts, besides its size. */
    TURN_BYTES = 512 * 1024, /* With this much in flight, a sender is heavy. */
    TURN_LIGHT_BYTES = 16 * 1024,
};

/* Zero it, then set the first two fields. */
struct turn_sender {
    void (*resume)(struct turn_sender *sender); /* Must only schedule the sending. */
    uint64_t tenant; /* Its senders do not make way for each other. 0: it has no others. */

    struct heap_entry entry;
    uint64_t since; /* The position of the oldest of the records that `bytes` counts. */
    uint64_t bytes;
    uint64_t busy_until; /* It does not count as light before this. */
};

struct light_sender {
    uint64_t tenant;
    uint64_t position;  /* Of its latest record, or 0 once that is applied. */
    uint64_t active_at; /* When it last had a record in flight. */
};

/* All zeros is a fresh one. */
struct turns {
    struct heap waiting;
    uint64_t level, serial;
    struct light_sender light[2]; /* The latest two of different tenants, newest first. */

    uint64_t position;           /* Where the latest heavy turn ends. */
    uint64_t began_at;           /* When it began, or 0 once it is applied. */
    uint64_t ended_at, duration; /* Of the latest one that is applied. */
    uint64_t resumed_at;
};

/* The log at the moment of a call. */
struct turn_facts {
    uint64_t now, applied;
    bool congested;
};

static inline bool sender_waits(const struct turn_sender *sender)
{
    return heap_linked(&sender->entry);
}

/* Counts records that were proposed, up to `position`. The sender may have to wait afterwards. */
void turns_charge(struct turns *turns, struct turn_sender *sender, uint64_t bytes,
                  uint64_t position, struct turn_facts facts);

/* Resumes those whose turn has come. While any sender waits, call it again when the facts change,
 * or at the time that it returns, which may be NEVER. */
uint64_t turns_run(struct turns *turns, struct turn_facts facts);

void turns_leave(struct turns *turns, struct turn_sender *sender);

/* Resumes every sender, and starts afresh. */
void turns_reset(struct turns *turns);

#endif
