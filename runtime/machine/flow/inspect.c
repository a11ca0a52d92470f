/* Answers the queries of runtime/protocol/query.h, a bounded page at a time. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/values.h"

enum { VISITS_MAX = 16 * FLOW_PAGE_ROWS_MAX }; /* For one page, whether or not they give rows. */

struct listing {
    struct flow *flow;
    const struct flow_query *query;
    struct flow_answer *answer;
    struct buffer *rows;
    const struct application *application; /* Null: all, or one that does not exist. */
    uint64_t now;                          /* Steady. */
    uint64_t rows_left, visits_left;
    uint64_t count;
    struct buffer next;
};

/* Whether the page has room to look at one more thing. */
static bool visit(struct listing *listing)
{
    if (!listing->rows_left || !listing->visits_left || listing->rows->size >= FLOW_PAGE_BYTES)
        return false;
    listing->visits_left--;
    return true;
}

static struct buffer *add_row(struct listing *listing)
{
    listing->rows_left--;
    listing->count++;
    return listing->rows;
}

/* The excerpt belongs in the rows so far, and `after` bytes follow it there. */
static void add_hole(struct listing *listing, struct excerpt excerpt, size_t after)
{
    if (!excerpt.size)
        return;
    struct flow_answer *answer = listing->answer;
    answer->holes = must_grow(answer->holes, &answer->hole_capacity, answer->hole_count + 1,
                              sizeof *answer->holes);
    answer->holes[answer->hole_count++] =
        (struct flow_hole){listing->rows->size - after - excerpt.size, excerpt};
}

static uint32_t quoted_bytes_max(const struct listing *listing)
{
    return listing->query->flags & FLOW_ABRIDGED ? FLOW_ABRIDGED_BYTES : UINT32_MAX;
}

static bool selects(struct bytes filter, struct bytes name)
{
    return !filter.size || bytes_equal(filter, name);
}

static struct bytes application_of(const struct type *type)
{
    return tree_key(&type->application->name);
}

/* ---- State ---- */

static struct tree *state_of(const struct listing *listing)
{
    const struct actor *actor =
        flow_find_actor(listing->flow, listing->application, &listing->query->target);
    return actor ? actor->state : NULL;
}

static void add_entry(struct listing *listing, const struct tree *entry)
{
    struct buffer *rows = add_row(listing);
    put_blob(rows, tree_key(entry));
    if (listing->query->flags & FLOW_KEYS_ONLY) {
        put_blob(rows, (struct bytes){0});
    } else if (entry->stored) {
        struct excerpt excerpt = flow_place_of(entry).excerpt;
        excerpt.size = (uint32_t)min_u64(excerpt.size, quoted_bytes_max(listing));
        put_varint(rows, excerpt.size);
        memset(buffer_extend(rows, excerpt.size), 0, excerpt.size);
        add_hole(listing, excerpt, 0);
    } else {
        const struct bytes value = tree_value(entry);
        put_blob(rows, bytes_slice(value, 0, min_u64(value.size, quoted_bytes_max(listing))));
    }
}

static void get(struct listing *listing)
{
    const struct tree *entry = tree_find(state_of(listing), listing->query->key);
    if (entry)
        add_entry(listing, entry);
}

static struct bytes range_start(const struct flow_query *query)
{
    return bytes_compare(query->from, query->key) > 0 ? query->from : query->key;
}

/* How many keys have the prefix and lie in the range. */
static uint64_t count_range(struct tree *state, const struct flow_query *query)
{
    struct buffer prefix_end = {0};
    flow_put_prefix_end(&prefix_end, query->key);
    uint64_t end = tree_count(state);
    if (prefix_end.size)
        end = tree_rank(state, buffer_bytes(&prefix_end));
    if (query->to.size)
        end = min_u64(end, tree_rank(state, query->to));
    buffer_free(&prefix_end);
    return end - min_u64(end, tree_rank(state, range_start(query)));
}

static void count(struct listing *listing)
{
    listing->count = count_range(state_of(listing), listing->query);
}

static void scan(struct listing *listing)
{
    struct tree *state = state_of(listing);
    struct tree_cursor cursor;
    const struct tree *entry = tree_seek(&cursor, state, range_start(listing->query));
    uint64_t left = count_range(state, listing->query);
    for (; left > 0 && visit(listing); left--, entry = tree_next(&cursor))
        add_entry(listing, entry);
    if (left > 0)
        put_bytes(&listing->next, tree_key(entry));
}

