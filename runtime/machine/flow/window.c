#include "runtime/machine/flow/window.h"

#include <stdlib.h>

#include "runtime/machine/flow/sweep.h"

/* ---- Waiting ---- */

static bool is_open_to(const struct flow_member *host, const struct request *request)
{
    return flow_has_room(host) ||
           ((host->greeting.flags & FLOW_UNTRACKED_CALLS) && flow_may_be_nested(request));
}

/* False as well if the type has no host, since its requests are then parked. */
static bool all_hosts_are_full(const struct request *request)
{
    bool offered = false;
    for (size_t i = 0; i < request->type->host_count; i++) {
        const struct flow_member *host = request->type->hosts[i];
        if (host->phase != PHASE_SERVING)
            continue;
        if (is_open_to(host, request))
            return false;
        offered = true;
    }
    return offered;
}

static void join_list(struct flow *flow, struct request *request)
{
    struct application *application = request->type->application;
    struct flow_member *host = flow_find_member(flow, request->room.host);
    struct list *list = host ? &host->waiting : &request->type->waiting;
    list_append(request->room.host && !host ? &application->stranded : list, &request->host_link);
    application->waiting_count++;
    flow->stats.waiting_for_room++;
}

bool flow_wait_for_room(struct flow *flow, struct request *request)
{
    if (request->parent || request->needed || (request->actor && request->actor->running))
        return false;
    const struct flow_member *host = flow_required_host(request);
    if (host ? host->phase != PHASE_SERVING || is_open_to(host, request)
             : (request->tried.newest && flow_is_owed(request)) || !all_hosts_are_full(request))
        return false;
    request->room = (struct room_wait){++flow->last_serial, host ? host->id : 0};
    join_list(flow, request);
    return true;
}

void flow_stop_waiting_for_room(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    list_remove(&request->host_link);
    request->room = (struct room_wait){0};
    request->type->application->waiting_count--;
    flow->stats.waiting_for_room--;
}

/* ---- Hosts that come and go ---- */

bool flow_is_stranded(const struct flow *flow, const struct request *request)
{
    if (!request->room.host)
        return flow_waits_for_room(request) && !flow_is_offered(request->type);
    const struct flow_member *host = flow_find_member(flow, request->room.host);
    return !host || host->phase != PHASE_SERVING || !flow_offers(host, request->type);
}

void flow_open_window(struct flow *flow, struct flow_member *host)
{
    if (host->phase == PHASE_SERVING && host->application->waiting_count &&
        !heap_linked(&host->opening))
        heap_set(&flow->openings, &host->opening, host->id, 0);
}

void flow_give_room(struct flow *flow, struct flow_member *host, const struct request *request)
{
    host->taken.requests--;
    host->taken.bytes -= request->payload.excerpt.size;
    flow_open_window(flow, host);
}

void flow_close_window(struct flow *flow, struct flow_member *host)
{
    if (host->phase != PHASE_SERVING)
        heap_remove(&flow->openings, &host->opening);
    if (host->phase == PHASE_DEPARTED)
        list_splice(&host->application->stranded, &host->waiting);
    if (host->application->waiting_count)
        flow_sweep_to_wake(flow, host->application);
}

/* ---- Filling ---- */

static struct request *earlier(struct request *best, const struct list *waiting)
{
    if (list_empty(waiting))
        return best;
    struct request *first = REQUEST_OF(waiting->next, host_link);
    return best && best->room.serial < first->room.serial ? best : first;
}

static struct request *next_for(const struct flow_member *host)
{
    if (host->phase != PHASE_SERVING || !flow_has_room(host))
        return NULL;
    struct request *next = earlier(NULL, &host->waiting);
    for (size_t i = 0; i < host->offer_count; i++)
        next = earlier(next, &host->offers[i]->waiting);
    return next;
}

bool flow_has_spare_room(const struct flow_member *host)
{
    return flow_has_room(host) && (!host->application->waiting_count || !next_for(host));
}

/* Replicas may differ in the openings that have nothing to fill them, so those do not count. */
uint64_t flow_fill_windows(struct flow *flow, uint64_t most)
{
    uint64_t count = 0;
    while (count < most && flow->openings.count) {
        struct heap_entry *opening = heap_first(&flow->openings);
        struct request *request = next_for(CONTAINER_OF(opening, struct flow_member, opening));
        if (request) {
            flow_review(flow, request);
            count++;
        } else {
            heap_remove(&flow->openings, opening);
        }
    }
    return count;
}

/* ---- Loading ---- */

static int by_serial(const void *a, const void *b)
{
    const uint64_t first = (*(struct request *const *)a)->room.serial;
    const uint64_t second = (*(struct request *const *)b)->room.serial;
    return (first > second) - (first < second);
}

void flow_load_windows(struct flow *flow)
{
    struct request **waiting = must_calloc(flow->request_table.count, sizeof *waiting);
    size_t count = 0;
    LIST_EACH(link, &flow->requests)
        if (flow_waits_for_room(REQUEST_OF(link, link)))
            waiting[count++] = REQUEST_OF(link, link);
    qsort(waiting, count, sizeof *waiting, by_serial);
    for (size_t i = 0; i < count; i++)
        join_list(flow, waiting[i]);
    free(waiting);

    LIST_EACH(link, &flow->members) {
        struct flow_member *member = CONTAINER_OF(link, struct flow_member, link);
        if (member->application)
            flow_open_window(flow, member);
    }
}
