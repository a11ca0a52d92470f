/* Rebuilds the flow from a snapshot. runtime/machine/flow/snapshot.h has the layout. Items name one
 * another by id and come in any order, so the lists are put together at the end. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/cancellations.h"
#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/pipeline.h"
#include "runtime/machine/flow/snapshot.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/values.h"
#include "runtime/machine/flow/window.h"

/* An object, and the request that it refers to. */
struct reference {
    struct object *object;
    uint64_t request;
};

struct loading {
    uint32_t version; /* Of the snapshot. */
    struct reference *references;
    size_t count, capacity;
};

void flow_free_loading(struct flow *flow)
{
    if (flow->loading)
        free(flow->loading->references);
    free(flow->loading);
    flow->loading = NULL;
}

static void refer(struct flow *flow, struct object *object, uint64_t request)
{
    struct loading *loading = flow->loading;
    if (!request)
        return;
    loading->references = must_grow(loading->references, &loading->capacity, loading->count + 1,
                                    sizeof *loading->references);
    loading->references[loading->count++] = (struct reference){object, request};
}

/* ---- Items. Each returns false if it contradicts the others. ---- */

struct address {
    struct bytes application;
    struct flow_target target;
};

static struct address take_address(struct reader *in)
{
    struct address address = {.application = take_blob(in)};
    address.target = flow_take_target(in);
    return address;
}

static struct type *type_at(struct flow *flow, const struct address *address)
{
    return flow_get_type(flow, flow_get_application(flow, address->application), &address->target);
}

/* Null for a service. */
static struct actor *actor_at(struct flow *flow, const struct address *address)
{
    if (address->target.kind != FLOW_ACTOR)
        return NULL;
    return flow_get_actor(flow, type_at(flow, address), address->target.id);
}

static struct payload take_payload(struct reader *in)
{
    struct payload payload = {.excerpt.position = take_varint(in)};
    payload.excerpt.offset = (uint32_t)flow_take_at_most(in, UINT32_MAX);
    payload.excerpt.size = (uint32_t)flow_take_at_most(in, UINT32_MAX);
    payload.attributes_bytes = (uint32_t)flow_take_at_most(in, payload.excerpt.size);
    return payload;
}

/* Null for 0. Any other id must be a member's. */
static struct flow_member *take_member(const struct flow *flow, struct reader *in)
{
    const uint64_t id = take_varint(in);
    struct flow_member *member = flow_find_member(flow, id);
    if (id && !member)
        reader_fail(in);
    return member;
}

static int load_head(struct flow *flow, struct reader *in, struct error *error)
{
    const uint64_t version = take_varint(in);
    if (version > FLOW_SNAPSHOT_VERSION)
        return fail(error, -ENOTSUP,
                    "the checkpoint has version %ju of the flow's snapshot, and this program reads "
                    "only up to %d; upgrade it",
                    (uintmax_t)version, FLOW_SNAPSHOT_VERSION);
    flow->now.wall = take_varint(in);
    flow->now.steady = take_varint(in);
    flow->epoch = take_varint(in);
    flow->last_request = take_varint(in);
    flow->last_serial = take_varint(in);
    flow->loading = NEW(struct loading);
    flow->loading->version = (uint32_t)version;
    if (!migration_v1(flow->loading->version)) {
        flow->token_lead = take_varint(in);
        flow->failures.last_number = take_varint(in);
    }
    return 0;
}

static bool load_member(struct flow *flow, struct reader *in)
{
    const uint64_t id = take_varint(in);
    if (!id || flow_find_member(flow, id) || flow_add_member(flow, id, take_blob(in), NULL))
        return false;
    struct flow_member *member = flow_find_member(flow, id);
    member->phase = flow_take_at_most(in, PHASE_DRAINED);
    member->throttled = take_varint(in);
    member->roster_stale = take_varint(in);
    if (!migration_v1(flow->loading->version)) {
        member->has_withdrawn = take_varint(in);
        member->offer_serial = take_varint(in);
        member->vacating = in->rest.size && take_varint(in);
    }
    return true;
}

