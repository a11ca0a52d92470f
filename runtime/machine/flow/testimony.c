#include "runtime/machine/flow/testimony.h"

void flow_set_witness(struct flow *flow, struct flow_witness *witness)
{
    flow->witness = witness;
}

static struct flow_subject subject_of(const struct flow *flow, const struct request *request)
{
    return (struct flow_subject){tree_key(&request->type->application->name), request->id,
                                 flow->now.wall};
}

/* These two fill their structs in place. A returned one is copied with wide loads, which stall
 * until the narrow stores that made it have reached the cache. */

HOT void describe_callee(const struct request *request, struct flow_callee *callee)
{
    callee->target = flow_target_of(request->type, request->actor);
    callee->method = flow_step_name(request->action, flow_method_of(request));
}

HOT void describe_body(const struct flow *flow, const struct payload *payload,
                       struct flow_body *body)
{
    *body = (struct flow_body){0};
    if (!payload)
        return;
    body->excerpt.position = payload->excerpt.position;
    body->excerpt.offset = payload->excerpt.offset + payload->attributes_bytes;
    body->excerpt.size = payload->excerpt.size - payload->attributes_bytes;
    if (flow->applying && flow->applying->position == body->excerpt.position)
        body->bytes = bytes_slice(flow->applying->body, body->excerpt.offset, body->excerpt.size);
}

/* Set field by field, since clearing it all first is a measurable part of history's cost. */
static void describe_sender(const struct flow *flow, const struct input *input,
                            struct flow_step *step)
{
    step->member = input ? input->member->id : 0;
    step->member_name = input ? input->member->greeting.name : (struct bytes){0};
    step->parent = 0;
    if (!input || !input->record.ticket.request)
        return;
    const struct request *parent = flow_own_invocation(flow, input);
    if (parent) {
        step->parent = parent->id;
        describe_callee(parent, &step->caller);
    }
}

void flow_testify_issue(const struct flow *flow, const struct request *request, struct bytes id,
                        const struct input *input)
{
    if (!flow->witness)
        return;
    struct flow_step step;
    describe_callee(request, &step.callee);
    step.callee.target.id = request->type->kind == FLOW_ACTOR ? id : (struct bytes){0};
    describe_body(flow, &request->payload, &step.arguments);
    step.origin = request->origin;
    step.tail = false;
    describe_sender(flow, input, &step);
    const struct flow_subject subject = subject_of(flow, request);
    flow->witness->issued(flow->witness, &subject, &step);
}

void flow_testify_tail_call(const struct flow *flow, const struct request *request,
                            const struct input *input)
{
    if (!flow->witness)
        return;
    struct flow_step step = {
        .callee = {input->record.target, input->record.name},
        .origin = request->origin,
        .tail = true,
        .member = input->member->id,
        .member_name = input->member->greeting.name,
    };
    describe_callee(request, &step.caller);
    describe_body(flow, &input->payload, &step.arguments);
    if (step.callee.target.kind == FLOW_SERVICE)
        step.callee.target.id = (struct bytes){0};
    const struct flow_subject subject = subject_of(flow, request);
    flow->witness->issued(flow->witness, &subject, &step);
}

void flow_testify_start(const struct flow *flow, const struct request *request)
{
    if (!flow->witness)
        return;
    const struct flow_subject subject = subject_of(flow, request);
    flow->witness->started(flow->witness, &subject, request->host->id);
}

void flow_testify_setback(const struct flow *flow, const struct request *request,
                          enum flow_setback setback, enum flow_outcome outcome,
                          const struct payload *error)
{
    if (!flow->witness)
        return;
    const struct flow_subject subject = subject_of(flow, request);
    struct flow_body body;
    describe_body(flow, error, &body);
    flow->witness->set_back(flow->witness, &subject, setback, outcome, &body);
}

void flow_testify_end(const struct flow *flow, const struct request *request,
                      enum flow_outcome outcome, const struct payload *result)
{
    if (!flow->witness)
        return;
    const struct flow_subject subject = subject_of(flow, request);
    struct flow_body body;
    describe_body(flow, result, &body);
    flow->witness->ended(flow->witness, &subject, outcome, &body);
}

void flow_testify_purge(const struct flow *flow, struct bytes application)
{
    if (flow->witness)
        flow->witness->purged(flow->witness, application);
}

void flow_testify_reset(const struct flow *flow)
{
    if (flow->witness)
        flow->witness->reset(flow->witness);
}
