/* The inside of the flow.
 *
 * A request is the unit of work. It arrives at its actor and either gets inside the lock or queues
 * (locks.c). Whenever something that it may be waiting for has changed, it is reviewed
 * (requests.c): one function looks at all the conditions, and dispatches it, ends it or lets it
 * wait. Nothing else starts a method, which is what makes G3 to G5 easy to check.
 *
 * There are two ways to ask for a review. flow_review_soon() has it done before the current record
 * is over, and is the fast path. flow_review_at() puts it on a timer, and each batch of records
 * runs a bounded number of those. Whatever concerns many requests at once (an eviction, a host
 * for parked work) goes the second way, so that it stalls nobody else. If even marking
 * them all would take long, a sweep does it (sweep.h).
 *
 * A replica that loads a snapshot must act exactly as one that applied every record. So:
 *  - Call flow_touch() before changing what a snapshot holds of an object (save.c).
 *  - A list called unordered below differs between replicas. A walk over one only marks requests
 *    and sets timers, which run in the order of their times and ids.
 *  - Count the memory of whatever is kept, as memory.h describes.
 *  - Garbage (a departed member's idle actors, removed state) is freed a little at a time, and one
 *    replica may have some that another has not. No decision looks at it. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_INTERNAL_H
#define KEEL_RUNTIME_MACHINE_FLOW_INTERNAL_H

#include "engine/base/slab.h"
#include "log/format/snapshot_writer.h"
#include "runtime/machine/flow/flow.h"
#include "runtime/machine/flow/objects.h"
#include "runtime/protocol/encode.h"

/* State that was removed, and is not freed yet. */
struct removed_state {
    struct list link;
    struct tree *entries;
    struct buffer owner; /* The start of a snapshot's item, if the one under way may lack some. */
};

/* The failed lists of all applications. runtime/machine/flow/failures.h has the rest. */
struct failures {
    struct tree *lists;
    struct heap by_age, by_size; /* Of the lists. */
    struct list purged;          /* Lists that are garbage. */
    uint64_t last_number;
    uint64_t bytes;
    uint64_t memory; /* Their part of what the flow has counted. */
};

/* What this replica knows of the values that stay on disk: runtime/machine/flow/values.h. */
struct values {
    struct table tallies;
    struct list sparse; /* The tallies of records that are mostly waste. */
    size_t sparse_count;
    uint64_t waste, sparse_waste; /* In all tallied records, and in those. */
    uint64_t held_bytes;          /* What all places count, with their shares of the tallies. */
    uint64_t largest_inline;      /* No value in memory that belongs on disk is larger. */
    struct buffer walk;           /* Where the search for such values goes on. */
    struct buffer place;          /* Scratch space. */
};

/* The snapshot that is being saved. */
struct saving {
    struct snapshot_writer writer;
    uint32_t version;          /* The cluster's, when the snapshot began. */
    struct list removed_state; /* May hold entries that the snapshot lacks. */
    struct actor *actor;       /* The actor whose state is being walked, or null. */
    struct buffer key;         /* The key at which that walk goes on. */
};

struct flow {
    struct machine *machine;
    struct keys *keys;
    const struct flow_handler *handler;
    struct flow_limits limits;
    uint64_t hash_seed;

    struct log_time now;
    uint64_t epoch;
    uint64_t last_request;
    uint64_t last_serial; /* Numbers arrivals, holds, versions and reminders. */
    uint64_t token_lead;  /* How far fencing tokens are ahead of the epoch. */

    struct tree *applications;
    struct table member_table, actor_table, request_table;
    struct list members, requests; /* Oldest first. */
    struct list objects;
    struct slab request_slab;
    size_t store_count;
    uint64_t memory;       /* Its part of what the machine has counted. */
    uint64_t offer_memory; /* Of that, what hosts' offers take. */

    struct list review_queue; /* Empty between records. */
    struct heap request_timers, key_timers, wall_reminders, steady_reminders;
    struct list departed, removed_state;
    struct list sweeps;        /* sweep.h */
    struct list cancellations; /* cancellations.h */
    struct heap openings;      /* window.h: members, by id. */

    struct failures failures;
    struct values values;

    struct saving saving;
    struct loading *loading;

    uint64_t host_changes; /* See flow_host_changes(). */
    uint64_t resets;       /* See flow_resets(). */

    bool handing_over; /* See flow_begin_handover(). */

    struct list suspects;
    uint32_t visit;

