#include "runtime/machine/flow/balance.h"

#include <stdlib.h>

#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/window.h"
#include "runtime/protocol/methods.h"

/* ---- Shares. Those of departed members are garbage. ---- */

static struct share *find_share(const struct type *type, uint64_t member)
{
    return OWNER_OF(tree_find(type->shares, bytes_of(&member, sizeof member)), struct share,
                    member);
}

static uint64_t share_of(const struct type *type, const struct flow_member *host)
{
    const struct share *share = find_share(type, host->id);
    return share ? share->count : 0;
}

static uint64_t home_of(const struct actor *actor)
{
    return actor->destination ? actor->destination : actor->host ? actor->host->id : 0;
}

void flow_join_share(struct flow *flow, const struct actor *actor)
{
    const uint64_t home = home_of(actor);
    if (!home)
        return;
    struct share *share = find_share(actor->type, home);
    if (!share) {
        share = NEW_NAMED(struct share, bytes_of(&home, sizeof home), (struct bytes){0});
        tree_insert(&actor->type->shares, &share->member);
    }
    share->count++;
    struct flow_member *member = flow_find_member(flow, home);
    if (member)
        member->share_total++;
}

void flow_leave_share(struct flow *flow, const struct actor *actor)
{
    const uint64_t home = home_of(actor);
    if (!home)
        return;
    struct share *share = find_share(actor->type, home);
    if (--share->count == 0) {
        tree_remove(&actor->type->shares, tree_key(&share->member));
        free(share);
    }
    struct flow_member *member = flow_find_member(flow, home);
    if (member)
        member->share_total--;
}

void flow_set_destination(struct flow *flow, struct actor *actor, uint64_t member)
{
    flow_touch(flow, &actor->object);
    flow_leave_share(flow, actor);
    actor->destination = member;
    flow_join_share(flow, actor);
}

/* ---- Choosing ---- */

static bool balances(const struct flow *flow, const struct flow_member *host)
{
    return host->phase == PHASE_SERVING && (host->greeting.flags & FLOW_BALANCES) &&
           !migration_v1(host->greeting.version) && !migration_v1(flow->machine->version);
}

static bool may_take(const struct flow *flow, const struct flow_member *host,
                     const struct flow_member *from, const struct type *type)
{
    return balances(flow, host) &&
           !flow_lacks_methods(host->greeting.methods, from->greeting.methods,
                               tree_key(&type->name));
}

static bool has_actors_for(const struct flow *flow, const struct flow_member *host,
                           const struct flow_member *newcomer)
{
    for (size_t i = 0; i < newcomer->offer_count; i++) {
        const struct type *type = newcomer->offers[i];
        if (share_of(type, host) > share_of(type, newcomer) && may_take(flow, newcomer, host, type))
            return true;
    }
    return false;
}

void flow_ask_for_balance(struct flow *flow, const struct flow_member *newcomer)
{
    if (!newcomer->offer_count)
        return;
    LIST_EACH(link, &newcomer->application->members) {
        const struct flow_member *host = CONTAINER_OF(link, struct flow_member, sibling);
        if (host->share_total && balances(flow, host) && has_actors_for(flow, host, newcomer))
            flow_deliver(flow, host, &(struct flow_delivery){.type = FLOW_BALANCE}, NULL);
    }
}

/* The host with the fewest, if `from` is above the mean and the move would even things out. Types
 * with one actor each can be spread only by the hosts' totals, so those break a tie. */
static const struct flow_member *
choose_destination(const struct flow *flow, const struct type *type, const struct flow_member *from)
{
    const uint64_t own = share_of(type, from);
    const struct flow_member *best = from;
    uint64_t fewest = own, sum = own, hosts = 1;
    for (size_t i = 0; i < type->host_count; i++) {
        const struct flow_member *host = type->hosts[i];
        if (host == from || !may_take(flow, host, from, type))
            continue;
        const uint64_t count = share_of(type, host);
        sum += count;
        hosts++;
        if (count < fewest || (count == fewest && host->share_total < best->share_total)) {
            best = host;
            fewest = count;
        }
    }
    if (own * hosts <= sum)
        return NULL;
    return own > fewest + 1 || from->share_total > best->share_total + 1 ? best : NULL;
}

enum flow_outcome flow_apply_shed(struct flow *flow, const struct input *input)
{
    const struct flow_member *host = input->member;
    struct actor *actor = flow_find_actor(flow, host->application, &input->record.target);
    if (!actor || actor->host != host)
        return FLOW_NOT_FOUND;
    if (actor->destination || !balances(flow, host))
        return FLOW_BUSY;
    const struct flow_member *destination = choose_destination(flow, actor->type, host);
    if (!destination)
        return FLOW_NO_HOST;
    flow_set_destination(flow, actor, destination->id);
    flow_collect_actor(flow, actor);
    return FLOW_OK;
}

/* ---- Moving ---- */

/* Null, and the move is off, if that host has gone or no longer wants the type. */
static struct flow_member *confirm_destination(struct flow *flow, struct actor *actor)
{
    struct flow_member *host = flow_find_member(flow, actor->destination);
    if (host && host != actor->host && host->phase == PHASE_SERVING &&
        flow_offers(host, actor->type))
        return host;
    flow_set_destination(flow, actor, 0);
    return NULL;
}

static bool has_instance(const struct actor *actor)
{
    return flow_host_of(actor) && !actor->vacant;
}

static void arrive(struct flow *flow, struct actor *actor, struct flow_member *host)
{
    flow_place(flow, actor, host);
    flow_set_destination(flow, actor, 0);
    flow->stats.balanced++;
}

bool flow_advance_move(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    if (!request->inside || actor->inside.next != actor->inside.previous ||
        request->action == FLOW_RUN_DEACTIVATE)
        return false;
    struct flow_member *destination = actor->destination ? confirm_destination(flow, actor) : NULL;
    if (!has_instance(actor)) {
        if (destination)
            arrive(flow, actor, destination);
        return false;
    }
    if (actor->host->vacating) /* Unless there is nowhere else to run what the drain waits for. */
        return flow_is_offered(request->type) || !flow_holds_up_a_drain(request);
    return destination && actor->host->phase == PHASE_SERVING && flow_has_room(actor->host);
}

/* The new host must know of the actor, since hosts end the placements that have fallen idle. */
static void adopt(struct flow *flow, struct actor *actor, struct flow_member *host)
{
    arrive(flow, actor, host);
    actor->vacant = false;
    actor->version = actor->pipeline.window = 0;
    struct flow_delivery delivery = {FLOW_ADOPT, .target = flow_target_of(actor->type, actor)};
    flow_deliver(flow, host, &delivery, NULL);
}

bool flow_move_idle_actor(struct flow *flow, struct actor *actor)
{
    struct flow_member *destination = confirm_destination(flow, actor);
    if (!destination)
        return false;
    if (!has_instance(actor)) {
        adopt(flow, actor, destination);
        return false;
    }
    if (actor->host->phase != PHASE_SERVING || flow_is_purging(actor->type->application)) {
        flow_set_destination(flow, actor, 0);
        return false;
    }
    flow_issue_deactivation(flow, actor);
    return true;
}

void flow_stay_unless_vacant(struct flow *flow, struct actor *actor)
{
    if (actor->destination && has_instance(actor))
        flow_set_destination(flow, actor, 0);
}