static bool load_type(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    struct type *type = type_at(flow, &address);
    type->turn = take_varint(in);
    return type->host_count > 0;
}

static bool load_application(struct flow *flow, struct reader *in)
{
    struct application *application = flow_get_application(flow, take_blob(in));
    flow_set_store(flow, application, flow_take_at_most(in, FLOW_STORE_REDIS));
    if (application->store == FLOW_STORE_REDIS && !migration_v1(flow->loading->version))
        flow_load_evidence(in, &application->evidence);
    return true;
}

static bool load_actor(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    struct flow_member *host = flow_find_member(flow, take_varint(in));
    const bool vacant = take_varint(in);
    const uint64_t version = in->rest.size ? take_varint(in) : 0;
    const uint64_t window = in->rest.size ? flow_take_at_most(in, FLOW_AHEAD_MAX) : 0;
    const uint64_t destination = in->rest.size ? flow_take_at_most(in, flow->epoch) : 0;
    if (!host && !destination)
        return true; /* The placement was garbage. */
    struct actor *actor = actor_at(flow, &address);
    if (!actor || (actor->host && actor->host != host))
        return false;
    flow_set_destination(flow, actor, destination);
    if (host && !actor->host)
        flow_place(flow, actor, host);
    actor->vacant = vacant;
    actor->version = version;
    actor->pipeline.window = (uint16_t)window;
    return true;
}

/* Null if it is malformed. */
static struct tree *take_entry(struct flow *flow, const struct actor *actor, struct flow_pair pair)
{
    struct reader in = reader_of(pair.value);
    const uint8_t stored = migration_v1(flow->loading->version) ? 0 : take_u8(&in);
    if (!stored)
        return in.failed ? NULL : flow_new_inline_entry(flow, pair.key, in.rest);
    struct place place;
    if (stored != 1 || !flow_take_place(in.rest, &place))
        return NULL;
    const struct tally *tally = flow_find_tally(flow, place.excerpt.position);
    if (tally && place.excerpt.size > UINT32_MAX - tally->live_bytes)
        return NULL;
    return flow_new_stored_entry(flow, actor, pair.key, place);
}

static bool load_state(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    struct actor *actor = actor_at(flow, &address);
    if (!actor)
        return false;
    for (struct flow_pair pair; flow_take_pair(in, &pair);) {
        struct tree *entry = take_entry(flow, actor, pair);
        if (!entry || !flow_load_entry(flow, actor, entry))
            return false;
    }
    return true;
}

static bool load_sender(struct flow *flow, struct reader *in, struct request *request, bool repeat)
{
    request->sender = take_member(flow, in);
    if (request->sender) {
        list_append(&request->sender->sent, &request->sent);
        request->sender->sent_count++;
    }
    request->call = take_varint(in);
    const struct bytes key = take_blob(in);
    request->tag = take_varint(in);
    if (request->call && !request->sender)
        return false;
    if (!key.size)
        return !repeat;
    request->key = flow_get_key(flow, request->type->application, key);
    if (repeat)
        return true;
    if (request->key->request)
        return false;
    request->key->request = request;
    return true;
}

static bool load_progress(struct flow *flow, struct reader *in, struct request *request,
                          bool parked)
{
    struct flow_member *host = take_member(flow, in);
    request->dispatches = take_varint(in);
    request->attempts = take_varint(in);
    request->retry_at = take_varint(in);
    request->deadline = take_varint(in) - 1;
    request->host_deadline = take_varint(in) - 1;
    request->abort_reason = flow_take_at_most(in, FLOW_NO_SPACE);
    flow_review_at(flow, request, take_varint(in) - 1);
    uint64_t token = 0;
    if (!migration_v1(flow->loading->version)) {
        request->declines = flow_take_at_most(in, request->dispatches);
        request->tried.oldest = take_varint(in);
        request->tried.newest = take_varint(in);
        token = take_varint(in);
    }
    if (parked)
        flow_park(flow, request);
    if (!host)
        return true;

    struct actor *actor = request->actor;
    if (parked || flow_is_queued(request) || (actor && actor->host && actor->host != host))
        return false;
    if (actor && !actor->host)
        flow_place(flow, actor, host);
    if (actor)
        actor->token = token;
    flow_start_running(flow, request, host);
    return true;
}

