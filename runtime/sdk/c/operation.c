#include "runtime/sdk/c/internal.h"

#include <stdalign.h>
#include <stdlib.h>

/* ---- Operations ---- */

static void finish(struct operation *operation, int status)
{
    operation->status = status;
    loop_action_finish(operation->keel->process->scheduler, &operation->action);
}

static void answered(struct member_request *request, const struct member_answer *answer)
{
    struct operation *operation = CONTAINER_OF(request, struct operation, request);
    if (answer->status < 0)
        fail(operation->error, answer->status, "%.*s", BYTES_ARGS(answer->message.body));
    else if (operation->take)
        operation->take(operation, answer);
    finish(operation, answer->status);
}

/* Returns false if it has to wait for credit. */
static bool try_issue(struct operation *operation)
{
    const bool awaited = operation->error != NULL;
    struct error error;
    int status = operation->issue(operation, &error);
    if (status == -EAGAIN)
        return false;
    if (status < 0 && operation->refused) {
        operation->refused(operation, &error);
        status = OPERATION_DONE;
    }
    if (status < 0)
        *operation->error = error;
    if (status != 0 && awaited)
        finish(operation, status < 0 ? status : 0);
    return true;
}

static void start(struct loop_action *action)
{
    struct operation *operation = CONTAINER_OF(action, struct operation, action);
    struct process *process = operation->keel->process;
    struct list *queue = operation->keel->invocation ? &process->starved_steps : &process->starved;
    if (list_empty(queue) && try_issue(operation))
        return;
    list_append(queue, &operation->link);
    scheduler_demand(process->scheduler, +1);
}

static void retry(struct process *process, struct list *queue)
{
    for (struct list *link; (link = list_pop(queue));) {
        if (!try_issue(CONTAINER_OF(link, struct operation, link))) {
            list_prepend(queue, link);
            return;
        }
        scheduler_demand(process->scheduler, -1);
    }
}

void operations_retry(struct process *process)
{
    retry(process, &process->starved_steps);
    retry(process, &process->starved);
}

int operation_perform(struct keel *keel, struct operation *operation)
{
    operation->keel = keel;
    operation->request.done = answered;
    operation->action.start = start;
    operation->error = scheduler_error();
    scheduler_perform(keel->process->scheduler, &operation->action);
    return operation->status;
}

struct loop_action *operation_action(struct keel *keel, struct operation *operation)
{
    operation->keel = keel;
    operation->action.start = start;
    return &operation->action;
}

/* ---- Records and queries ---- */

struct record_operation {
    struct operation operation;
    const struct flow_record *record;
    struct record_reply *reply;
    struct keel_bytes body;
};

static int issue_record(struct operation *operation, struct error *error)
{
    const struct record_operation *own =
        CONTAINER_OF(operation, struct record_operation, operation);
    const struct keel *keel = operation->keel;
    const int status = member_send(keel->process->member, keel->invocation, own->record,
                                   own->reply ? &operation->request : NULL, error);
    return status == 0 && !own->reply ? OPERATION_DONE : status;
}

static void take_reply(struct operation *operation, const struct member_answer *answer)
{
    struct record_operation *own = CONTAINER_OF(operation, struct record_operation, operation);
    own->reply->removed = answer->removed;
    if (own->reply->body)
        own->body = block_copy(answer->message.body);
}

int perform_record(struct keel *keel, const struct flow_record *record, struct record_reply *reply)
{
    struct record_operation own = {
        .operation = {.issue = issue_record, .take = take_reply},
        .record = record,
        .reply = reply,
        .body = block_copy((struct bytes){0}),
    };
    const int status = operation_perform(keel, &own.operation);
    if (reply && reply->body) {
        block_adopt(keel, own.body);
        *reply->body = own.body;
    }
    return status;
}

struct query_operation {
    struct operation operation;
    const struct flow_query *query;
    struct kept_page *kept;
};

