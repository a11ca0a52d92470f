#include "runtime/machine/flow/failures.h"

#include <endian.h>
#include <stdlib.h>

#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/remains.h"
#include "runtime/machine/flow/sentences.h"
#include "runtime/machine/flow/testimony.h"

#define EXPIRY_GRAIN (60 * SECOND) /* So that expiry does not cost a tick for each entry. */

enum {
    ENTRY_OVERHEAD_BYTES = 1024, /* Counted against the limit, which thus bounds their number. */
    MEMORY_PART = 4,             /* Of the budget. */
    EXPIRIES_PER_BATCH = 256,
    SWEEP_ENTRIES = 1024,
};

/* ---- The lists ---- */

static struct failed_list *find_list(const struct flow *flow, struct bytes application)
{
    return OWNER_OF(tree_find(flow->failures.lists, application), struct failed_list, name);
}

struct failure *flow_seek_failure(const struct failed_list *list, uint64_t number)
{
    const uint64_t key = htobe64(number);
    struct tree_cursor cursor;
    return OWNER_OF(tree_seek(&cursor, list->entries, bytes_of(&key, sizeof key)), struct failure,
                    node);
}

struct failure *flow_find_failure(const struct flow *flow, struct bytes application,
                                  uint64_t number)
{
    const struct failed_list *list = find_list(flow, application);
    struct failure *failure = list ? flow_seek_failure(list, number) : NULL;
    return failure && failure->step.number == number ? failure : NULL;
}

static uint64_t bytes_of_failure(const struct failure *failure)
{
    return ENTRY_OVERHEAD_BYTES + failure->memo_bytes + failure->node.value_size +
           failure->step.arguments.excerpt.size + failure->step.error.excerpt.size;
}

static uint64_t cost_of_list(const struct failed_list *list)
{
    const uint64_t count = list ? tree_count(list->entries) : 0;
    if (!count)
        return 0;
    return COST_APPLICATION + list->name.key_size + count * COST_FAILURE +
           tree_bytes(list->entries) + list->memo_memory;
}

static void count_list(struct flow *flow, const struct failed_list *list)
{
    flow->failures.memory += cost_of_list(list);
    flow_add_memory(flow, NULL, cost_of_list(list));
}

static void discount_list(struct flow *flow, const struct failed_list *list)
{
    flow->failures.memory -= cost_of_list(list);
    flow_remove_memory(flow, NULL, cost_of_list(list));
}

uint64_t flow_memory_of_failures(const struct flow *flow, struct bytes application)
{
    return cost_of_list(find_list(flow, application));
}

static void rank_list(struct flow *flow, struct failed_list *list)
{
    const struct failed_step *oldest = &flow_seek_failure(list, 0)->step;
    heap_set(&flow->failures.by_age, &list->age, oldest->time.steady, oldest->number);
    heap_set(&flow->failures.by_size, &list->size, UINT64_MAX - list->bytes, oldest->number);
}

static void unlink_list(struct flow *flow, struct failed_list *list)
{
    heap_remove(&flow->failures.by_age, &list->age);
    heap_remove(&flow->failures.by_size, &list->size);
    tree_remove(&flow->failures.lists, tree_key(&list->name));
}

static struct failure *new_failure(const struct failed_step *step)
{
    struct buffer names = {0};
    flow_put_target(&names, &step->target);
    put_blob(&names, step->method);
    put_blob(&names, step->note);
    const uint64_t key = htobe64(step->number);
    struct failure *failure =
        NEW_NAMED(struct failure, bytes_of(&key, sizeof key), buffer_bytes(&names));
    buffer_free(&names);

    struct reader own = reader_of(tree_value(&failure->node));
    failure->step = *step;
    failure->step.target = flow_take_target(&own);
    failure->step.method = take_blob(&own);
    failure->step.note = take_blob(&own);
    return failure;
}

static void free_failure(struct failure *failure)
{
    flow_free_memo_tree(failure->memos);
    free(failure);
}

