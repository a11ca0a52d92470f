/* Which member runs a request, and what it does while there is none. */
#include "runtime/flow/model.h"

enum { SWEEP_ACTORS = 512 };

bool flow_is_offered(const struct type *type)
{
    for (size_t i = 0; i < type->host_count; i++)
        if (type->hosts[i]->phase == PHASE_SERVING)
            return true;
    return false;
}

static struct member *next_host(struct type *type, enum phase phase)
{
    for (size_t skipped = 0; skipped < type->host_count; skipped++) {
        struct member *host = type->hosts[(type->turn + skipped) % type->host_count];
        if (host->phase == phase) {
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

void flow_place(struct flow *flow, struct actor *actor, struct member *host)
{
    CHECK(actor->running == 0);
    flow_touch(flow, &actor->object);
    if (actor->host)
        actor->host->actor_count--;
    list_remove(&actor->placement);
    actor->host = host;
    actor->vacant = true;
    if (!host)
        return;
    list_append(&host->actors, &actor->placement);
    host->actor_count++;
}

struct member *flow_choose_host(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    struct member *current = actor ? flow_host_of(actor) : NULL;
    /* An actor moves off a draining host only while nothing runs in it. */
    if (current && (current->phase == PHASE_SERVING || actor->running ||
                    request->action == FLOW_RUN_DEACTIVATE))
        return current;

    struct member *host = next_host(request->type, PHASE_SERVING);
    if (!host && flow_holds_up_a_drain(request)) {
        if (current && current->phase == PHASE_DRAINING)
            return current;
        host = next_host(request->type, PHASE_DRAINING);
    }
    if (host && actor) {
        flow_place(flow, actor, host);
        flow->stats.placements++;
    }
    return host;
}

void flow_park(struct flow *flow, struct request *request)
{
    list_append(&request->type->parked, &request->post);
    flow->stats.parked++;
}

void flow_unpark(struct flow *flow, struct request *request)
{
    if (!flow_is_parked(request))
        return;
    flow_touch(flow, &request->object);
    list_remove(&request->post);
    flow->stats.parked--;
}

void flow_wake_parked(struct flow *flow, struct type *type)
{
    LIST_EACH(link, &type->parked) {
        struct request *request = REQUEST_OF(link, post);
        flow_unpark(flow, request);
        request->retry_at = flow->now.steady + flow_stagger(request);
        flow_review_at(flow, request, flow->now.steady);
    }
}

void flow_sweep_departed(struct flow *flow)
{
    for (size_t budget = SWEEP_ACTORS; budget > 0 && !list_empty(&flow->departed); budget--) {
        struct member *member = CONTAINER_OF(flow->departed.next, struct member, link);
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