/* ---- Actors and reminders ---- */

/* They are listed by a walk down four levels of trees. A cursor is a blob for each. */
enum level { APPLICATIONS, TYPES, ACTORS, REMINDERS, LEVELS };

struct walk {
    enum level last;
    struct bytes only[LEVELS];
    bool filtered[LEVELS];
    struct bytes at[LEVELS]; /* Where to begin at each level, and then where the walk is. */
};

static void add_actor(struct listing *listing, const struct actor *actor)
{
    const struct flow_member *host = flow_host_of(actor);
    const bool idle = list_empty(&actor->inside);
    if (!host && ((listing->query->flags & FLOW_PLACED_ONLY) ||
                  (idle && !actor->state && !actor->reminders)))
        return;
    const struct flow_actor_row row = {
        .application = application_of(actor->type),
        .target = flow_target_of(actor->type, actor),
        .host = host ? host->id : 0,
        .holder = idle ? 0 : REQUEST_OF(actor->inside.next, lock)->id,
        .queued = actor->queued,
        .keys = tree_count(actor->state),
        .reminders = tree_count(actor->reminders),
    };
    flow_put_actor_row(add_row(listing), &row);
}

static void add_reminder(struct listing *listing, const struct reminder *reminder)
{
    const struct payload payload =
        listing->query->flags & FLOW_KEYS_ONLY ? (struct payload){0} : reminder->payload;
    const struct flow_reminder_row row = {
        .application = application_of(reminder->actor->type),
        .target = flow_target_of(reminder->actor->type, reminder->actor),
        .id = tree_key(&reminder->id),
        .method = tree_value(&reminder->id),
        .due = reminder->due.wall,
        .period = reminder->period,
        .firings = reminder->firings,
        .request = reminder->firing ? reminder->firing->id : 0,
        .message.attributes.size = payload.attributes_bytes,
        .message.body.size = payload.excerpt.size - payload.attributes_bytes,
    };
    flow_put_reminder_row(add_row(listing), &row);
    add_hole(listing, payload.excerpt, 0);
}

static struct tree *tree_below(enum level level, struct tree *node)
{
    if (level == APPLICATIONS)
        return CONTAINER_OF(node, struct application, name)->types[FLOW_ACTOR];
    if (level == TYPES)
        return CONTAINER_OF(node, struct type, name)->actors;
    return CONTAINER_OF(node, struct actor, id)->reminders;
}

/* Returns false if the page filled up, with the walk at the first thing that it lacks. */
static bool walk_level(struct listing *listing, struct walk *walk, enum level level,
                       struct tree *root)
{
    struct tree_cursor cursor;
    const struct bytes start = walk->filtered[level] ? walk->only[level] : walk->at[level];
    for (struct tree *node = tree_seek(&cursor, root, start); node; node = tree_next(&cursor)) {
        if (walk->filtered[level] && !bytes_equal(tree_key(node), walk->only[level]))
            break;
        if (!bytes_equal(tree_key(node), walk->at[level]))
            for (size_t below = level + 1; below < LEVELS; below++)
                walk->at[below] = (struct bytes){0};
        walk->at[level] = tree_key(node);
        if (!visit(listing))
            return false;
        if (level == REMINDERS)
            add_reminder(listing, CONTAINER_OF(node, struct reminder, id));
        else if (level == walk->last)
            add_actor(listing, CONTAINER_OF(node, struct actor, id));
        else if (!walk_level(listing, walk, level + 1, tree_below(level, node)))
            return false;
    }
    return true;
}

static void list_named(struct listing *listing)
{
    const struct flow_query *query = listing->query;
    struct walk walk = {
        .last = query->type == FLOW_QUERY_ACTORS ? ACTORS : REMINDERS,
        .only = {query->application, query->target.type, query->target.id, query->key},
        .filtered = {query->application.size, query->target.type.size,
                     query->flags & FLOW_ONE_ACTOR, query->flags & FLOW_ONE_KEY},
    };
    struct reader from = reader_of(query->from);
    for (size_t level = 0; level < LEVELS; level++)
        walk.at[level] = take_blob(&from);
    if (walk_level(listing, &walk, APPLICATIONS, listing->flow->applications))
        return;
    for (size_t level = 0; level < LEVELS; level++)
        put_blob(&listing->next, walk.at[level]);
}

/* ---- Members and requests, whose cursor is an id as a varint ---- */

static uint64_t first_id(const struct listing *listing)
{
    struct reader from = reader_of(listing->query->from);
    return take_varint(&from);
}

