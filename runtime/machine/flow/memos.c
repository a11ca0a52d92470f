#include "runtime/machine/flow/memos.h"

#include <stdlib.h>

#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/remains.h"

struct memo *flow_new_memo(struct flow *flow, const struct request *request, struct bytes name)
{
    flow_add_memory(flow, request->type->application, COST_MEMO + name.size);
    return NEW_NAMED(struct memo, name, (struct bytes){0});
}

void flow_drop_memo(struct flow *flow, const struct request *request, struct memo *memo)
{
    flow_remove_memory(flow, request->type->application, COST_MEMO + (uint64_t)memo->name.key_size);
    free(memo);
}

static struct memo *find(const struct request *request, struct bytes name)
{
    return OWNER_OF(tree_find(request->memos, name), struct memo, name);
}

bool flow_add_memo(struct flow *flow, struct request *request, struct tree **tree,
                   struct memo *memo)
{
    if (tree_find(*tree, tree_key(&memo->name))) {
        flow_drop_memo(flow, request, memo);
        return false;
    }
    flow_touch(flow, &request->object);
    tree_insert(tree, &memo->name);
    flow->stats.memos++;
    return true;
}

struct memo *flow_remove_memo(struct flow *flow, struct request *request, struct tree **tree,
                              struct memo *memo)
{
    flow_touch(flow, &request->object);
    CHECK(tree_remove(tree, tree_key(&memo->name)));
    flow->stats.memos--;
    return memo;
}

void flow_free_memo_tree(struct tree *tree)
{
    while (tree)
        free(CONTAINER_OF(tree_dismantle(&tree), struct memo, name));
}

void flow_forget_memos(struct flow *flow, struct request *request)
{
    if (request->memos)
        flow_free_memo_tree(flow_take_memos(flow, request, &request->memos));
    if (request->remains)
        flow_free_memo_tree(flow_take_memos(flow, request, &request->remains));
}

uint64_t flow_cost_of_memos(const struct tree *memos)
{
    return (uint64_t)tree_count(memos) * COST_MEMO + tree_bytes(memos);
}

struct tree *flow_take_memos(struct flow *flow, struct request *request, struct tree **tree)
{
    flow_touch(flow, &request->object);
    struct tree *memos = *tree;
    *tree = NULL;
    flow->stats.memos -= tree_count(memos);
    flow_remove_memory(flow, request->type->application, flow_cost_of_memos(memos));
    return memos;
}

void flow_give_remains(struct flow *flow, struct request *request, struct tree *remains)
{
    CHECK(!request->remains);
    request->remains = remains;
    flow->stats.memos += tree_count(remains);
    flow_add_memory(flow, request->type->application, flow_cost_of_memos(remains));
}

void flow_free_memos(struct request *request)
{
    flow_free_memo_tree(request->memos);
    flow_free_memo_tree(request->remains);
    free(request->memo);
}

static enum flow_outcome admit(const struct flow *flow, const struct request *request,
                               struct bytes name)
{
    if (tree_count(request->memos) >= FLOW_MEMORIES_MAX || flow->stats.memos >= flow->limits.keys)
        return FLOW_OVERLOADED;
    return flow_admit_memory(flow, request->type->application, COST_MEMO + name.size,
                             BUDGET_RUNNING);
}

/* Null once the invocation has stopped or is to stop. */
static struct request *find_owner(const struct flow *flow, const struct input *input)
{
    struct request *request = flow_own_invocation(flow, input);
    return request && request->abort_reason == FLOW_OK ? request : NULL;
}

static void keep(struct flow *flow, struct request *request, struct memo *memo)
{
    machine_add_to_digest(flow->machine, request->id,
                          memo->result.excerpt.position << 8 | memo->outcome);
    flow_add_memo(flow, request, &request->memos, memo);
}

static void answer(struct flow *flow, const struct input *input, const struct memo *memo)
{
    struct flow_delivery delivery = {
        .type = FLOW_ANSWER,
        .sequence = input->sequence,
        .outcome = memo->outcome,
        .flags = memo->outcome == FLOW_OK ? 0 : FLOW_REMEMBERS,
    };
    flow_deliver(flow, input->member, &delivery, &memo->result);
    flow->stats.recalls++;
}

/* ---- Nested calls ---- */

enum flow_outcome flow_apply_remembered_call(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    if (!(record->flags & FLOW_WANTS_ANSWER) || !record->key.size ||
        record->key.size > FLOW_MEMORY_NAME_BYTES_MAX)
        return FLOW_INVALID;
    struct request *caller = find_owner(flow, input);
    if (!caller)
        return FLOW_PREEMPTED;
    const struct memo *memo = find(caller, record->key);
    if (memo) {
        answer(flow, input, memo);
        return FLOW_OK;
    }
    struct input call = *input;
    call.record.key = (struct bytes){0}; /* It is no idempotency key. */
    struct failed_call failed;
    const bool resumes = flow_find_failed_call(caller, record->key, &call, &failed);
    if (!resumes && tree_count(caller->remains) >= FLOW_MEMORIES_MAX)
        return FLOW_OVERLOADED;
    enum flow_outcome admission = admit(flow, caller, record->key);
    if (admission == FLOW_OK)
        admission = flow_admit_request(flow, &call, caller);
    if (admission != FLOW_OK)
        return admission;
    struct request *request = resumes ? flow_resume_call(flow, &call, caller, &failed)
                                      : flow_issue_request(flow, &call, caller);
    request->memo = flow_new_memo(flow, request, record->key);
    return FLOW_OK;
}

void flow_remember_answer(struct flow *flow, struct request *call, enum flow_outcome outcome,
                          const struct payload *result)
{
    flow_touch(flow, &call->object);
    struct memo *memo = call->memo;
    call->memo = NULL;
    /* An error is kept too, since the calls that the callee made before it stay done. */
    if (!call->parent || !flow_is_owed(call)) {
        flow_drop_memo(flow, call, memo);
        return;
    }
    memo->outcome = outcome;
    if (result)
        memo->result = *result;
    keep(flow, call->parent, memo);
}

/* ---- Effects outside ---- */

enum flow_outcome flow_apply_remember(struct flow *flow, const struct input *input)
{
    struct request *request = find_owner(flow, input);
    if (!request)
        return FLOW_PREEMPTED;
    const enum flow_outcome admission = admit(flow, request, input->record.key);
    if (admission != FLOW_OK)
        return admission;
    struct memo *memo = flow_new_memo(flow, request, input->record.key);
    memo->result = input->payload;
    keep(flow, request, memo);
    return FLOW_OK;
}

enum flow_outcome flow_apply_recall(struct flow *flow, const struct input *input)
{
    const struct request *request = find_owner(flow, input);
    if (!request)
        return FLOW_PREEMPTED;
    const struct memo *memo = find(request, input->record.key);
    if (!memo)
        return FLOW_NOT_FOUND;
    answer(flow, input, memo);
    return FLOW_OK;
}
