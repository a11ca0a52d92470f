/* Writes a snapshot in slices, as log/format/snapshot.h describes. runtime/machine/flow/snapshot.h
 * has the layout. Members and their types are few, so they are put at once. */
#include <stdlib.h>

#include "runtime/machine/flow/cancellations.h"
#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/snapshot.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/values.h"

enum {
    STATE_ITEM_BYTES = 32 * 1024,
    SAVE_AT_ONCE_MAX = 16, /* Removed entries. */
};

static void put_address(struct buffer *out, const struct type *type, const struct actor *actor)
{
    const struct flow_target target = flow_target_of(type, actor);
    put_blob(out, tree_key(&type->application->name));
    flow_put_target(out, &target);
}

static void put_payload(struct flow *flow, struct buffer *out, const struct payload *payload)
{
    const struct excerpt excerpt = payload->excerpt;
    put_varint(out, excerpt.position);
    put_varint(out, excerpt.offset);
    put_varint(out, excerpt.size);
    put_varint(out, payload->attributes_bytes);
    if (excerpt.size)
        flow->saving.writer.snapshot->keep(flow->saving.writer.snapshot, excerpt.position,
                                           excerpt.position,
                                           (uint64_t)excerpt.offset + excerpt.size);
}

/* ---- What is put at once ---- */

static void save_head(struct flow *flow)
{
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_varint(out, migration_v1(flow->saving.version) ? 1 : FLOW_SNAPSHOT_VERSION);
    put_varint(out, flow->now.wall);
    put_varint(out, flow->now.steady);
    put_varint(out, flow->epoch);
    put_varint(out, flow->last_request);
    put_varint(out, flow->last_serial);
    if (!migration_v1(flow->saving.version)) {
        put_varint(out, flow->token_lead);
        put_varint(out, flow->failures.last_number);
    }
    snapshot_end_item(&flow->saving.writer, SECTION_HEAD);
}

static void save_member(struct flow *flow, const struct flow_member *member)
{
    struct buffer offers = {0}, encoded = {0};
    struct flow_greeting greeting = flow_describe_member(member, &offers);
    flow_put_greeting(&encoded, &greeting);
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_varint(out, member->id);
    put_blob(out, buffer_bytes(&encoded));
    put_varint(out, member->phase);
    put_varint(out, member->throttled);
    put_varint(out, member->roster_stale);
    if (!migration_v1(flow->saving.version)) {
        put_varint(out, member->has_withdrawn);
        put_varint(out, member->offer_serial);
    }
    if (member->vacating)
        put_varint(out, 1);
    snapshot_end_item(&flow->saving.writer, SECTION_MEMBER);
    buffer_free(&offers);
    buffer_free(&encoded);

    for (size_t i = 0; i < member->offer_count; i++) {
        const struct type *type = member->offers[i];
        if (type->hosts[0] != member)
            continue;
        put_address(snapshot_begin_item(&flow->saving.writer), type, NULL);
        put_varint(&flow->saving.writer.item, type->turn);
        snapshot_end_item(&flow->saving.writer, SECTION_TYPE);
    }
}

static void save_applications(struct flow *flow)
{
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, flow->applications, (struct bytes){0}); node;
         node = tree_next(&cursor)) {
        const struct application *application = CONTAINER_OF(node, struct application, name);
        if (application->store == FLOW_STORE_ANY && list_empty(&application->members))
            continue;
        struct buffer *out = snapshot_begin_item(&flow->saving.writer);
        put_blob(out, tree_key(node));
        put_varint(out, application->store);
        if (application->store == FLOW_STORE_REDIS && !migration_v1(flow->saving.version))
            flow_save_evidence(out, &application->evidence);
        snapshot_end_item(&flow->saving.writer, SECTION_APPLICATION);
    }
}

static void save_cancellation(struct flow *flow, const struct cancellation *cancellation)
{
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_address(out, cancellation->actor->type, cancellation->actor);
    put_varint(out, cancellation->last_serial);
    snapshot_end_item(&flow->saving.writer, SECTION_CANCELLATION);
}

void flow_save_begin(struct flow *flow, struct snapshot *snapshot)
{
    struct saving *saving = &flow->saving;
    CHECK(list_empty(&flow->review_queue));
    snapshot_begin(&saving->writer, snapshot, &flow->objects);
    saving->version = flow->machine->version;
    save_head(flow);
    LIST_EACH(link, &flow->members)
        save_member(flow, CONTAINER_OF(link, struct flow_member, link));
    save_applications(flow);
    LIST_EACH(link, &flow->sweeps) {
        flow_put_sweep(snapshot_begin_item(&saving->writer),
                       CONTAINER_OF(link, struct sweep, link));
        snapshot_end_item(&saving->writer, SECTION_SWEEP);
    }
    LIST_EACH(link, &flow->cancellations)
        save_cancellation(flow, CONTAINER_OF(link, struct cancellation, link));
}

