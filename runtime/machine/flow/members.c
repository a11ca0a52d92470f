/* Members: their joining, their credits, their draining, and the roster of an outside store. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/window.h"

struct flow_member *flow_find_member(const struct flow *flow, uint64_t id)
{
    return OWNER_OF(table_find(&flow->member_table, hash_number(id)), struct flow_member, entry);
}

struct bytes flow_member_application(const struct flow *flow, uint64_t member)
{
    const struct flow_member *found = flow_find_member(flow, member);
    return found ? found->greeting.application : (struct bytes){0};
}

static void notify(struct flow *flow, const struct flow_member *member,
                   enum flow_delivery_type type)
{
    flow_deliver(flow, member, &(struct flow_delivery){.type = type}, NULL);
}

/* ---- Joining and departing ---- */

static int check_store(const struct flow *flow, const struct flow_greeting *greeting,
                       struct error *refusal)
{
    if (!greeting->application.size || greeting->store == FLOW_STORE_ANY)
        return 0;
    const struct application *application = flow_find_application(flow, greeting->application);
    const enum flow_store recorded = application ? application->store : FLOW_STORE_ANY;
    if (recorded == FLOW_STORE_ANY && flow->store_count >= flow->limits.stores)
        return fail(refusal, -ENOSPC,
                    "the cluster has its limit of %ju applications; remove some with `keel purge`",
                    (uintmax_t)flow->limits.stores);
    if (recorded == FLOW_STORE_ANY || recorded == greeting->store)
        return 0;
    const bool redis = recorded == FLOW_STORE_REDIS;
    return fail(refusal, -EINVAL,
                "application \"%.*s\" keeps its state in %s, but this member would keep it in %s; "
                "%s, or start afresh with `keel purge`",
                (int)min_u64(greeting->application.size, 128), greeting->application.data,
                redis ? "Redis" : "the log", redis ? "the log" : "Redis",
                redis ? "set REDIS_HOST and unset KEEL_STORE" : "set KEEL_STORE=log");
}

/* X8. A commit can hold only state that is in the log. */
static int choose_log(const struct flow *flow, struct flow_greeting *greeting,
                      struct error *refusal)
{
    const struct application *application = flow_find_application(flow, greeting->application);
    if (greeting->store == FLOW_STORE_REDIS ||
        (application && application->store == FLOW_STORE_REDIS))
        return fail(
            refusal, -EINVAL,
            "atomic methods need the log as their store, but application \"%.*s\" keeps its "
            "state in Redis; make the methods classic, or use an application whose store "
            "is the log",
            (int)min_u64(greeting->application.size, 128), greeting->application.data);
    greeting->store = FLOW_STORE_LOG;
    return 0;
}

static int check_offers(const struct flow *flow, const struct flow_greeting *greeting,
                        struct error *refusal)
{
    if (flow_has_room_for_offers(flow, NULL, greeting->application, greeting->offers))
        return 0;
    return fail(refusal, -ENOBUFS,
                "the cluster's memory budget has no room for this host's types; host fewer, stop "
                "other hosts, or give the nodes a larger --memory");
}

int flow_add_member(struct flow *flow, uint64_t id, struct bytes greeting, struct error *refusal)
{
    struct flow_member *member = NEW(struct flow_member);
    put_bytes(&member->greeting_bytes, greeting);
    int status =
        flow_take_greeting(buffer_bytes(&member->greeting_bytes), &member->greeting, refusal);
    /* Release 1 logged such a join before it refused it, so its logs may hold some. */
    if (status == 0)
        status = version_check_client(member->greeting.version, flow->machine->version, refusal);
    if (status == 0 && (member->greeting.flags & FLOW_ATOMIC) && !flow->loading &&
        !migration_v1(flow->machine->version))
        status = choose_log(flow, &member->greeting, refusal);
    if (status == 0)
        status = check_store(flow, &member->greeting, refusal);
    if (status == 0 && !flow->loading)
        status = check_offers(flow, &member->greeting, refusal);
    if (status) {
        flow_free_member(member);
        return status;
    }

    member->id = member->offer_serial = id;
    list_init(&member->actors);
    list_init(&member->running);
    list_init(&member->sent);
    list_init(&member->waiting);
    table_insert(&flow->member_table, &member->entry, hash_number(id));
    list_append(&flow->members, &member->link);
    if (!member->greeting.application.size)
        return 0;
    member->application = flow_get_application(flow, member->greeting.application);
    list_append(&member->application->members, &member->sibling);
    if (member->greeting.store != FLOW_STORE_ANY)
        flow_set_store(flow, member->application, member->greeting.store);
    flow_add_offers(flow, member, member->greeting.offers);
    return 0;
}