    struct flow_result result;
    struct flow_stats stats;
    struct flow_observer *observer; /* Or null. */
    struct flow_witness *witness;   /* Or null. */
    const struct record *applying;  /* During flow_apply(), and otherwise null. */
    struct buffer head;
    struct histogram request_times;
};

/* A record, decoded. */
struct input {
    const struct record *source;
    struct flow_record record;
    struct flow_member *member; /* Null for an administrator who has not joined. */
    uint64_t sequence;
    struct payload payload;
};

/* As CONTAINER_OF(), for a pointer that may be null. */
#define OWNER_OF(pointer, type, field) ((type *)owner_of(pointer, offsetof(type, field)))
#define REQUEST_OF(pointer, field) CONTAINER_OF(pointer, struct request, field)

static inline void *owner_of(const void *part, size_t offset)
{
    return part ? (char *)part - offset : NULL;
}

static inline uint64_t time_after(uint64_t time, uint64_t duration)
{
    return duration < NEVER - time ? time + duration : NEVER;
}

static inline uint64_t heap_first_key(const struct heap *heap)
{
    return heap->count ? heap_first(heap)->key : NEVER;
}

static inline struct heap_entry *heap_due(const struct heap *heap, uint64_t now)
{
    return heap->count && heap_first_key(heap) <= now ? heap_first(heap) : NULL;
}

static inline struct flow_member *flow_host_of(const struct actor *actor)
{
    return actor->host && actor->host->phase != PHASE_DEPARTED ? actor->host : NULL;
}

/* Whether it has to exist, apart from its requests and its host. */
static inline bool flow_has_belongings(const struct actor *actor)
{
    return actor->state || actor->reminders || actor->cancelling;
}

static inline bool flow_is_repeat(const struct request *request)
{
    return request->key && request->key->request != request;
}

static inline bool flow_is_queued(const struct request *request)
{
    return request->actor && !request->inside;
}

static inline bool flow_waits_for_room(const struct request *request)
{
    return request->room.serial != 0;
}

static inline bool flow_is_parked(const struct request *request)
{
    return !request->host && list_linked(&request->host_link) && !flow_waits_for_room(request);
}

/* It waits for a host that has its method. */
static inline bool flow_lacks_method(const struct request *request)
{
    return flow_is_parked(request) && request->tried.newest;
}

/* Whether the request must run. Only a call that has not started may get an error or a timeout
 * instead. */
static inline bool flow_is_owed(const struct request *request)
{
    return request->origin != FLOW_FROM_CALL || request->dispatches > request->declines ||
           request->promised;
}

/* A firing that needs nothing but a host with room, as any further one of its type would. */
static inline bool flow_is_ready_firing(const struct request *request)
{
    return request->origin == FLOW_FROM_REMINDER && request->inside && !request->dispatches;
}

static inline bool flow_is_tail_step(const struct request *request)
{
    return request->dispatches - request->declines != request->attempts;
}

/* When it is withdrawn, unless it has started by then. */
static inline uint64_t flow_timeout_of(const struct request *request)
{
    return flow_is_owed(request) ? NEVER : min_u64(request->deadline, request->host_deadline);
}

static inline struct bytes flow_method_of(const struct request *request)
{
    return bytes_of(request->text, request->method_bytes);
}

static inline struct bytes flow_note_of(const struct request *request)
{
    return bytes_of(request->text + request->method_bytes, request->note_bytes);
}

static inline struct flow_target flow_target_of(const struct type *type, const struct actor *actor)
{
    return (struct flow_target){type->kind, tree_key(&type->name),
                                actor ? tree_key(&actor->id) : (struct bytes){0}};
}

/* Where the message of `encoded`, which is all or part of the source's body, lies in the log. */
static inline struct payload flow_payload_of(const struct record *source, struct bytes encoded,
                                             struct flow_message message)
{
    const size_t size = message.attributes.size + message.body.size;
    const size_t end = (size_t)(encoded.data - source->body.data) + encoded.size;
    return (struct payload){
        .excerpt = {source->position, (uint32_t)(end - size), (uint32_t)size},
        .attributes_bytes = (uint32_t)message.attributes.size,
    };
}

/* Fills in the size of the attributes. `payload` may be null. */
HOT void flow_deliver(struct flow *flow, const struct flow_member *member,
                      struct flow_delivery *delivery, const struct payload *payload)
{
    CHECK(member->phase != PHASE_DEPARTED);
    delivery->message.attributes.size = payload ? payload->attributes_bytes : 0;
    if (delivery->outcome >= FLOW_NO_MEMORY && migration_v1(member->greeting.version)) {
        /* The nearest that release 1 knows. Later commands that greet as it does find the cause. */
        delivery->added = delivery->outcome;
        delivery->outcome = FLOW_OVERLOADED;
    }
    flow->head.size = 0;
    put_delivery(&flow->head, delivery);
    flow->machine->output->deliver(flow->machine->output, member->id, buffer_bytes(&flow->head),
                                   payload ? payload->excerpt : (struct excerpt){0});
}

