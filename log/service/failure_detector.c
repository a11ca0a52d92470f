/* Failure detection. Only the leader evicts, and only for time in which it was listening: a false
 * eviction stops a healthy process, while a late one merely delays a retry. */
#include <errno.h>
#include <stdlib.h>

#include "log/service/internal.h"

enum {
    /* The grace runs in steps, so that a stall of the leader uses up one of them at most. */
    GRACE_STEPS = 4,

    /* A sweep that is late by this part of the member timeout shows that the node was stalled. */
    STALL_DIVISOR = 8,

    /* Far above what credits let an honest member fall behind by. */
    UNACKNOWLEDGED_MAX = 4 * 1024 * 1024,
    UNACKNOWLEDGED_PART = 2, /* Of the memory budget, likewise. */
};

static int evict(struct presence *presence, enum departure why, struct service_proposal *proposal)
{
    const uint8_t reason = (uint8_t)why;
    const int status = propose_as_leader(presence->service, RECORD_EVICT, presence->member->id,
                                         bytes_of(&reason, sizeof reason), proposal);
    presence->evicting = status == 0;
    return status;
}

int service_evict(struct service *service, uint64_t member, struct service_proposal *proposal)
{
    if (!service->view.leading)
        return -EREMOTE;
    const struct ledger_member *found = ledger_find(&service->ledger, member);
    return found ? evict(found->presence, DEPARTURE_FENCED, proposal) : -ESRCH;
}

/* ---- A closed connection ---- */

static void start_grace_step(struct presence *presence)
{
    const struct service *service = presence->service;
    timer_start(service->loop, &presence->grace,
                loop_clock(service->loop) + service->grace / GRACE_STEPS);
}

static void on_grace_step(struct timer *timer)
{
    struct presence *presence = CONTAINER_OF(timer, struct presence, grace);
    if (++presence->grace_steps < GRACE_STEPS)
        start_grace_step(presence);
    else if (!presence->evicting)
        evict(presence, DEPARTURE_DISCONNECTED, NULL);
}

void presence_start_grace(struct presence *presence)
{
    if (!presence->service->view.leading)
        return;
    presence->grace_steps = 0;
    start_grace_step(presence);
}

/* ---- Silence ---- */

uint64_t presence_silence(const struct presence *presence)
{
    const struct service *service = presence->service;
    const uint64_t heard_at =
        presence->attached ? connection_heard_at(presence->attached) : presence->heard_at;
    const uint64_t now = loop_now(service->loop);
    return now - min_u64(now, max_u64(heard_at, service->awake_since));
}

static bool is_overrun(const struct service *service, const struct outbox *outbox)
{
    const uint64_t budget = service->ledger.machine->memory.limit;
    return outbox_count(outbox) > UNACKNOWLEDGED_MAX ||
           (budget && outbox_memory(outbox) > budget / UNACKNOWLEDGED_PART);
}

/* Returns how soon the next member could be due. */
static uint64_t evict_the_silent(struct service *service)
{
    uint64_t soonest = service->member_timeout;
    LIST_EACH(link, &service->ledger.members) {
        struct presence *presence = ledger_member_of(link)->presence;
        if (presence->evicting)
            continue;
        const uint64_t silence = presence_silence(presence);
        if (silence >= service->member_timeout)
            evict(presence, DEPARTURE_SILENT, NULL);
        else if (is_overrun(service, &presence->member->outbox))
            evict(presence, DEPARTURE_OVERRUN, NULL);
        else
            soonest = min_u64(soonest, service->member_timeout - silence);
    }
    return soonest;
}

static void grant_fresh_timeouts(struct service *service)
{
    service->awake_since = loop_now(service->loop);
    service->stats.fresh_timeouts += service->view.leading;
}

static void plan_sweep(struct service *service, uint64_t deadline)
{
    const bool members = service->view.leading && ledger_member_count(&service->ledger) > 0;
    if (!members && service->handshaking_count + service->client_count == 0)
        return;
    service->sweep_at = deadline;
    timer_start(service->loop, &service->sweep, deadline);
}

static void sweep(struct timer *timer)
{
    struct service *service = CONTAINER_OF(timer, struct service, sweep);
    const uint64_t now = loop_now(service->loop);
    if (now > service->sweep_at + service->member_timeout / STALL_DIVISOR)
        grant_fresh_timeouts(service);

    if (now >= service->beat_at) {
        service->beat_at = now + service->view.beat_interval;
        connections_beat(service);
    }
    uint64_t next = service->beat_at;
    if (service->view.leading)
        next = min_u64(next, now + evict_the_silent(service));
    plan_sweep(service, next);
}

void detector_init(struct service *service)
{
    service->sweep.fire = sweep;
}

void detector_wake(struct service *service)
{
    if (!timer_running(&service->sweep))
        plan_sweep(service, loop_now(service->loop) + service->view.beat_interval);
}

/* What was suspected in one term means nothing in the next. */
void detector_note_leadership(struct service *service)
{
    LIST_EACH(link, &service->ledger.members) {
        struct presence *presence = ledger_member_of(link)->presence;
        presence->evicting = false;
        timer_stop(service->loop, &presence->grace);
    }
    if (service->view.leading) {
        grant_fresh_timeouts(service);
        detector_wake(service);
    }
}

/* ---- Presences ---- */

struct presence *presence_open(struct service *service, struct ledger_member *member)
{
    struct presence *presence = NEW(struct presence);
    presence->service = service;
    presence->member = member;
    presence->heard_at = loop_now(service->loop);
    presence->grace.fire = on_grace_step;
    member->presence = presence;
    detector_wake(service);
    return presence;
}

void presence_close(struct presence *presence)
{
    if (presence->attached)
        intake_detach(presence->attached);
    if (presence->subscribed)
        subscription_close(presence->subscribed);
    timer_stop(presence->service->loop, &presence->grace);
    presence->member->presence = NULL;
    free(presence);
}
