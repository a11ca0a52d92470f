/* What an operator can do to requests and applications. */
#include "runtime/machine/flow/failures.h"

static bool has_access(const struct flow_member *member, struct bytes application)
{
    return (member->greeting.flags & FLOW_ADMINISTRATOR) ||
           (member->application && bytes_equal(member->greeting.application, application));
}

bool flow_member_may_read(const struct flow *flow, uint64_t member, struct bytes application)
{
    const struct flow_member *found = flow_find_member(flow, member);
    return found && has_access(found, application);
}

bool flow_may_administer(const struct input *input, struct bytes application)
{
    return !input->member || has_access(input->member, application);
}

static enum flow_outcome find_subject(const struct flow *flow, const struct input *input,
                                      struct request **request)
{
    *request = flow_find_request(flow, input->record.ticket.request);
    if (!*request)
        return FLOW_NOT_FOUND;
    return flow_may_administer(input, tree_key(&(*request)->type->application->name)) ? FLOW_OK
                                                                                      : FLOW_DENIED;
}

enum flow_outcome flow_apply_retry(struct flow *flow, const struct input *input)
{
    struct request *request;
    const enum flow_outcome outcome = find_subject(flow, input, &request);
    if (outcome != FLOW_OK)
        return outcome;
    if (flow_lacks_method(request)) {
        flow_unpark(flow, request);
        request->tried = (struct tried){0};
    } else if (request->retry_at <= flow->now.steady) {
        return FLOW_BUSY;
    }
    flow_touch(flow, &request->object);
    request->retry_at = flow->now.steady;
    flow_review_soon(flow, request);
    return FLOW_OK;
}

enum flow_outcome flow_apply_kill(struct flow *flow, const struct input *input)
{
    struct request *request;
    const enum flow_outcome outcome = find_subject(flow, input, &request);
    if (outcome != FLOW_OK)
        return outcome;
    /* Freeing an actor should not cost the request. */
    if (request->abort_reason == FLOW_OK)
        flow_keep_if_unheard(flow, request,
                             flow_lacks_method(request) ? FLOW_NO_METHOD : FLOW_KILLED, NULL);
    flow_kill(flow, request);
    return FLOW_OK;
}