static struct step_name take_step_name(struct reader *in)
{
    const uint64_t request = take_varint(in);
    return (struct step_name){request, take_varint(in)};
}

static void load_atomic(struct flow *flow, struct reader *in, struct request *request,
                        uint64_t flags)
{
    request->ahead = flow_is_queued(request) && (flags & SAVED_AHEAD);
    if (flags & SAVED_FAILURES)
        request->failures = take_varint(in);
    if (flags & SAVED_REMEMBERED)
        request->memo = flow_new_memo(flow, request, take_blob(in));
    if (flags & SAVED_INHERITED)
        request->inherited = take_step_name(in);
    request->from_atomic = flags & SAVED_FROM_ATOMIC;
}

static bool load_room_wait(struct reader *in, struct request *request)
{
    if (list_linked(&request->host_link))
        return false;
    request->room.serial = take_varint(in);
    request->room.host = take_varint(in);
    return flow_waits_for_room(request);
}

static void load_flags(struct request *request, uint64_t flags)
{
    request->needed = flags & SAVED_NEEDED;
    request->preempted = flags & SAVED_PREEMPTED;
    request->detached = flags & SAVED_DETACHED;
    request->promised = flags & SAVED_PROMISED;
    request->waits_for_host = flags & SAVED_WAITS_FOR_HOST;
    request->turned_away = flags & SAVED_TURNED_AWAY;
    request->abandoned = flags & SAVED_ABANDONED;
}

static bool load_request(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    const uint64_t id = flow_take_at_most(in, flow->last_request);
    const uint64_t flags = take_varint(in);
    if (!id || flow_find_request(flow, id))
        return false;
    struct request *request = flow_allocate_request(flow, id, type_at(flow, &address));
    request->actor = flags & SAVED_REPEAT ? NULL : actor_at(flow, &address);
    request->inside = request->actor && (flags & SAVED_INSIDE);
    request->guest = request->inside && (flags & SAVED_GUEST);
    load_flags(request, flags);
    request->created = take_varint(in);
    request->action = flow_take_at_most(in, request->actor ? FLOW_RUN_DELETE : FLOW_RUN_METHOD);
    request->origin = flow_take_at_most(in, FLOW_FROM_EVENT);
    request->type->firing_count += request->origin == FLOW_FROM_REMINDER;
    request->payload = take_payload(in);
    const struct bytes method = take_blob(in);
    flow_set_method(flow, request, method, take_blob(in));
    if (!load_sender(flow, in, request, flags & SAVED_REPEAT))
        return false;
    refer(flow, &request->object, flow_take_at_most(in, id - 1));
    request->depth = (uint32_t)flow_take_at_most(in, FLOW_DEPTH_MAX);
    request->arrival = take_varint(in);
    const uint64_t hold = take_varint(in);
    if (request->inside)
        request->actor->hold = hold;
    const bool sound = load_progress(flow, in, request, flags & SAVED_PARKED);
    request->type->ready_firings += flow_is_ready_firing(request);
    load_atomic(flow, in, request, flags);
    return sound && (!(flags & SAVED_WAITS_FOR_ROOM) || load_room_wait(in, request));
}

static bool load_memo_of_failure(struct flow *flow, struct reader *in)
{
    const struct bytes application = take_blob(in);
    struct failure *failure = flow_find_failure(flow, application, take_varint(in));
    const struct bytes name = take_blob(in);
    if (!failure || tree_find(failure->memos, name))
        return false;
    struct memo *memo = NEW_NAMED(struct memo, name, (struct bytes){0});
    memo->outcome = flow_take_at_most(in, UINT8_MAX);
    memo->result = take_payload(in);
    flow_add_failure_memo(flow, failure, memo);
    return true;
}