static void list_members(struct listing *listing)
{
    const uint64_t first = first_id(listing);
    struct buffer offers = {0};
    LIST_EACH(link, &listing->flow->members) {
        const struct flow_member *member = CONTAINER_OF(link, struct flow_member, link);
        if (member->id < first ||
            !selects(listing->query->application, member->greeting.application))
            continue;
        if (!visit(listing)) {
            put_varint(&listing->next, member->id);
            break;
        }
        const struct flow_member_row row = {
            .member = member->id,
            .greeting = flow_describe_member(member, &offers),
            .draining = member->phase != PHASE_SERVING,
            .actors = member->actor_count,
            .running = member->running_count,
            .sent = member->sent_count,
        };
        flow_put_member_row(add_row(listing), &row);
    }
    buffer_free(&offers);
}

static void describe_wait(const struct request *request, struct flow_request_row *row)
{
    const struct request *other = NULL;
    if (flow_is_repeat(request)) {
        row->wait = FLOW_WAIT_KEY;
        other = request->key->request;
    } else if (flow_is_queued(request)) {
        row->wait = FLOW_WAIT_LOCK;
        other = REQUEST_OF(request->actor->inside.next, lock);
    } else if (!list_empty(&request->children)) {
        row->wait = request->host ? FLOW_WAIT_METHOD : FLOW_WAIT_NESTED;
        other = REQUEST_OF(request->children.next, sibling);
    } else if (request->host) {
        row->wait = FLOW_WAIT_METHOD;
    } else if (flow_waits_for_room(request)) {
        row->wait = FLOW_WAIT_ROOM;
    } else if (flow_lacks_method(request)) {
        row->wait = FLOW_WAIT_DECLINED;
    } else {
        row->wait = flow_is_parked(request) ? FLOW_WAIT_HOST : FLOW_WAIT_BACKOFF;
    }
    row->waits_for = other ? other->id : 0;
}

static void add_request(struct listing *listing, const struct request *request)
{
    struct flow_request_row row = {
        .request = request->id,
        .parent = request->parent ? request->parent->id : 0,
        .application = application_of(request->type),
        .target = flow_target_of(request->type, request->actor),
        .method = flow_method_of(request),
        .action = request->action,
        .origin = request->origin,
        .abort_reason = request->abort_reason,
        .holds_lock = request->inside,
        .sender = request->sender ? request->sender->id : 0,
        .host = request->host ? request->host->id : 0,
        .attempts = request->attempts,
        .age = listing->now - request->created,
        .retry_in = request->retry_at - min_u64(request->retry_at, listing->now),
        .position = request->payload.excerpt.position,
    };
    describe_wait(request, &row);
    flow_put_request_row(add_row(listing), &row);
}

static bool selects_target(const struct flow_query *query, const struct flow_target *target)
{
    return selects(query->target.type, target->type) &&
           (!(query->flags & FLOW_ONE_ACTOR) || bytes_equal(query->target.id, target->id));
}

static bool selects_request(const struct flow_query *query, const struct request *request)
{
    const struct flow_target target = flow_target_of(request->type, request->actor);
    return selects(query->application, application_of(request->type)) &&
           selects_target(query, &target);
}

static void list_requests(struct listing *listing)
{
    const struct list *head = &listing->flow->requests;
    const uint64_t first = first_id(listing);
    const struct request *resumed = flow_find_request(listing->flow, first);
    for (const struct list *link = resumed ? &resumed->link : head->next; link != head;
         link = link->next) {
        const struct request *request = REQUEST_OF(link, link);
        if (request->id < first)
            continue;
        if (!visit(listing)) {
            put_varint(&listing->next, request->id);
            break;
        }
        if (selects_request(listing->query, request))
            add_request(listing, request);
    }
}

/* Null unless it waits for another's lock or idempotency key. */
static const struct request *in_the_way_of(const struct request *request)
{
    if (flow_is_repeat(request))
        return request->key->request;
    return flow_is_queued(request) ? REQUEST_OF(request->actor->inside.next, lock) : NULL;
}

static bool is_listed_with(const struct request *request, const struct request *other)
{
    for (const struct request *up = request; up; up = up->parent)
        if (up == other)
            return true;
    return other->parent == request;
}

