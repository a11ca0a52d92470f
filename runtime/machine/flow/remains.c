#include "runtime/machine/flow/remains.h"

#include <stdlib.h>

#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/testimony.h"

/* These numbers are stored. */
enum remains_kind { REMAINS_OF_MEMO = 0, REMAINS_OF_CALL = 1 };

static void put_step(struct buffer *key, struct step_name name)
{
    put_u64(key, name.request);
    put_u64(key, name.step);
}

static void begin_key(struct buffer *key, struct step_name owner, enum remains_kind kind)
{
    key->size = 0;
    put_step(key, owner);
    put_u8(key, (uint8_t)kind);
}

static struct memo *memo_of(struct tree *node)
{
    return OWNER_OF(node, struct memo, name);
}

static struct memo *copy_memo(struct flow *flow, const struct request *owner,
                              const struct memo *memo, struct bytes name)
{
    struct memo *copy = flow_new_memo(flow, owner, name);
    copy->outcome = memo->outcome;
    copy->result = memo->result;
    return copy;
}

/* ---- Failing ---- */

static bool are_equal_calls(const struct memo *a, const struct memo *b)
{
    const size_t size = FLOW_MEMORY_DIGEST_BYTES;
    return a->name.key_size >= size && b->name.key_size >= size &&
           memcmp(tree_key(&a->name).data, tree_key(&b->name).data, size) == 0;
}

/* An operator retries once the cause is mended, so a call that failed is to run again. But not if
 * the method went on to repeat it with success, for it would then have succeeded twice. */
static void keep_memos(struct flow *flow, struct request *request)
{
    struct tree *tree = flow_take_memos(flow, request, &request->memos);
    size_t count = 0;
    void **memos = must_calloc(tree_count(tree), sizeof *memos);
    while (tree)
        memos[count++] = memo_of(tree_dismantle(&tree));
    struct buffer key = {0};
    const struct memo *later = NULL;
    for (size_t i = count; i > 0; i--) {
        const struct memo *memo = memos[i - 1];
        if (memo->outcome == FLOW_OK || (later && are_equal_calls(memo, later))) {
            begin_key(&key, flow_name_of_step(request), REMAINS_OF_MEMO);
            put_bytes(&key, tree_key(&memo->name));
            flow_add_memo(flow, request, &request->remains,
                          copy_memo(flow, request, memo, buffer_bytes(&key)));
            later = memo;
        }
    }
    while (count > 0)
        free(memos[--count]);
    free(memos);
    buffer_free(&key);
}

static void keep_call(struct flow *flow, const struct request *call)
{
    struct request *caller = call->parent;
    struct buffer key = {0};
    begin_key(&key, flow_name_of_step(caller), REMAINS_OF_CALL);
    put_blob(&key, tree_key(&call->memo->name));
    put_step(&key, flow_name_of_step(call));
    put_varint(&key, call->attempts);
    if (flow_is_tail_step(call)) {
        const struct flow_target target = flow_target_of(call->type, call->actor);
        flow_put_target(&key, &target);
        put_blob(&key, flow_method_of(call));
    }
    struct memo *entry = flow_new_memo(flow, caller, buffer_bytes(&key));
    if (flow_is_tail_step(call))
        entry->result = call->payload;
    flow_add_memo(flow, caller, &caller->remains, entry);
    buffer_free(&key);
}

void flow_gather_remains(struct flow *flow, struct request *request)
{
    if (request->memos)
        keep_memos(flow, request);
    /* Nobody will hear how these end, so the retry makes them again, with the same keys. */
    LIST_EACH(link, &request->children) {
        const struct request *call = REQUEST_OF(link, sibling);
        if (call->memo)
            keep_call(flow, call);
    }
}

void flow_leave_remains_to_caller(struct flow *flow, struct request *call)
{
    struct request *caller = call->parent;
    flow_gather_remains(flow, call);
    keep_call(flow, call);
    flow_touch(flow, &call->object);
    flow_touch(flow, &caller->object);
    /* The smaller moves, or a deep stack would take quadratic time to fail. */
    if (tree_count(call->remains) > tree_count(caller->remains)) {
        struct tree *larger = call->remains;
        call->remains = caller->remains;
        caller->remains = larger;
    }
    while (call->remains)
        flow_add_memo(flow, caller, &caller->remains,
                      flow_remove_memo(flow, call, &call->remains, memo_of(call->remains)));
}

/* ---- Resuming ---- */

static struct memo *first_with_prefix(struct tree *remains, struct bytes prefix)
{
    struct tree_cursor cursor;
    struct tree *node = tree_seek(&cursor, remains, prefix);
    return node && bytes_start_with(tree_key(node), prefix) ? memo_of(node) : NULL;
}

static struct bytes key_after(const struct memo *memo, size_t prefix)
{
    return bytes_slice(tree_key(&memo->name), prefix, memo->name.key_size - prefix);
}

/* Its attempts count on, so that the method can tell that it has run before. */
void flow_resume_step(struct flow *flow, struct request *request, struct resumption at,
                      struct request *keeper)
{
    request->attempts = at.attempts;
    request->dispatches = at.attempts + at.tail_step;
    request->promised = true;
    request->inherited = at.name;
    machine_add_to_digest(flow->machine, request->id, at.name.request);
    struct buffer prefix = {0};
    begin_key(&prefix, at.name, REMAINS_OF_MEMO);
    for (struct memo *kept; (kept = first_with_prefix(keeper->remains, buffer_bytes(&prefix)));) {
        flow_add_memo(flow, request, &request->memos,
                      copy_memo(flow, request, kept, key_after(kept, prefix.size)));
        flow_drop_memo(flow, keeper, flow_remove_memo(flow, keeper, &keeper->remains, kept));
    }
    buffer_free(&prefix);
}

static void read_call(struct reader in, struct input *call, struct failed_call *found)
{
    found->at.name.request = take_u64(&in);
    found->at.name.step = take_u64(&in);
    found->at.attempts = take_varint(&in);
    found->at.tail_step = in.rest.size > 0;
    if (!found->at.tail_step)
        return;
    call->record.type = FLOW_REQUEST;
    call->record.target = flow_take_target(&in);
    call->record.name = take_blob(&in);
    call->payload = found->entry->result;
}

bool flow_find_failed_call(struct request *caller, struct bytes name, struct input *call,
                           struct failed_call *found)
{
    if (!caller->inherited.request)
        return false;
    struct buffer prefix = {0};
    begin_key(&prefix, caller->inherited, REMAINS_OF_CALL);
    put_blob(&prefix, name);
    *found = (struct failed_call){0};
    for (struct request *keeper = caller; keeper && !found->entry; keeper = keeper->parent) {
        found->keeper = keeper;
        found->entry = first_with_prefix(keeper->remains, buffer_bytes(&prefix));
    }
    if (found->entry)
        read_call(reader_of(key_after(found->entry, prefix.size)), call, found);
    buffer_free(&prefix);
    return found->entry;
}

struct request *flow_resume_call(struct flow *flow, const struct input *call,
                                 struct request *caller, const struct failed_call *failed)
{
    struct request *keeper = failed->keeper;
    struct request *request = flow_begin_request(flow, call, caller);
    request->payload = call->payload;
    flow_resume_step(flow, request, failed->at, keeper);
    flow_testify_issue(flow, request, call->record.target.id, call);
    flow_arrive(flow, request, call->record.target.id);
    flow_drop_memo(flow, keeper, flow_remove_memo(flow, keeper, &keeper->remains, failed->entry));
    return request;
}