struct failure *flow_add_failure(struct flow *flow, struct bytes application,
                                 const struct failed_step *step)
{
    if (flow_find_failure(flow, application, step->number))
        return NULL;
    struct failed_list *list = find_list(flow, application);
    if (!list) {
        list = NEW_NAMED(struct failed_list, application, (struct bytes){0});
        tree_insert(&flow->failures.lists, &list->name);
    }
    struct failure *failure = new_failure(step);
    failure->list = list;
    discount_list(flow, list);
    tree_insert(&list->entries, &failure->node);
    count_list(flow, list);
    flow_add_object(flow, &failure->object, OBJECT_FAILURE);
    list->bytes += bytes_of_failure(failure);
    flow->failures.bytes += bytes_of_failure(failure);
    flow->stats.failed++;
    rank_list(flow, list);
    return failure;
}

void flow_add_failure_memo(struct flow *flow, struct failure *failure, struct memo *memo)
{
    struct failed_list *list = failure->list;
    const uint64_t memory = COST_MEMO + (uint64_t)memo->name.key_size;
    const uint64_t bytes = memory + memo->result.excerpt.size;
    tree_insert(&failure->memos, &memo->name);
    discount_list(flow, list);
    list->memo_memory += memory;
    count_list(flow, list);
    failure->memo_bytes += bytes;
    list->bytes += bytes;
    flow->failures.bytes += bytes;
    rank_list(flow, list);
}

static struct tree *take_memos(struct flow *flow, struct failure *failure)
{
    struct tree *memos = failure->memos;
    flow_touch(flow, &failure->object);
    discount_list(flow, failure->list);
    failure->list->memo_memory -= flow_cost_of_memos(memos);
    count_list(flow, failure->list);
    failure->memos = NULL;
    return memos;
}

/* Frees the list with its last entry. */
static void remove_failure(struct flow *flow, struct failure *failure)
{
    struct failed_list *list = failure->list;
    flow_remove_object(flow, &failure->object);
    discount_list(flow, list);
    tree_remove(&list->entries, tree_key(&failure->node));
    list->memo_memory -= flow_cost_of_memos(failure->memos);
    count_list(flow, list);
    list->bytes -= bytes_of_failure(failure);
    flow->failures.bytes -= bytes_of_failure(failure);
    flow->stats.failed--;
    free_failure(failure);
    if (list->entries) {
        rank_list(flow, list);
    } else {
        unlink_list(flow, list);
        free(list);
    }
}

/* ---- Entering, and leaving unhandled ---- */

static void notice(struct flow *flow, enum flow_notice kind, struct bytes application,
                   const struct failed_step *step, const char *news)
{
    if (!flow->observer)
        return;
    struct buffer out = {0};
    flow_put_application(&out, application);
    flow_put_step(&out, &step->target, step->action, step->method);
    buffer_printf(&out, " (request %ju, failure %ju) %s", (uintmax_t)step->request,
                  (uintmax_t)step->number, news);
    flow->observer->notice(flow->observer, kind, buffer_bytes(&out));
    buffer_free(&out);
}

static void lose_oldest(struct flow *flow, struct failed_list *list, const char *news)
{
    struct failure *failure = flow_seek_failure(list, 0);
    notice(flow, FLOW_NOTICE_LOST, tree_key(&list->name), &failure->step, news);
    flow->stats.failures_lost++;
    remove_failure(flow, failure);
}

/* Events and firings are never refused, so nothing else keeps their failures within the budget. */
static bool is_over_budget(const struct flow *flow)
{
    const uint64_t budget = flow->machine->memory.limit;
    return budget && flow->failures.memory > budget / MEMORY_PART;
}

/* At the cost of whoever holds the most, so that one application cannot push out the others'. A
 * budget that was lowered is met in slices. */
static void make_room(struct flow *flow)
{
    for (size_t lost = 0; flow->failures.bytes > flow->limits.failure_bytes ||
                          (lost < EXPIRIES_PER_BATCH && is_over_budget(flow));
         lost++)
        lose_oldest(flow,
                    CONTAINER_OF(heap_first(&flow->failures.by_size), struct failed_list, size),
                    "is dropped unhandled, because the failed list is full");
}

static void abandon(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    request->abandoned = true;
}

/* Not bsearch(): every replica must get the same result from a list that is out of order. */
static bool lists_call(struct bytes calls, uint64_t call)
{
    for (size_t low = 0, high = calls.size / sizeof call; low < high;) {
        const size_t middle = low + (high - low) / 2;
        const uint64_t listed = load_u64(calls.data + middle * sizeof call);
        if (listed == call)
            return true;
        if (listed < call)
            low = middle + 1;
        else
            high = middle;
    }
    return false;
}