/* ---- names.c: a `find` may return null, a `get` creates, and a `collect` frees the unused ---- */

struct application *flow_find_application(const struct flow *flow, struct bytes name);
struct application *flow_get_application(struct flow *flow, struct bytes name);
void flow_collect_application(struct flow *flow, struct application *application);
void flow_set_store(struct flow *flow, struct application *application, enum flow_store store);

struct type *flow_find_type(const struct application *application,
                            const struct flow_target *target);
struct type *flow_get_type(struct flow *flow, struct application *application,
                           const struct flow_target *target);
void flow_collect_type(struct flow *flow, struct type *type);

/* Its hash in `actor_table`. False if its type does not exist. */
bool flow_hash_actor(const struct application *application, const struct flow_target *target,
                     uint64_t *hash);
struct actor *flow_find_actor(const struct flow *flow, const struct application *application,
                              const struct flow_target *target);
struct actor *flow_get_actor(struct flow *flow, struct type *type, struct bytes id);
void flow_collect_actor(struct flow *flow, struct actor *actor);

/* Frees every application, with all that is named in it. */
void flow_free_names(struct flow *flow);

/* ---- members.c ---- */

struct flow_member *flow_find_member(const struct flow *flow, uint64_t id);
int flow_add_member(struct flow *flow, uint64_t id, struct bytes greeting, struct error *refusal);
void flow_remove_member(struct flow *flow, struct flow_member *member);
void flow_free_member(struct flow_member *member);

/* The greeting that would make the member as it is. `offers` is scratch space. */
struct flow_greeting flow_describe_member(const struct flow_member *member, struct buffer *offers);

void flow_send_roster(struct flow *flow, struct flow_member *member);
void flow_charge(struct flow *flow, struct request *request, struct flow_member *sender);
void flow_refund(struct flow *flow, struct request *request);
void flow_check_drained(struct flow *flow, struct flow_member *member);
enum flow_outcome flow_apply_drain(struct flow *flow, const struct input *input);

enum flow_policy flow_policy_of(const struct application *application);

/* ---- offers.c ---- */

bool flow_offers(const struct flow_member *member, const struct type *type);
void flow_add_offers(struct flow *flow, struct flow_member *member, struct bytes list);
void flow_withdraw_offer(struct flow *flow, struct flow_member *member, struct type *type);
void flow_withdraw_offers(struct flow *flow, struct flow_member *member);

/* Whether the memory budget has room for a list of offers. `member` is null if it is joining. */
bool flow_has_room_for_offers(const struct flow *flow, const struct flow_member *member,
                              struct bytes application, struct bytes list);

/* For a member that has just joined. */
void flow_init_offer_serial(const struct flow *flow, struct flow_member *member);