static bool load_memo(struct flow *flow, struct reader *in)
{
    const uint64_t id = take_varint(in);
    if (!id)
        return load_memo_of_failure(flow, in);
    struct request *request = flow_find_request(flow, id);
    if (!request)
        return false;
    struct memo *memo = flow_new_memo(flow, request, take_blob(in));
    memo->outcome = flow_take_at_most(in, UINT8_MAX);
    memo->result = take_payload(in);
    const bool remains = in->rest.size && take_varint(in);
    return flow_add_memo(flow, request, remains ? &request->remains : &request->memos, memo);
}

static bool load_cancellation(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    struct actor *actor = actor_at(flow, &address);
    if (!actor || flow->stats.reminders)
        return false;
    flow_add_cancellation(flow, actor, flow_take_at_most(in, flow->last_serial));
    return true;
}

static bool load_reminder(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    struct actor *actor = actor_at(flow, &address);
    const struct bytes id = take_blob(in);
    const struct bytes method = take_blob(in);
    const uint64_t serial = flow_take_at_most(in, flow->last_serial);
    if (!actor || tree_find(*flow_tree_of_reminder(flow, actor, serial), id))
        return false;
    struct reminder *reminder = flow_add_reminder(flow, actor, id, method, serial);
    reminder->payload = take_payload(in);
    reminder->due.wall = take_varint(in);
    reminder->due.steady = take_varint(in);
    reminder->period = take_varint(in);
    reminder->firings = take_varint(in);
    const uint64_t firing = take_varint(in);
    refer(flow, &reminder->object, firing);
    if (in->rest.size && take_varint(in))
        flow_hold_reminder(flow, reminder);
    else if (!firing)
        flow_arm_reminder(flow, reminder);
    return true;
}

static bool load_key(struct flow *flow, struct reader *in)
{
    struct application *application = flow_get_application(flow, take_blob(in));
    const struct bytes name = take_blob(in);
    if (flow_find_key(application, name))
        return false;
    struct key *key = flow_get_key(flow, application, name);
    key->outcome = flow_take_at_most(in, FLOW_NO_SPACE);
    key->result = take_payload(in);
    const uint64_t expiry = take_varint(in);
    heap_set(&flow->key_timers, &key->expiry, expiry, take_varint(in));
    return true;
}

static bool load_failure(struct flow *flow, struct reader *in)
{
    const struct address address = take_address(in);
    const bool actor = address.target.kind == FLOW_ACTOR;
    struct failed_step step = {.target = address.target};
    step.number = flow_take_at_most(in, flow->failures.last_number);
    step.request = take_varint(in);
    step.method = take_blob(in);
    step.note = take_blob(in);
    step.action = flow_take_at_most(in, actor ? FLOW_RUN_DELETE : FLOW_RUN_METHOD);
    step.origin = flow_take_at_most(in, FLOW_FROM_EVENT);
    step.outcome = flow_take_at_most(in, UINT8_MAX);
    step.tail_step = take_varint(in);
    step.attempts = take_varint(in);
    step.time.wall = take_varint(in);
    step.time.steady = flow_take_at_most(in, flow->now.steady);
    step.arguments = take_payload(in);
    step.error = take_payload(in);
    if (in->rest.size)
        step.name = take_step_name(in);
    return flow_add_failure(flow, address.application, &step);
}

int flow_load(struct flow *flow, uint32_t section, struct bytes item, struct error *error)
{
    static bool (*const loaders[])(struct flow *, struct reader *) = {
        [SECTION_APPLICATION] = load_application,
        [SECTION_MEMBER] = load_member,
        [SECTION_TYPE] = load_type,
        [SECTION_ACTOR] = load_actor,
        [SECTION_STATE] = load_state,
        [SECTION_REQUEST] = load_request,
        [SECTION_REMINDER] = load_reminder,
        [SECTION_KEY] = load_key,
        [SECTION_FAILURE] = load_failure,
        [SECTION_SWEEP] = flow_load_sweep,
        [SECTION_CANCELLATION] = load_cancellation,
        [SECTION_MEMO] = load_memo,
    };
    struct reader in = reader_of(item);
    if (section == SECTION_HEAD && !flow->loading) {
        const int status = load_head(flow, &in, error);
        if (status)
            return status;
    } else if (section < SECTION_HEAD || section >= COUNT_OF(loaders)) {
        return fail(error, -ENOTSUP,
                    "the checkpoint has a section (%u) that this program does not know; upgrade it",
                    (unsigned)section);
    } else if (section == SECTION_HEAD || !flow->loading || !loaders[section](flow, &in)) {
        reader_fail(&in);
    }
    if (in.failed)
        return fail(error, -EBADMSG, "an item of the checkpoint's section %u is malformed",
                    (unsigned)section);
    return 0;
}