struct flow_greeting flow_describe_member(const struct flow_member *member, struct buffer *offers)
{
    offers->size = 0;
    for (size_t i = 0; i < member->offer_count; i++)
        flow_put_offer(offers, member->offers[i]->kind, tree_key(&member->offers[i]->name));
    struct flow_greeting greeting = member->greeting;
    greeting.offers = buffer_bytes(offers);
    return greeting;
}

void flow_send_roster(struct flow *flow, struct flow_member *member)
{
    member->roster_stale = false;
    if (!member->application || member->greeting.store != FLOW_STORE_REDIS)
        return;
    struct buffer ids = {0};
    LIST_EACH(link, &member->application->members)
        put_varint(&ids, CONTAINER_OF(link, struct flow_member, sibling)->id);
    struct flow_delivery roster = {
        .type = FLOW_ROSTER,
        .epoch = flow->epoch,
        .members = buffer_bytes(&ids),
    };
    flow_deliver(flow, member, &roster, NULL);
    buffer_free(&ids);
}

/* One survivor raises the fence at once. The others hear before they next run anything, which
 * keeps a mass departure from sending every list to every member. */
static void outdate_rosters(struct flow *flow, struct application *application)
{
    bool sent = false;
    LIST_EACH(link, &application->members) {
        struct flow_member *member = CONTAINER_OF(link, struct flow_member, sibling);
        if (member->greeting.store != FLOW_STORE_REDIS)
            continue;
        member->roster_stale = true;
        if (!sent)
            flow_send_roster(flow, member);
        sent = true;
    }
}

enum flow_policy flow_policy_of(const struct application *application)
{
    enum flow_policy policy = FLOW_POLICY_AWAIT;
    LIST_EACH(link, &application->members) {
        const struct flow_member *member = CONTAINER_OF(link, struct flow_member, sibling);
        if (member->greeting.policy != FLOW_POLICY_ANY)
            policy = member->greeting.policy;
    }
    return policy;
}

void flow_remove_member(struct flow *flow, struct flow_member *member)
{
    member->phase = PHASE_DEPARTED;
    table_remove(&flow->member_table, &member->entry);
    list_remove(&member->link);
    list_append(&flow->departed, &member->link);

    struct application *application = member->application;
    if (!application)
        return;
    flow_remove_memory(flow, application, member->idle_memory);
    flow_reconcile(flow, member, flow_policy_of(application));
    flow_close_window(flow, member);
    flow_withdraw_offers(flow, member);
    list_remove(&member->sibling);
    member->application = NULL;
    outdate_rosters(flow, application);
    flow_collect_application(flow, application);
}

void flow_free_member(struct flow_member *member)
{
    buffer_free(&member->greeting_bytes);
    free(member->offers);
    free(member);
}

/* ---- Credits ---- */

void flow_charge(struct flow *flow, struct request *request, struct flow_member *sender)
{
    request->sender = sender;
    list_append(&sender->sent, &request->sent);
    if (++sender->sent_count >= flow->limits.member_credits && !sender->throttled) {
        sender->throttled = true;
        notify(flow, sender, FLOW_THROTTLE);
    }
}

void flow_refund(struct flow *flow, struct request *request)
{
    struct flow_member *sender = request->sender;
    if (!sender)
        return;
    request->sender = NULL;
    list_remove(&request->sent);
    sender->sent_count--;
    if (sender->throttled && sender->phase != PHASE_DEPARTED &&
        sender->sent_count <= flow->limits.member_credits / 4 * 3) {
        sender->throttled = false;
        notify(flow, sender, FLOW_UNTHROTTLE);
    }
}

/* ---- Draining ---- */

enum flow_outcome flow_apply_drain(struct flow *flow, const struct input *input)
{
    /* The host had not seen this work when it found itself empty, and will have new instances. */
    if (input->member->vacating && input->member->running_count)
        return FLOW_BUSY;
    if (input->member->phase == PHASE_SERVING)
        input->member->phase = PHASE_DRAINING;
    input->member->vacating = input->member->phase == PHASE_DRAINING &&
                              (input->record.flags & FLOW_VACATING) &&
                              !migration_v1(flow->machine->version);
    flow_close_window(flow, input->member);
    flow->host_changes++;
    return FLOW_OK;
}

void flow_check_drained(struct flow *flow, struct flow_member *member)
{
    if (member->phase != PHASE_DRAINING || member->running_count || member->vacating)
        return;
    member->phase = PHASE_DRAINED;
    notify(flow, member, FLOW_DRAINED);
}
