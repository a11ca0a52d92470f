/* Which member runs a request, and what it does while there is none. */
#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/window.h"

enum { SWEEP_ACTORS = 512 };

bool flow_is_offered(const struct type *type)
{
    for (size_t i = 0; i < type->host_count; i++)
        if (type->hosts[i]->phase == PHASE_SERVING)
            return true;
    return false;
}

static struct flow_member *next_host(struct type *type, enum phase phase, bool with_room)
{
    for (size_t skipped = 0; skipped < type->host_count; skipped++) {
        struct flow_member *host = type->hosts[(type->turn + skipped) % type->host_count];
        if (host->phase == phase && (!with_room || flow_has_room(host))) {
            type->turn += skipped + 1;
            return host;
        }
    }
    return NULL;
}

bool flow_holds_up_a_drain(const struct request *request)
{
    return request->parent || request->needed ||
           (request->call && request->sender->phase == PHASE_DRAINING);
}

void flow_place(struct flow *flow, struct actor *actor, struct flow_member *host)
{
    CHECK(actor->running == 0);
    flow_count_actor(flow, actor);
    flow_touch(flow, &actor->object);
    if (actor->host)
        actor->host->actor_count--;
    list_remove(&actor->placement);
    flow_leave_share(flow, actor);
    actor->host = host;
    flow_join_share(flow, actor);
    actor->vacant = true;
    if (!host)
        return;
    list_append(&host->actors, &actor->placement);
    host->actor_count++;
}

static bool still_offers(const struct flow_member *host, const struct type *type)
{
    return !host->has_withdrawn || flow_offers(host, type);
}

/* A draining host may be the last that has the next step of a chain. */
static bool takes_declined(const struct flow_member *host, const struct request *request)
{
    return host->phase == PHASE_SERVING ||
           (host->phase == PHASE_DRAINING &&
            (flow_holds_up_a_drain(request) || flow_is_tail_step(request)));
}

struct flow_member *flow_untried_host(const struct request *request)
{
    struct flow_member *newer = NULL, *older = NULL;
    for (size_t i = 0; i < request->type->host_count; i++) {
        struct flow_member *host = request->type->hosts[i];
        if (!takes_declined(host, request))
            continue;
        if (host->offer_serial > request->tried.newest &&
            (!newer || host->offer_serial < newer->offer_serial))
            newer = host;
        if (host->offer_serial < request->tried.oldest &&
            (!older || host->offer_serial > older->offer_serial))
            older = host;
    }
    return newer ? newer : older;
}

/* G3: an actor in which something runs stays where it is, whatever its host has withdrawn. */
static struct flow_member *choose_for_running(struct request *request, struct flow_member *current)
{
    if (request->turned_away && !still_offers(current, request->type))
        return NULL;
    if (request->tried.oldest <= current->offer_serial &&
        current->offer_serial <= request->tried.newest && flow_is_owed(request))
        return NULL;
    request->tried = (struct tried){0};
    return current;
}

static struct flow_member *choose_untried(struct request *request)
{
    struct flow_member *host = flow_untried_host(request);
    if (host) {
        request->tried.oldest = min_u64(request->tried.oldest, host->offer_serial);
        request->tried.newest = max_u64(request->tried.newest, host->offer_serial);
    } else if (!flow_is_owed(request)) {
        request->tried = (struct tried){0}; /* Only a host can word its caller's error. */
    }
    return host;
}

static bool stays_on(const struct flow_member *current, const struct request *request)
{
    return current && current->phase == PHASE_SERVING &&
           (still_offers(current, request->type) ||
            (request->action == FLOW_RUN_DELETE && !request->turned_away));
}

struct flow_member *flow_required_host(const struct request *request)
{
    struct flow_member *current = request->actor ? flow_host_of(request->actor) : NULL;
    if (current && request->action == FLOW_RUN_DEACTIVATE)
        return current;
    struct flow_member *untried = request->tried.newest ? flow_untried_host(request) : NULL;
    if (untried || (request->tried.newest && flow_is_owed(request)))
        return untried;
    return stays_on(current, request) ? current : NULL;
}