/* ---- The end ---- */

static bool resolve(struct flow *flow, const struct reference *reference)
{
    struct request *request = flow_find_request(flow, reference->request);
    if (!request)
        return false;
    if (reference->object->kind == OBJECT_REQUEST) {
        REQUEST_OF(reference->object, object)->parent = request;
        return !flow_is_queued(request) && !flow_is_repeat(request);
    }
    if (request->reminder)
        return false;
    request->reminder = CONTAINER_OF(reference->object, struct reminder, object);
    request->reminder->firing = request;
    return true;
}

static int compare(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static int by_id(const void *a, const void *b)
{
    return compare((*(struct request *const *)a)->id, (*(struct request *const *)b)->id);
}

static int by_arrival(const void *a, const void *b)
{
    return compare((*(struct request *const *)a)->arrival, (*(struct request *const *)b)->arrival);
}

static void order_requests(struct flow *flow)
{
    const size_t count = flow->request_table.count;
    struct request **requests = must_calloc(count, sizeof *requests);
    for (size_t i = 0; i < count; i++)
        requests[i] = REQUEST_OF(list_pop(&flow->requests), link);

    qsort(requests, count, sizeof *requests, by_id);
    for (size_t i = 0; i < count; i++) {
        struct request *request = requests[i];
        list_append(&flow->requests, &request->link);
        list_remove(&request->in_application);
        flow_list_request(request);
        request->under_atomic =
            request->from_atomic || (request->parent && request->parent->under_atomic);
        if (request->parent)
            list_append(&request->parent->children, &request->sibling);
        if (flow_is_repeat(request))
            list_append(&request->key->repeats, &request->lock);
        if (flow_is_repeat(request) || flow_is_queued(request))
            flow_suspect(flow, request);
    }

    qsort(requests, count, sizeof *requests, by_arrival);
    for (size_t i = 0; i < count; i++) {
        struct actor *actor = requests[i]->actor;
        if (!actor)
            continue;
        list_append(requests[i]->inside ? &actor->inside : &actor->queue, &requests[i]->lock);
        actor->queued += !requests[i]->inside;
        if (requests[i]->ahead && actor->host)
            flow_mark_ahead(requests[i]);
    }
    free(requests);
}

/* Those that are ahead are the first in a queue, behind a holder that runs. */
static bool may_be_ahead(const struct request *request)
{
    const struct actor *actor = request->actor;
    const struct list *before = request->lock.previous;
    return actor->running == 1 && actor->inside.next == actor->inside.previous &&
           actor->pipeline.count && actor->pipeline.count <= actor->pipeline.window &&
           (before == &actor->queue || REQUEST_OF(before, lock)->ahead);
}

/* Whatever a request waits for exists. */
static bool waits_are_sound(const struct flow *flow)
{
    LIST_EACH(link, &flow->requests) {
        const struct request *request = REQUEST_OF(link, link);
        if (request->actor && list_empty(&request->actor->inside))
            return false;
        if (request->ahead && !may_be_ahead(request))
            return false;
        if (request->key && (!request->key->request || heap_linked(&request->key->expiry)))
            return false;
    }
    return true;
}

int flow_loaded(struct flow *flow, struct error *error)
{
    bool sound = true;
    for (size_t i = 0; flow->loading && sound && i < flow->loading->count; i++)
        sound = resolve(flow, &flow->loading->references[i]);
    flow_free_loading(flow);
    if (sound)
        order_requests(flow);
    flow_discount_idle_actors(flow);
    if (!sound || !waits_are_sound(flow))
        return fail(error, -EBADMSG, "the requests in the checkpoint contradict one another");
    flow_load_windows(flow);
    flow_resume_sweeps(flow);
    return 0;
}
