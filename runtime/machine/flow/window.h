/* A host's window: how many invocations, and how many bytes of their arguments, it takes at once.
 * A request that finds no room keeps its lock and waits in the flow, in the order of coming. It
 * waits at its host if it has one, and else at its type, for whichever host has room first.
 *
 * What a running method may be waiting for never waits for room, or a full window could deadlock.
 */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_WINDOW_H
#define KEEL_RUNTIME_MACHINE_FLOW_WINDOW_H

#include "runtime/machine/flow/internal.h"

/* The last invocation may overshoot the bytes, so that one of any size can run. */
static inline bool flow_has_room(const struct flow_member *host)
{
    const struct flow_window *window = &host->greeting.window;
    return (!window->requests || host->taken.requests < window->requests) &&
           (!window->bytes || host->taken.bytes < window->bytes);
}

/* Whether it has room that no request is waiting for. */
bool flow_has_spare_room(const struct flow_member *host);

/* The request is delivered to the host: to run, or ahead of its turn. */
static inline void flow_take_room(struct flow_member *host, const struct request *request)
{
    host->taken.requests++;
    host->taken.bytes += request->payload.excerpt.size;
}

void flow_give_room(struct flow *flow, struct flow_member *host, const struct request *request);

/* A call with no parent, which one of its sender's methods may have made all the same. */
static inline bool flow_may_be_nested(const struct request *request)
{
    return request->call && (request->sender->greeting.flags & FLOW_UNTRACKED_CALLS) &&
           request->sender->running_count && !migration_v1(request->sender->greeting.version);
}

/* For a request that could be dispatched. Returns false if it need not wait. */
bool flow_wait_for_room(struct flow *flow, struct request *request);
void flow_stop_waiting_for_room(struct flow *flow, struct request *request);

/* Whether it waits for room that its host, or its type's hosts, will no longer give it. */
bool flow_is_stranded(const struct flow *flow, const struct request *request);

/* The host may have gained room, or a type whose requests wait for some. */
void flow_open_window(struct flow *flow, struct flow_member *host);

/* The host drains, departs or withdraws an offer. */
void flow_close_window(struct flow *flow, struct flow_member *host);

/* Reviews up to `most` of the requests for which there is room, and returns how many. */
uint64_t flow_fill_windows(struct flow *flow, uint64_t most);

/* Rebuilds the lists from the requests' own fields, after a snapshot is loaded. */
void flow_load_windows(struct flow *flow);

#endif