/* ---- Objects ---- */

static void save_actor(struct flow *flow, const struct actor *actor)
{
    if (!actor->host && !actor->destination)
        return;
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_address(out, actor->type, actor);
    /* It may have departed since the snapshot began, or before. */
    put_varint(out, actor->host ? actor->host->id : 0);
    put_varint(out, actor->vacant);
    if (actor->version || actor->pipeline.window || actor->destination) {
        put_varint(out, actor->version);
        put_varint(out, actor->pipeline.window);
    }
    if (actor->destination)
        put_varint(out, actor->destination);
    snapshot_end_item(&flow->saving.writer, SECTION_ACTOR);
}

static uint64_t flags_of(const struct request *request)
{
    return (request->inside ? SAVED_INSIDE : 0) | (request->guest ? SAVED_GUEST : 0) |
           (flow_is_parked(request) ? SAVED_PARKED : 0) |
           (request->preempted ? SAVED_PREEMPTED : 0) | (request->detached ? SAVED_DETACHED : 0) |
           (flow_is_repeat(request) ? SAVED_REPEAT : 0) | (request->needed ? SAVED_NEEDED : 0) |
           (request->promised ? SAVED_PROMISED : 0) |
           (request->waits_for_host ? SAVED_WAITS_FOR_HOST : 0) |
           (request->turned_away ? SAVED_TURNED_AWAY : 0) |
           (flow_waits_for_room(request) ? SAVED_WAITS_FOR_ROOM : 0) |
           (request->abandoned ? SAVED_ABANDONED : 0) | (request->ahead ? SAVED_AHEAD : 0) |
           (request->failures ? SAVED_FAILURES : 0) | (request->memo ? SAVED_REMEMBERED : 0) |
           (request->from_atomic ? SAVED_FROM_ATOMIC : 0) |
           (request->inherited.request ? SAVED_INHERITED : 0);
}

static void put_step_name(struct buffer *out, struct step_name name)
{
    put_varint(out, name.request);
    put_varint(out, name.step);
}

/* Those of a request, or else of a failure. */
static void save_memos(struct flow *flow, const struct request *request,
                       const struct failure *failure, struct tree *memos)
{
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, memos, (struct bytes){0}); node;
         node = tree_next(&cursor)) {
        const struct memo *memo = CONTAINER_OF(node, struct memo, name);
        struct buffer *out = snapshot_begin_item(&flow->saving.writer);
        put_varint(out, request ? request->id : 0);
        if (!request) {
            put_blob(out, tree_key(&failure->list->name));
            put_varint(out, failure->step.number);
        }
        put_blob(out, tree_key(node));
        put_varint(out, memo->outcome);
        put_payload(flow, out, &memo->result);
        if (request && memos == request->remains)
            put_varint(out, 1);
        snapshot_end_item(&flow->saving.writer, SECTION_MEMO);
    }
}

static void save_request(struct flow *flow, const struct request *request)
{
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_address(out, request->type, request->actor);
    put_varint(out, request->id);
    put_varint(out, flags_of(request));
    put_varint(out, request->created);
    put_varint(out, request->action);
    put_varint(out, request->origin);
    put_payload(flow, out, &request->payload);
    put_blob(out, flow_method_of(request));
    put_blob(out, flow_note_of(request));
    put_varint(out, request->sender ? request->sender->id : 0);
    put_varint(out, request->call);
    put_blob(out, request->key ? tree_key(&request->key->name) : (struct bytes){0});
    put_varint(out, request->tag);
    put_varint(out, request->parent ? request->parent->id : 0);
    put_varint(out, request->depth);
    put_varint(out, request->arrival);
    put_varint(out, request->inside ? request->actor->hold : 0);
    put_varint(out, request->host ? request->host->id : 0);
    put_varint(out, request->dispatches);
    put_varint(out, request->attempts);
    put_varint(out, request->retry_at);
    put_varint(out, request->deadline + 1);
    put_varint(out, request->host_deadline + 1);
    put_varint(out, request->abort_reason);
    put_varint(out, heap_linked(&request->timer) ? request->timer.key + 1 : 0);
    if (!migration_v1(flow->saving.version)) {
        put_varint(out, request->declines);
        put_varint(out, request->tried.oldest);
        put_varint(out, request->tried.newest);
        put_varint(out, request->host && request->actor ? request->actor->token : 0);
    }
    if (request->failures)
        put_varint(out, request->failures);
    if (request->memo)
        put_blob(out, tree_key(&request->memo->name));
    if (request->inherited.request)
        put_step_name(out, request->inherited);
    if (flow_waits_for_room(request)) {
        put_varint(out, request->room.serial);
        put_varint(out, request->room.host);
    }
    snapshot_end_item(&flow->saving.writer, SECTION_REQUEST);
    save_memos(flow, request, NULL, request->memos);
    save_memos(flow, request, NULL, request->remains);
}