/* Follows what the request waits for, until that is running or leads in a circle. */
static void list_obstacles(struct listing *listing, const struct request *request)
{
    enum { STEPS_MAX = 32 };
    const struct request *path[STEPS_MAX], *at = request;
    for (size_t count = 0; count < STEPS_MAX && visit(listing); count++) {
        path[count] = at;
        at = list_empty(&at->children) ? in_the_way_of(at) : REQUEST_OF(at->children.next, sibling);
        for (size_t i = 0; i <= count && at; i++)
            at = path[i] == at ? NULL : at;
        if (!at)
            return;
        if (!is_listed_with(request, at))
            add_request(listing, at);
    }
}

static void list_stack(struct listing *listing)
{
    const struct request *request = flow_find_request(listing->flow, listing->query->request);
    if (!request || !selects_request(listing->query, request))
        return;
    for (const struct request *up = request; up && visit(listing); up = up->parent)
        add_request(listing, up);
    for (const struct list *link = request->children.next;
         link != &request->children && visit(listing); link = link->next)
        add_request(listing, REQUEST_OF(link, sibling));
    list_obstacles(listing, request);
}

/* ---- Failures, whose cursor is an application as a blob and a number as a varint ---- */

static struct excerpt body_of(const struct payload *payload, uint64_t size_max)
{
    struct excerpt body = payload->excerpt;
    body.offset += payload->attributes_bytes;
    body.size = (uint32_t)min_u64(body.size - payload->attributes_bytes, size_max);
    return body;
}

static void add_failure(struct listing *listing, const struct failure *failure)
{
    const struct failed_step *step = &failure->step;
    const bool brief = listing->query->flags & FLOW_KEYS_ONLY;
    const uint32_t most = quoted_bytes_max(listing);
    const struct excerpt arguments = body_of(&step->arguments, brief ? 0 : most);
    struct excerpt error = body_of(&step->error, brief ? FLOW_ERROR_BYTES_BRIEF : most);
    if (listing->query->flags & FLOW_NO_ERRORS)
        error.size = 0;
    struct excerpt attributes = step->error.excerpt;
    const bool whole = !(listing->query->flags & (FLOW_KEYS_ONLY | FLOW_NO_ERRORS | FLOW_ABRIDGED));
    attributes.size = whole ? step->error.attributes_bytes : 0;
    const struct flow_failure_row row = {
        .number = step->number,
        .request = step->request,
        .application = tree_key(&failure->list->name),
        .target = step->target,
        .method = step->method,
        .action = step->action,
        .origin = step->origin,
        .outcome = step->outcome,
        .attempts = step->attempts,
        .time = step->time.wall,
        .arguments.size = arguments.size,
        .error.size = error.size,
        .error_attributes.size = attributes.size,
        .error_cut = error.size < body_of(&step->error, UINT32_MAX).size,
    };
    flow_put_failure_row(add_row(listing), &row);
    add_hole(listing, arguments, (size_t)error.size + attributes.size);
    add_hole(listing, error, attributes.size);
    add_hole(listing, attributes, 0);
}

/* Returns false if the page filled up. */
static bool add_failures(struct listing *listing, const struct failed_list *list, uint64_t first)
{
    const uint64_t only = listing->query->request;
    for (const struct failure *failure = flow_seek_failure(list, max_u64(first, only));
         failure && (!only || failure->step.number == only);
         failure = flow_seek_failure(list, failure->step.number + 1)) {
        if (!visit(listing)) {
            put_blob(&listing->next, tree_key(&list->name));
            put_varint(&listing->next, failure->step.number);
            return false;
        }
        if (selects_target(listing->query, &failure->step.target))
            add_failure(listing, failure);
    }
    return true;
}

static void list_failures(struct listing *listing)
{
    const struct bytes only = listing->query->application;
    struct reader from = reader_of(listing->query->from);
    const struct bytes resumed = take_blob(&from);
    const uint64_t first = take_varint(&from);
    struct tree_cursor cursor;
    struct tree *node =
        tree_seek(&cursor, listing->flow->failures.lists, only.size ? only : resumed);
    while (node && selects(only, tree_key(node)) &&
           add_failures(listing, CONTAINER_OF(node, struct failed_list, name),
                        bytes_equal(tree_key(node), resumed) ? first : 0))
        node = tree_next(&cursor);
}

/* ---- The rest ---- */

/* The cursor is an application's name. */
static void list_stores(struct listing *listing)
{
    const struct bytes only = listing->query->application;
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, listing->flow->applications,
                                       only.size ? only : listing->query->from);
         node && selects(only, tree_key(node)); node = tree_next(&cursor)) {
        if (!visit(listing)) {
            put_bytes(&listing->next, tree_key(node));
            break;
        }
        const struct flow_store_row row =
            flow_describe_store(CONTAINER_OF(node, struct application, name));
        if (row.store != FLOW_STORE_ANY)
            flow_put_store_row(add_row(listing), &row);
    }
}