static void take_page(struct operation *operation, const struct member_answer *answer)
{
    struct kept_page *kept = CONTAINER_OF(operation, struct query_operation, operation)->kept;
    const struct bytes rows = answer->page.rows.rest;
    kept->memory.size = 0;
    buffer_reserve(&kept->memory, rows.size + answer->page.next.size);
    put_bytes(&kept->memory, rows);
    put_bytes(&kept->memory, answer->page.next);
    kept->page = answer->page;
    kept->page.rows = reader_of(bytes_of(kept->memory.data, rows.size));
    kept->page.next = bytes_after(buffer_bytes(&kept->memory), rows.size);
}

int operation_read(struct operation *operation, const struct flow_query *query, struct error *error)
{
    const struct keel *keel = operation->keel;
    struct member_answer answer = {0};
    const int status = member_read(keel->process->member, keel->invocation, query, &answer.page,
                                   &operation->request, error);
    if (status == MEMBER_DONE)
        operation->take(operation, &answer);
    return status;
}

static int issue_query(struct operation *operation, struct error *error)
{
    return operation_read(operation,
                          CONTAINER_OF(operation, struct query_operation, operation)->query, error);
}

int perform_query(struct keel *keel, const struct flow_query *query, struct kept_page *page)
{
    struct query_operation own = {
        .operation = {.issue = issue_query, .take = take_page},
        .query = query,
        .kept = page,
    };
    return operation_perform(keel, &own.operation);
}

/* ---- What the user is handed ---- */

struct result_block {
    struct list link;
    alignas(max_align_t) uint8_t data[];
};

static const alignas(max_align_t) uint8_t nothing[1];

static struct result_block *block_of(struct keel_bytes bytes)
{
    return bytes.data && bytes.data != nothing ? CONTAINER_OF(bytes.data, struct result_block, data)
                                               : NULL;
}

struct keel_bytes block_copy(struct bytes bytes)
{
    if (!bytes.size)
        return keel_data(nothing, 0);
    struct result_block *block = must_alloc(sizeof *block + bytes.size + 1);
    block->link = (struct list){0};
    bytes_copy(block->data, bytes);
    block->data[bytes.size] = 0;
    return keel_data(block->data, bytes.size);
}

void block_adopt(struct keel *keel, struct keel_bytes bytes)
{
    struct result_block *block = block_of(bytes);
    if (block && keel->invocation)
        list_append(&keel->blocks, &block->link);
}

void blocks_free(struct keel *keel)
{
    for (struct list *link; (link = list_pop(&keel->blocks));)
        free(CONTAINER_OF(link, struct result_block, link));
}

void keel_free(struct keel_bytes *bytes)
{
    struct result_block *block = block_of(*bytes);
    if (block)
        list_remove(&block->link);
    free(block);
    *bytes = keel_data(nothing, 0);
}

const char *keel_error(void)
{
    return scheduler_error()->message;
}

/* The empty statement keeps a link-time optimiser from finding out that this is constant. */
__attribute__((noinline)) int *keel_errno_location(void)
{
    __asm__ volatile("");
    return __errno_location();
}

int take_sized(void *to, size_t size, const void *from, const char *name)
{
    enum { SIZE_MAX_BELIEVED = 4096 };
    memset(to, 0, size);
    if (!from)
        return 0;
    const size_t given = *(const size_t *)from;
    if (given <= sizeof given || given > SIZE_MAX_BELIEVED || given % sizeof(uint32_t))
        return sdk_fail(-EINVAL, "set the `size` field to sizeof(struct %s)", name);
    for (size_t i = size; i < given; i++)
        if (((const uint8_t *)from)[i])
            return sdk_fail(-EINVAL, "struct %s uses a field that libkeel %s lacks; upgrade it",
                            name, KEEL_VERSION);
    memcpy(to, from, min_u64(size, given));
    return 0;
}
