/* Reclaims space by copying forward. The leader writes what is still live in some old records into
 * a new one, and applying that makes the machine name the new record in their place, unless they
 * have changed meanwhile. Trimming then frees the old ones on every node. Since the copy is a
 * record like any other, backups, catch-up and repair need know nothing of it.
 *
 * This file paces such copies: one at a time, only while the log is not congested, and on full
 * disks only as far as they pay. */
#ifndef KEEL_RUNTIME_NODE_BROKER_COPY_FORWARD_H
#define KEEL_RUNTIME_NODE_BROKER_COPY_FORWARD_H

#include "log/service/service.h"

/* Zero it, then set the first group. It serves one copy after another. */
struct copy_forward {
    struct loop *loop;
    struct service *service;

    /* 0 directly after the record was applied, so the machine still holds its outcome. -ENOSPC if
     * the disks are full and it gains too little. Otherwise as for service_propose(). */
    void (*done)(struct copy_forward *copy, int status);

    /* The rest is private. */
    struct bytes head, rest;
    uint64_t freed_bytes;
    struct service_proposal proposal;
    struct timer pause;
    uint64_t rests_until;
};

/* Borrows the record's two parts until `done`, which never runs inside the call. `freed_bytes` is
 * the size of the records that it makes needless. */
void copy_forward_start(struct copy_forward *copy, struct bytes head, struct bytes rest,
                        uint64_t freed_bytes);

/* After -ENOSPC: starts the same copy again, whatever it gains. */
void copy_forward_insist(struct copy_forward *copy);

/* No callback follows, and the record may still commit. Does nothing unless a copy is under way. */
void copy_forward_cancel(struct copy_forward *copy);

#endif