static void get_key(struct listing *listing)
{
    const struct bytes name = listing->query->key;
    if (!listing->application) /* It is there whenever a member of it asks. */
        return;
    struct flow_key_row row = {0};
    struct payload result = {0};
    const struct key *key = flow_find_key(listing->application, name);
    if (key && key->request)
        row.request = key->request->id;
    else if (!flow_recall_key(listing->flow, listing->application, name, &row.outcome, &result))
        return;
    if (listing->query->flags & FLOW_KEYS_ONLY)
        result = (struct payload){0};
    row.result.attributes.size = result.attributes_bytes;
    row.result.body.size = result.excerpt.size - result.attributes_bytes;
    flow_put_key_row(add_row(listing), &row);
    add_hole(listing, result.excerpt, 0);
}

static void add_deadlock(void *context, struct bytes sentence)
{
    struct listing *listing = context;
    if (visit(listing))
        flow_put_pair(add_row(listing), &(struct flow_pair){.value = sentence});
}

static void list_deadlocks(struct listing *listing)
{
    if (listing->application || !listing->query->application.size)
        flow_list_deadlocks(listing->flow, listing->application, add_deadlock, listing);
}

static void add_counter(struct listing *listing, const char *name, uint64_t value)
{
    struct buffer encoded = {0};
    put_varint(&encoded, value);
    if (visit(listing))
        flow_put_pair(add_row(listing),
                      &(struct flow_pair){bytes_of_text(name), buffer_bytes(&encoded)});
    buffer_free(&encoded);
}

static void list_stats(struct listing *listing)
{
    const struct flow_stats stats = flow_stats(listing->flow);
#define ADD(name) add_counter(listing, #name, stats.name);
    FLOW_COUNTERS(ADD)
    FLOW_LEVELS(ADD)
#undef ADD
}

int flow_inspect(struct flow *flow, const struct flow_query *query, uint64_t wall,
                 struct flow_answer *answer, struct error *error)
{
    static void (*const listers[])(struct listing *) = {
        [FLOW_QUERY_GET] = get,
        [FLOW_QUERY_SCAN] = scan,
        [FLOW_QUERY_COUNT] = count,
        [FLOW_QUERY_REMINDERS] = list_named,
        [FLOW_QUERY_ACTORS] = list_named,
        [FLOW_QUERY_MEMBERS] = list_members,
        [FLOW_QUERY_REQUESTS] = list_requests,
        [FLOW_QUERY_STACK] = list_stack,
        [FLOW_QUERY_DEADLOCKS] = list_deadlocks,
        [FLOW_QUERY_STATS] = list_stats,
        [FLOW_QUERY_STORES] = list_stores,
        [FLOW_QUERY_FAILURES] = list_failures,
        [FLOW_QUERY_KEY] = get_key,
    };
    if ((size_t)query->type >= COUNT_OF(listers) || !listers[query->type])
        return fail(error, -EINVAL, "this node knows no query of type %u; upgrade it",
                    (unsigned)query->type);
    struct listing listing = {
        .flow = flow,
        .query = query,
        .answer = answer,
        .rows = &answer->page,
        .application = flow_find_application(flow, query->application),
        .now = time_after(flow->now.steady, wall - min_u64(wall, flow->now.wall)),
        .rows_left = min_u64(query->limit ? query->limit : UINT64_MAX, FLOW_PAGE_ROWS_MAX),
        .visits_left = VISITS_MAX,
    };
    if (query->type <= FLOW_QUERY_COUNT && listing.application &&
        listing.application->store == FLOW_STORE_REDIS)
        return fail(error, -EINVAL, "%s", flow_outcome_text(FLOW_WRONG_STORE));

    const size_t start = flow_begin_page(&answer->page);
    listers[query->type](&listing);
    const struct flow_page page = {
        .count = listing.count,
        .next = buffer_bytes(&listing.next),
        .epoch = flow->epoch,
    };
    flow_end_page(&answer->page, start, &page);
    buffer_free(&listing.next);
    return 0;
}

void flow_answer_free(struct flow_answer *answer)
{
    buffer_free(&answer->page);
    free(answer->holes);
    *answer = (struct flow_answer){0};
}