/* Only a request that is alone in its actor can vacate it. Until then the instance is used. */
static bool awaits_deactivation(const struct flow_member *current, const struct request *request)
{
    return current && current->vacating && !request->actor->vacant &&
           still_offers(current, request->type);
}

static struct flow_member *choose_any(struct request *request, struct flow_member *current)
{
    if (stays_on(current, request) || awaits_deactivation(current, request))
        return current;
    struct flow_member *host = next_host(request->type, PHASE_SERVING, true);
    if (!host)
        host = next_host(request->type, PHASE_SERVING, false);
    if (host || !flow_holds_up_a_drain(request))
        return host;
    if (current && current->phase == PHASE_DRAINING && still_offers(current, request->type))
        return current;
    return next_host(request->type, PHASE_DRAINING, false);
}

struct flow_member *flow_choose_host(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    struct flow_member *current = actor ? flow_host_of(actor) : NULL;
    if (current && request->action == FLOW_RUN_DEACTIVATE)
        return current;
    if (current && actor->running)
        return choose_for_running(request, current);

    struct flow_member *host = request->tried.newest ? choose_untried(request) : NULL;
    if (!request->tried.newest)
        host = choose_any(request, current);
    if (host && actor && host != current) {
        flow_place(flow, actor, host);
        flow->stats.placements++;
    }
    return host;
}

static bool was_declined(const struct request *request)
{
    return request->tried.newest || request->turned_away;
}

void flow_park(struct flow *flow, struct request *request)
{
    list_append(&request->type->parked, &request->host_link);
    flow->stats.parked++;
    flow->stats.declined += request->tried.newest != 0;
    if (request->actor && was_declined(request))
        request->actor->may_move = true;
}

void flow_unpark(struct flow *flow, struct request *request)
{
    if (!flow_is_parked(request))
        return;
    flow_touch(flow, &request->object);
    list_remove(&request->host_link);
    flow->stats.parked--;
    flow->stats.declined -= request->tried.newest != 0;
}

void flow_wake_movers(struct flow *flow, struct actor *actor)
{
    actor->may_move = false;
    LIST_EACH(link, &actor->inside) {
        struct request *request = REQUEST_OF(link, lock);
        if (flow_is_parked(request) && was_declined(request)) {
            flow_unpark(flow, request);
            flow_review_at(flow, request, flow->now.steady);
        }
    }
}

void flow_wake(struct flow *flow, struct request *parked)
{
    flow_unpark(flow, parked);
    parked->retry_at = flow->now.steady + flow_unpark_delay(parked);
    flow_review_at(flow, parked, flow->now.steady);
}

static bool is_longer_than(const struct list *list, uint64_t length)
{
    for (const struct list *link = list->next; link != list; link = link->next)
        if (length-- == 0)
            return true;
    return false;
}

void flow_wake_parked(struct flow *flow, struct type *type)
{
    if (!migration_v1(flow->machine->version) &&
        is_longer_than(&type->parked, flow->limits.slice)) {
        flow_sweep_to_wake(flow, type->application);
        return;
    }
    LIST_EACH(link, &type->parked)
        flow_wake(flow, REQUEST_OF(link, host_link));
}

void flow_sweep_departed(struct flow *flow)
{
    for (size_t budget = SWEEP_ACTORS; budget > 0 && !list_empty(&flow->departed); budget--) {
        struct flow_member *member = CONTAINER_OF(flow->departed.next, struct flow_member, link);
        if (list_empty(&member->actors)) {
            list_pop(&flow->departed);
            flow_free_member(member);
            continue;
        }
        struct actor *actor = CONTAINER_OF(member->actors.next, struct actor, placement);
        flow_place(flow, actor, NULL);
        flow_collect_actor(flow, actor);
    }
}