enum flow_outcome flow_apply_offer(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_withdraw(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_restarted(struct flow *flow, const struct input *input);

/* ---- placement.c ---- */

bool flow_is_offered(const struct type *type);

/* Whether parking the request could keep a draining member's method from ever ending. */
bool flow_holds_up_a_drain(const struct request *request);

/* The next host that may have the method which others lacked, or null. */
struct flow_member *flow_untried_host(const struct request *request);

/* The one host that flow_choose_host() could choose, or null if there is a choice or no host. */
struct flow_member *flow_required_host(const struct request *request);

/* Where the request is to run, placing its actor if need be. Null if nobody can take it. */
struct flow_member *flow_choose_host(struct flow *flow, struct request *request);

/* `host` may be null. */
void flow_place(struct flow *flow, struct actor *actor, struct flow_member *host);

void flow_park(struct flow *flow, struct request *request);
void flow_unpark(struct flow *flow, struct request *request);
void flow_wake(struct flow *flow, struct request *parked);
void flow_wake_parked(struct flow *flow, struct type *type);

/* Nothing runs in the actor any more: reviews the requests that wait to move it. */
void flow_wake_movers(struct flow *flow, struct actor *actor);

/* Forgets some placements on departed members. */
void flow_sweep_departed(struct flow *flow);

/* ---- locks.c ---- */

/* The request, which is at no actor, comes to its type and, if that is not a service, to `id`. */
void flow_arrive(struct flow *flow, struct request *request, struct bytes id);

/* It leaves its actor's lock or queue. The caller collects the actor. */
void flow_leave(struct flow *flow, struct request *request);

/* A running method waits for the request, and so for all those ahead of it. */
void flow_mark_awaited(struct flow *flow, struct request *request);

/* Sends a guest to the queue if its stack no longer holds the lock. */
void flow_check_guest(struct flow *flow, struct request *request);

/* ---- requests.c ---- */

struct request *flow_find_request(const struct flow *flow, uint64_t id);

/* A blank request, which comes last among the flow's. */
struct request *flow_allocate_request(struct flow *flow, uint64_t id, struct type *type);
void flow_free_request(struct flow *flow, struct request *request);

/* The next request, with no sender or method. It has yet to arrive. */
struct request *flow_new_request(struct flow *flow, struct type *type, enum flow_origin origin);
void flow_set_method(struct flow *flow, struct request *request, struct bytes method,
                     struct bytes note);

void flow_review_soon(struct flow *flow, struct request *request);
void flow_review_at(struct flow *flow, struct request *request, uint64_t time);
void flow_review(struct flow *flow, struct request *request);

void flow_start_running(struct flow *flow, struct request *request, struct flow_member *host);
void flow_stop_running(struct flow *flow, struct request *request);

/* Uses up its next ticket. A firing then no longer counts as ready. */
void flow_count_dispatch(struct flow *flow, struct request *request);

/* Counts a dispatch, and starts it running. The caller sees to the delivery. */
void flow_begin_attempt(struct flow *flow, struct request *request, struct flow_member *host);

/* Sends a queued request to its actor's host, with the ticket of its next dispatch. */
void flow_deliver_ahead(struct flow *flow, const struct request *request);

bool flow_has_running_caller_inside(const struct request *request);

/* Call it when the request becomes `needed`. It tells a host that may have postponed it (A8). */
void flow_hasten(struct flow *flow, const struct request *request);

/* Gives the result to whoever waits for it, if that has not been done. `result` may be null. */
void flow_resolve(struct flow *flow, struct request *request, enum flow_outcome outcome,
                  const struct payload *result);

/* Answers the request, which is not running, and frees it. */
void flow_finish(struct flow *flow, struct request *request, enum flow_outcome outcome,
                 const struct payload *result);

/* Its nested calls become roots. */
void flow_release_children(struct flow *flow, struct request *request);

/* ---- calls.c ---- */

/* The request, if it is running the dispatch that the ticket names. */
struct request *flow_find_invocation(const struct flow *flow, struct flow_ticket ticket);

/* The same, for the record's ticket, and only if its sender is the host. */
struct request *flow_own_invocation(const struct flow *flow, const struct input *input);

/* A deletion gives memory back, so no limit applies to it. One in a row is enough, which bounds
 * those that wait by the actors that there are. */
bool flow_is_removal(const struct flow *flow, const struct input *input);

enum flow_outcome flow_admit_request(const struct flow *flow, const struct input *input,
                                     const struct request *caller);

/* For a request that was admitted. Returns null if it repeats an idempotency key. */
struct request *flow_issue_request(struct flow *flow, const struct input *input,
                                   struct request *caller);

/* The first part of that: a request that has no arguments yet, and has not arrived. */
struct request *flow_begin_request(struct flow *flow, const struct input *input,
                                   struct request *caller);

/* The invocation that is ending leaves no usable instance, unless others still run in it. */
void flow_vacate(struct flow *flow, struct actor *actor);

/* For the tail call of a request that is running: its admission, and its effect. */
enum flow_outcome flow_admit_tail_call(const struct flow *flow, const struct input *input,
                                       const struct request *request);
void flow_take_next_step(struct flow *flow, const struct input *input, struct request *request);

/* For an actor that has a host and no request. */
void flow_issue_deactivation(struct flow *flow, struct actor *actor);

enum flow_outcome flow_apply_request(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_return(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_tail_call(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_decline(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_deactivate(struct flow *flow, const struct input *input);

/* ---- recovery.c ---- */

/* Deals with all that a departing member was running or waiting for. */
void flow_reconcile(struct flow *flow, struct flow_member *member, enum flow_policy policy);

/* The same for one invocation, which has stopped though its host lives on. */
void flow_reconcile_invocation(struct flow *flow, struct request *request);

/* Between half of `delay` and all of it, and different for each request and dispatch. */
uint64_t flow_spread_delay(const struct request *request, uint64_t delay);

/* How long a parked request should still wait, now that there is a host for it. */
uint64_t flow_unpark_delay(const struct request *request);

void flow_abort(struct flow *flow, struct request *request, enum flow_outcome outcome);
void flow_kill(struct flow *flow, struct request *request);

/* ---- administration.c ---- */

bool flow_may_administer(const struct input *input, struct bytes application);
enum flow_outcome flow_apply_retry(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_kill(struct flow *flow, const struct input *input);

/* ---- keys.c ---- */

struct key *flow_find_key(const struct application *application, struct bytes name);
struct key *flow_get_key(struct flow *flow, struct application *application, struct bytes name);

/* Whether the application has the key, and its request has ended. */
bool flow_recall_key(const struct flow *flow, const struct application *application,
                     struct bytes name, enum flow_outcome *outcome, struct payload *result);

/* For one more key, whose memory is admitted apart. */
enum flow_outcome flow_admit_key(const struct flow *flow, const struct application *application,
                                 enum budget_claim claim);

/* Its request has an answer. This may free the key. */
void flow_settle_key(struct flow *flow, struct key *key, enum flow_outcome outcome,
                     const struct payload *result);

/* The key must be settled. The caller collects the application. */
void flow_forget_key(struct flow *flow, struct key *key);
void flow_expire_keys(struct flow *flow);
enum flow_outcome flow_apply_keep_keys(struct flow *flow, const struct input *input);

/* ---- reminders.c ---- */

/* The tree that it belongs in must have none of this id. */
struct reminder *flow_add_reminder(struct flow *flow, struct actor *actor, struct bytes id,
                                   struct bytes method, uint64_t serial);

/* Starts its timers, unless it has an unfinished firing. */
void flow_arm_reminder(struct flow *flow, struct reminder *reminder);
void flow_end_firing(struct flow *flow, struct reminder *reminder);
void flow_fire_reminders(struct flow *flow);

/* It is due, and has to wait until its type has fewer firings. */
void flow_hold_reminder(struct flow *flow, struct reminder *reminder);

/* Lets the reminder that has waited longest fire, if the type has room for that. */
void flow_release_reminder(struct flow *flow, struct type *type);

/* The caller collects the actor. */
void flow_cancel_reminder(struct flow *flow, struct reminder *reminder);

/* For a FLOW_REMIND: the reminder that it would replace, and its effect once it is admitted. */
struct reminder *flow_find_reminder(const struct flow *flow, const struct input *input);
void flow_set_reminder(struct flow *flow, const struct input *input);

enum flow_outcome flow_apply_remind(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_unremind(struct flow *flow, const struct input *input);

/* ---- state.c ---- */

/* These take a new entry (values.h), and return whether its key was added. */
bool flow_load_entry(struct flow *flow, struct actor *actor, struct tree *entry);
bool flow_write_entry(struct flow *flow, struct actor *actor, struct tree *entry);

void flow_erase_state(struct flow *flow, struct actor *actor);
void flow_sweep_removed_state(struct flow *flow);
void flow_free_removed_state(struct flow *flow, struct removed_state *garbage);

/* Changes are a list, as in a FLOW_UPDATE. The check leaves the memory budget to the caller. */
enum flow_outcome flow_check_store(const struct flow *flow, const struct application *application,
                                   struct bytes changes);
void flow_apply_changes(struct flow *flow, struct actor *actor, const struct record *source,
                        struct bytes changes);

/* The refusals of an update that come before any question of who sent it. */
enum flow_outcome flow_screen_update(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_update(struct flow *flow, const struct input *input);

/* ---- save.c and load.c ---- */

void flow_add_object(struct flow *flow, struct object *object, unsigned kind);
void flow_remove_object(struct flow *flow, struct object *object);
void flow_save_object(struct flow *flow, struct object *object);

static inline void flow_touch(struct flow *flow, struct object *object)
{
    if (object->snapshot != flow->saving.writer.number)
        flow_save_object(flow, object);
}

/* These entries have left the actor's state, and the snapshot under way may lack them. Returns true
 * if it has taken them over, to save and free them later. */
bool flow_save_removed_state(struct flow *flow, const struct actor *actor, struct tree *entries);

void flow_free_loading(struct flow *flow);

/* ---- deadlock.c ---- */

/* The request has begun to wait for another's lock or key. */
void flow_suspect(struct flow *flow, struct request *request);

/* As flow_find_deadlocks(), for all the cycles in one application, or with null in all. */
void flow_list_deadlocks(struct flow *flow, const struct application *application,
                         void (*found)(void *context, struct bytes sentence), void *context);

#endif
