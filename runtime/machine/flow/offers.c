/* What each member offers to run. An actor stays on a host that withdraws its type until a request
 * needs it (placement.c), so a withdrawal costs the same however many actors there are. */
#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/window.h"

/* Where the member is, or belongs, among the type's hosts. */
static size_t place_among_hosts(const struct type *type, const struct flow_member *member)
{
    size_t at = type->host_count;
    while (at > 0 && type->hosts[at - 1]->id >= member->id)
        at--;
    return at;
}

bool flow_offers(const struct flow_member *member, const struct type *type)
{
    const size_t at = place_among_hosts(type, member);
    return at < type->host_count && type->hosts[at] == member;
}

bool flow_has_host(const struct flow *flow, struct bytes application,
                   const struct flow_target *target)
{
    const struct application *found = flow_find_application(flow, application);
    const struct type *type = found ? flow_find_type(found, target) : NULL;
    return type && flow_is_offered(type) && !flow_is_purging(found);
}

uint64_t flow_host_changes(const struct flow *flow)
{
    return flow->host_changes;
}

/* ---- Editions. The epoch and the serial only rise, so their sum does whenever either has. ---- */

void flow_init_offer_serial(const struct flow *flow, struct flow_member *member)
{
    if (!migration_v1(flow->machine->version))
        member->offer_serial = flow->epoch + flow->last_serial;
}

static void next_offer_serial(struct flow *flow, struct flow_member *member)
{
    member->offer_serial = flow->epoch + ++flow->last_serial;
}

enum flow_outcome flow_apply_restarted(struct flow *flow, const struct input *input)
{
    struct flow_member *member = input->member;
    next_offer_serial(flow, member);
    for (size_t i = 0; i < member->offer_count; i++)
        flow_wake_parked(flow, member->offers[i]);
    return FLOW_OK;
}

/* ---- Memory ---- */

/* What the type's last offer takes, or any other. */
static uint64_t cost_of_offer(const struct type *type)
{
    return COST_OFFER + (type->host_count == 1 ? flow_cost_of_type(type) : 0);
}

static void count_offer(struct flow *flow, struct type *type)
{
    flow_add_memory(flow, type->application, COST_OFFER);
    type->application->offer_memory += cost_of_offer(type);
    flow->offer_memory += cost_of_offer(type);
}

static void discount_offer(struct flow *flow, struct type *type)
{
    flow_remove_memory(flow, type->application, COST_OFFER);
    type->application->offer_memory -= cost_of_offer(type);
    flow->offer_memory -= cost_of_offer(type);
}

/* It takes hosts to finish work, so offers may have a part of the budget however full it is. */
bool flow_has_room_for_offers(const struct flow *flow, const struct flow_member *member,
                              struct bytes name, struct bytes list)
{
    enum { OFFERS_PART = 8 };
    const struct application *application = flow_find_application(flow, name);
    uint64_t growth = 0;
    struct reader offers = reader_of(list);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);) {
        const struct type *type = application ? flow_find_type(application, &offer) : NULL;
        if (type && type->request_count && !type->host_count)
            continue; /* It is counted already, and its work waits for this. */
        if (!type || !type->host_count)
            growth += COST_OFFER + COST_TYPE + offer.type.size + name.size;
        else if (!member || !flow_offers(member, type))
            growth += COST_OFFER;
    }
    const struct budget whole = flow->machine->memory;
    const struct budget part = {whole.limit / OFFERS_PART, flow->offer_memory};
    return budget_admits(part, application ? application->offer_memory : 0, growth,
                         BUDGET_NEW_WORK) ||
           budget_admits(whole, flow_memory_of(flow, name), growth, BUDGET_NEW_WORK);
}

/* ---- Offering ---- */

static void add_offer(struct flow *flow, struct flow_member *member, struct type *type)
{
    if (flow_offers(member, type))
        return;
    const size_t at = place_among_hosts(type, member);
    type->hosts =
        must_grow(type->hosts, &type->host_capacity, type->host_count + 1, sizeof *type->hosts);
    memmove(type->hosts + at + 1, type->hosts + at,
            (type->host_count++ - at) * sizeof *type->hosts);
    type->hosts[at] = member;
    count_offer(flow, type);
    flow->host_changes++;
    member->offers = must_grow(member->offers, &member->offer_capacity, member->offer_count + 1,
                               sizeof *member->offers);
    member->offers[member->offer_count++] = type;
    flow_wake_parked(flow, type);
    flow_open_window(flow, member);
}

void flow_add_offers(struct flow *flow, struct flow_member *member, struct bytes list)
{
    struct reader offers = reader_of(list);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);)
        add_offer(flow, member, flow_get_type(flow, member->application, &offer));
}

/* Null unless the member offers it. */
static struct type *find_offer(const struct flow_member *member, const struct flow_target *offer)
{
    struct type *type = flow_find_type(member->application, offer);
    return type && flow_offers(member, type) ? type : NULL;
}

enum flow_outcome flow_apply_offer(struct flow *flow, const struct input *input)
{
    struct flow_member *member = input->member;
    const bool v1 = migration_v1(flow->machine->version);
    size_t added = 0;
    struct reader offers = reader_of(input->record.message.body);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);)
        added += v1 || !find_offer(member, &offer);
    if (member->offer_count + added > FLOW_OFFERS_MAX)
        return FLOW_OVERLOADED;
    if (!flow_has_room_for_offers(flow, member, member->greeting.application,
                                  input->record.message.body))
        return FLOW_NO_MEMORY;
    if (added && !v1)
        next_offer_serial(flow, member);
    flow_add_offers(flow, member, input->record.message.body);
    if (added)
        flow_ask_for_balance(flow, member);
    return FLOW_OK;
}

/* ---- Withdrawing ---- */

void flow_withdraw_offer(struct flow *flow, struct flow_member *member, struct type *type)
{
    if (!flow_offers(member, type))
        return;
    size_t at = member->offer_count - 1;
    while (member->offers[at] != type)
        at--;
    memmove(member->offers + at, member->offers + at + 1,
            (--member->offer_count - at) * sizeof *member->offers);
    member->has_withdrawn = true;
    if (member->phase != PHASE_DEPARTED)
        flow_close_window(flow, member);
    flow->host_changes++;

    discount_offer(flow, type);
    at = place_among_hosts(type, member);
    memmove(type->hosts + at, type->hosts + at + 1,
            (--type->host_count - at) * sizeof *type->hosts);
    if (!type->host_count)
        type->turn = 0; /* As if it had been freed, which garbage may prevent. */
    flow_collect_type(flow, type);
}

void flow_withdraw_offers(struct flow *flow, struct flow_member *member)
{
    while (member->offer_count)
        flow_withdraw_offer(flow, member, member->offers[member->offer_count - 1]);
}

enum flow_outcome flow_apply_withdraw(struct flow *flow, const struct input *input)
{
    if (input->record.flags & FLOW_ALL)
        flow_withdraw_offers(flow, input->member);
    struct reader offers = reader_of(input->record.message.body);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);) {
        struct type *type = find_offer(input->member, &offer);
        if (type)
            flow_withdraw_offer(flow, input->member, type);
    }
    return FLOW_OK;
}
