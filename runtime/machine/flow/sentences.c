#include "runtime/machine/flow/sentences.h"

enum { NAME_SHOWN_MAX = 48 };

static void put_name(struct buffer *out, struct bytes name)
{
    put_bytes(out, bytes_slice(name, 0, min_u64(name.size, NAME_SHOWN_MAX)));
    if (name.size > NAME_SHOWN_MAX)
        put_text(out, "...");
}

void flow_put_application(struct buffer *out, struct bytes name)
{
    put_text(out, "in application ");
    put_name(out, name);
    put_text(out, ", ");
}

void flow_put_step(struct buffer *out, const struct flow_target *target, enum flow_action action,
                   struct bytes method)
{
    put_name(out, target->type);
    if (target->id.size) {
        put_text(out, "/");
        put_name(out, target->id);
    }
    put_text(out, " ");
    put_name(out, flow_step_name(action, method));
}

void flow_put_request(struct buffer *out, const struct request *request)
{
    const struct flow_target target = flow_target_of(request->type, request->actor);
    flow_put_step(out, &target, request->action, flow_method_of(request));
    buffer_printf(out, " (request %ju)", (uintmax_t)request->id);
}

void flow_notice_declined(struct flow *flow, const struct request *request)
{
    if (!flow->observer)
        return;
    struct buffer out = {0};
    flow_put_application(&out, tree_key(&request->type->application->name));
    flow_put_request(&out, request);
    buffer_printf(&out,
                  " waits for a host that has its method%s; deploy one, or set it aside with "
                  "`keel requests kill %ju`",
                  request->actor ? ", and holds up its actor" : "", (uintmax_t)request->id);
    flow->observer->notice(flow->observer, FLOW_NOTICE_DECLINED, buffer_bytes(&out));
    buffer_free(&out);
}