enum flow_outcome flow_apply_abandon(struct flow *flow, const struct input *input)
{
    if (!input->record.ticket.request) {
        LIST_EACH(link, &input->member->sent) {
            struct request *request = REQUEST_OF(link, sent);
            if (request->call && lists_call(input->record.message.body, request->call))
                abandon(flow, request);
        }
        return FLOW_OK;
    }
    const struct request *caller = flow_find_invocation(flow, input->record.ticket);
    if (!caller || caller->host != input->member)
        return FLOW_NOT_FOUND;
    LIST_EACH(link, &caller->children)
        abandon(flow, REQUEST_OF(link, sibling));
    return FLOW_OK;
}

static bool has_listener(const struct request *request)
{
    return request->call && !request->abandoned;
}

static bool is_awaited(const struct request *request)
{
    if (has_listener(request))
        return true;
    if (!request->key)
        return false;
    LIST_EACH(link, &request->key->repeats)
        if (has_listener(REQUEST_OF(link, lock)))
            return true;
    return false;
}

/* An operator or the application's policy has asked for this end. */
static bool is_intended(const struct request *request, enum flow_outcome outcome)
{
    return request->abort_reason == outcome &&
           (outcome == FLOW_KILLED || outcome == FLOW_CANCELLED || outcome == FLOW_PREEMPTED);
}

static void keep_remains(struct flow *flow, struct failure *failure, struct request *request)
{
    flow_gather_remains(flow, request);
    struct tree *remains = flow_take_memos(flow, request, &request->remains);
    while (remains)
        flow_add_failure_memo(flow, failure,
                              CONTAINER_OF(tree_dismantle(&remains), struct memo, name));
}

void flow_keep_if_unheard(struct flow *flow, struct request *request, enum flow_outcome outcome,
                          const struct payload *error)
{
    if (migration_v1(flow->machine->version) || request->action == FLOW_RUN_DEACTIVATE ||
        flow_is_repeat(request) || is_intended(request, outcome) || is_awaited(request))
        return;
    const struct bytes application = tree_key(&request->type->application->name);
    struct failed_step step = {
        .number = ++flow->failures.last_number,
        .request = request->id,
        .name = flow_name_of_step(request),
        .target = flow_target_of(request->type, request->actor),
        .method = flow_method_of(request),
        .note = flow_note_of(request),
        .action = request->action,
        .origin = request->origin,
        .outcome = outcome,
        .tail_step = flow_is_tail_step(request),
        .attempts = request->attempts,
        .time = flow->now,
        .arguments = request->payload,
    };
    if (error)
        step.error = *error;
    struct failure *failure = flow_add_failure(flow, application, &step);
    CHECK(failure);
    keep_remains(flow, failure, request);
    flow->stats.failures++;
    notice(flow, FLOW_NOTICE_FAILED, application, &step, "has failed; see `keel failed list`");
    make_room(flow);
}

static uint64_t next_expiry(const struct flow *flow)
{
    if (!flow->failures.by_age.count)
        return NEVER;
    const uint64_t lifetime = flow->limits.failure_lifetime;
    return time_after(
        round_up(heap_first_key(&flow->failures.by_age), min_u64(lifetime, EXPIRY_GRAIN)),
        lifetime);
}

uint64_t flow_failures_deadline(const struct flow *flow)
{
    return list_empty(&flow->failures.purged) ? next_expiry(flow) : flow->now.steady;
}

static void sweep_purged(struct flow *flow)
{
    struct list *purged = &flow->failures.purged;
    for (size_t budget = SWEEP_ENTRIES; budget > 0 && !list_empty(purged); budget--) {
        struct failed_list *list = CONTAINER_OF(purged->next, struct failed_list, purged);
        struct failure *failure = OWNER_OF(tree_dismantle(&list->entries), struct failure, node);
        if (failure) {
            flow_remove_object(flow, &failure->object);
            free_failure(failure);
        } else {
            list_pop(purged);
            free(list);
        }
    }
}