static void save_reminder(struct flow *flow, const struct reminder *reminder)
{
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_address(out, reminder->actor->type, reminder->actor);
    put_blob(out, tree_key(&reminder->id));
    put_blob(out, tree_value(&reminder->id));
    put_varint(out, reminder->serial);
    put_payload(flow, out, &reminder->payload);
    put_varint(out, reminder->due.wall);
    put_varint(out, reminder->due.steady);
    put_varint(out, reminder->period);
    put_varint(out, reminder->firings);
    put_varint(out, reminder->firing ? reminder->firing->id : 0);
    if (reminder->overdue)
        put_varint(out, 1);
    snapshot_end_item(&flow->saving.writer, SECTION_REMINDER);
}

static void save_key(struct flow *flow, const struct key *key)
{
    if (key->request)
        return;
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_blob(out, tree_key(&key->application->name));
    put_blob(out, tree_key(&key->name));
    put_varint(out, key->outcome);
    put_payload(flow, out, &key->result);
    put_varint(out, key->expiry.key);
    put_varint(out, key->expiry.tie);
    snapshot_end_item(&flow->saving.writer, SECTION_KEY);
}

static void save_failure(struct flow *flow, const struct failure *failure)
{
    const struct failed_step *step = &failure->step;
    if (list_linked(&failure->list->purged) &&
        failure->list->snapshot != flow->saving.writer.number)
        return;
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_blob(out, tree_key(&failure->list->name));
    flow_put_target(out, &step->target);
    put_varint(out, step->number);
    put_varint(out, step->request);
    put_blob(out, step->method);
    put_blob(out, step->note);
    put_varint(out, step->action);
    put_varint(out, step->origin);
    put_varint(out, step->outcome);
    put_varint(out, step->tail_step);
    put_varint(out, step->attempts);
    put_varint(out, step->time.wall);
    put_varint(out, step->time.steady);
    put_payload(flow, out, &step->arguments);
    put_payload(flow, out, &step->error);
    put_step_name(out, step->name);
    snapshot_end_item(&flow->saving.writer, SECTION_FAILURE);
    save_memos(flow, NULL, failure, failure->memos);
}

void flow_save_object(struct flow *flow, struct object *object)
{
    CHECK(flow->saving.writer.snapshot);
    object->snapshot = flow->saving.writer.number;
    switch (object->kind) {
    case OBJECT_ACTOR:
        save_actor(flow, CONTAINER_OF(object, struct actor, object));
        break;
    case OBJECT_REQUEST:
        save_request(flow, CONTAINER_OF(object, struct request, object));
        break;
    case OBJECT_REMINDER:
        save_reminder(flow, CONTAINER_OF(object, struct reminder, object));
        break;
    case OBJECT_KEY:
        save_key(flow, CONTAINER_OF(object, struct key, object));
        break;
    case OBJECT_FAILURE:
        save_failure(flow, CONTAINER_OF(object, struct failure, object));
        break;
    }
}

void flow_add_object(struct flow *flow, struct object *object, unsigned kind)
{
    object->kind = kind;
    object->snapshot = flow->saving.writer.number;
    list_append(&flow->objects, &object->link);
}

void flow_remove_object(struct flow *flow, struct object *object)
{
    flow_touch(flow, object);
    snapshot_unlink(&flow->saving.writer, &object->link);
    if (flow->saving.actor && object == &flow->saving.actor->object)
        flow->saving.actor = NULL;
}

/* ---- State. An entry's `snapshot` is the last snapshot that it is in. ---- */

static void put_value(struct flow *flow, const struct tree *entry)
{
    struct snapshot_writer *writer = &flow->saving.writer;
    const bool marked = !migration_v1(flow->saving.version);
    CHECK(marked || !entry->stored);
    put_varint(&writer->item, (uint64_t)entry->value_size + marked);
    if (marked)
        put_u8(&writer->item, entry->stored);
    put_bytes(&writer->item, tree_value(entry));
    if (entry->stored) {
        const struct place place = flow_place_of(entry);
        writer->snapshot->keep(writer->snapshot, place.excerpt.position, place.excerpt.position,
                               flow_share_of_record(flow, place));
    }
}