void flow_expire_failures(struct flow *flow)
{
    for (size_t n = 0; n < EXPIRIES_PER_BATCH && next_expiry(flow) <= flow->now.steady; n++)
        lose_oldest(flow, CONTAINER_OF(heap_first(&flow->failures.by_age), struct failed_list, age),
                    "is dropped unhandled, because its time in the failed list is over");
    sweep_purged(flow);
}

/* ---- What an operator does ---- */

static void reissue(struct flow *flow, struct bytes application, struct failure *failure)
{
    const struct failed_step *step = &failure->step;
    struct type *type = flow_get_type(flow, flow_get_application(flow, application), &step->target);
    struct request *request = flow_new_request(flow, type, step->origin);
    request->action = step->action;
    request->payload = step->arguments;
    flow_set_method(flow, request, step->method, step->note);
    flow_give_remains(flow, request, take_memos(flow, failure));
    flow_resume_step(flow, request,
                     (struct resumption){step->name, step->attempts, step->tail_step}, request);
    flow_testify_issue(flow, request, step->target.id, NULL);
    flow_arrive(flow, request, step->target.id);
}

/* Running a failure again is a way to be rid of it, so it may use the reserve of memory. */
static enum flow_outcome admit_retry(struct flow *flow, struct bytes name,
                                     const struct failed_step *step)
{
    struct application *application = flow_get_application(flow, name);
    const uint64_t growth = COST_REQUEST - COST_FAILURE + flow_cost_of_target(&step->target);
    enum flow_outcome outcome = flow_admit_requests(flow, application, 1, BUDGET_NEW_WORK);
    if (outcome == FLOW_OK)
        outcome = flow_admit_memory(flow, application, growth, BUDGET_RUNNING);
    flow_collect_application(flow, application);
    return outcome;
}

enum flow_outcome flow_apply_to_failures(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    if (!flow_may_administer(input, record->name))
        return FLOW_DENIED;
    const bool all = record->flags & FLOW_ALL, retry = record->type == FLOW_RETRY_FAILED;
    const uint64_t last = record->ticket.request, first = all ? 0 : last;
    uint64_t *taken = &flow->result.removed;
    while (*taken < FLOW_FAILURES_PER_RECORD) {
        const struct failed_list *list = find_list(flow, record->name);
        struct failure *failure = list ? flow_seek_failure(list, first) : NULL;
        if (!failure || failure->step.number > last)
            break;
        const enum flow_outcome admission =
            retry ? admit_retry(flow, record->name, &failure->step) : FLOW_OK;
        if (admission != FLOW_OK)
            return *taken ? FLOW_OK : admission;
        if (retry)
            reissue(flow, record->name, failure);
        remove_failure(flow, failure);
        ++*taken;
    }
    return FLOW_OK;
}

enum flow_outcome flow_apply_keep_failed(struct flow *flow, const struct input *input)
{
    if (input->member && !(input->member->greeting.flags & FLOW_ADMINISTRATOR))
        return FLOW_DENIED;
    flow->result.removed = flow->limits.failure_lifetime;
    if (input->record.timeout)
        flow->limits.failure_lifetime = input->record.timeout;
    return FLOW_OK;
}

void flow_purge_failures(struct flow *flow, struct bytes application)
{
    flow_testify_purge(flow, application);
    struct failed_list *list = find_list(flow, application);
    if (!list)
        return;
    unlink_list(flow, list);
    discount_list(flow, list);
    flow->failures.bytes -= list->bytes;
    flow->stats.failed -= tree_count(list->entries);
    list->snapshot = flow->saving.writer.number;
    list_append(&flow->failures.purged, &list->purged);
}

static void free_list(struct failed_list *list)
{
    for (struct tree *node; (node = tree_dismantle(&list->entries));)
        free_failure(CONTAINER_OF(node, struct failure, node));
    free(list);
}

void flow_free_failures(struct flow *flow)
{
    for (struct tree *node; (node = tree_dismantle(&flow->failures.lists));)
        free_list(CONTAINER_OF(node, struct failed_list, name));
    LIST_EACH(link, &flow->failures.purged)
        free_list(CONTAINER_OF(link, struct failed_list, purged));
    heap_free(&flow->failures.by_age);
    heap_free(&flow->failures.by_size);
}