/* Adds the entry to the item, unless the snapshot has it. Returns whether the item has room left.
 */
static bool put_entry(struct flow *flow, struct tree *entry)
{
    struct saving *saving = &flow->saving;
    saving->writer.spent_bytes += SNAPSHOT_VISIT_BYTES;
    if (entry->snapshot != (saving->writer.number & TREE_SNAPSHOT_MASK)) {
        entry->snapshot = saving->writer.number;
        put_blob(&saving->writer.item, tree_key(entry));
        put_value(flow, entry);
    }
    return saving->writer.item.size < STATE_ITEM_BYTES;
}

/* Puts one item of the actor's state, from `from` on. Returns the first entry that it left. */
static struct tree *save_entries(struct flow *flow, const struct actor *actor, struct tree *entries,
                                 struct bytes from, size_t count_max)
{
    struct buffer *out = snapshot_begin_item(&flow->saving.writer);
    put_address(out, actor->type, actor);
    const size_t empty = out->size;
    struct tree_cursor cursor;
    struct tree *entry = tree_seek(&cursor, entries, from);
    for (bool room = true; entry && room && count_max > 0; count_max--) {
        room = put_entry(flow, entry);
        entry = tree_next(&cursor);
    }
    if (out->size > empty)
        snapshot_end_item(&flow->saving.writer, SECTION_STATE);
    return entry;
}

bool flow_save_removed_state(struct flow *flow, const struct actor *actor, struct tree *entries)
{
    struct saving *saving = &flow->saving;
    if (!entries || (!saving->writer.next && !saving->actor))
        return false;
    if (!save_entries(flow, actor, entries, (struct bytes){0}, SAVE_AT_ONCE_MAX))
        return false;
    struct removed_state *garbage = NEW(struct removed_state);
    garbage->entries = entries;
    put_address(&garbage->owner, actor->type, actor);
    list_append(&saving->removed_state, &garbage->link);
    return true;
}

/* ---- The walk ---- */

static void walk_state(struct flow *flow, size_t count_max)
{
    struct saving *saving = &flow->saving;
    const struct tree *next = save_entries(flow, saving->actor, saving->actor->state,
                                           buffer_bytes(&saving->key), count_max);
    saving->key.size = 0;
    if (next)
        put_bytes(&saving->key, tree_key(next));
    else
        saving->actor = NULL;
}

static void walk_object(struct flow *flow)
{
    struct saving *saving = &flow->saving;
    struct object *object =
        CONTAINER_OF(snapshot_next_object(&saving->writer), struct object, link);
    flow_touch(flow, object);
    if (object->kind == OBJECT_ACTOR && CONTAINER_OF(object, struct actor, object)->state) {
        saving->actor = CONTAINER_OF(object, struct actor, object);
        saving->key.size = 0;
    }
}

static void walk_removed_state(struct flow *flow, size_t count_max)
{
    struct saving *saving = &flow->saving;
    struct removed_state *garbage =
        CONTAINER_OF(saving->removed_state.next, struct removed_state, link);
    put_bytes(snapshot_begin_item(&flow->saving.writer), buffer_bytes(&garbage->owner));
    for (bool room = true; garbage->entries && room && count_max > 0; count_max--) {
        struct tree *entry = tree_dismantle(&garbage->entries);
        room = put_entry(flow, entry);
        flow_free_entry(flow, entry);
    }
    if (saving->writer.item.size > garbage->owner.size)
        snapshot_end_item(&flow->saving.writer, SECTION_STATE);
    if (!garbage->entries) {
        list_pop(&saving->removed_state);
        flow_free_removed_state(flow, garbage);
    }
}

static bool visit(struct snapshot_writer *writer, size_t left_bytes)
{
    struct flow *flow = CONTAINER_OF(writer, struct flow, saving.writer);
    const size_t count_max = left_bytes / SNAPSHOT_VISIT_BYTES + 1;
    if (flow->saving.actor)
        walk_state(flow, count_max);
    else if (writer->next)
        walk_object(flow);
    else if (!list_empty(&flow->saving.removed_state))
        walk_removed_state(flow, count_max);
    else
        return false;
    return true;
}

bool flow_save_step(struct flow *flow, size_t budget_bytes)
{
    return snapshot_step(&flow->saving.writer, budget_bytes, visit);
}
