#include "tests/runtime/machine/flow/script.h"

struct script script;

static struct buffer *next_line(void)
{
    if (script.heard.size)
        put_text(&script.heard, "; ");
    return &script.heard;
}

static void put_body(struct buffer *out, struct flow_message message)
{
    if (message.attributes.size)
        buffer_printf(out, "[%.*s]", BYTES_ARGS(message.attributes));
    if (message.body.size)
        buffer_printf(out, "(%.*s)", BYTES_ARGS(message.body));
}

static void put_invoke(struct buffer *out, uint64_t member, const struct flow_delivery *invoke)
{
    static const char *const verbs[] = {"runs", "deactivates", "deletes"};
    const uint64_t request = invoke->ticket.request;
    if (request < SCRIPT_REQUESTS_MAX) {
        script.invoked[request] = *invoke;
        script.hosts[request] = member;
    }
    buffer_printf(out, "%s #%ju ", invoke->flags & FLOW_VACATE ? "vacates" : verbs[invoke->action],
                  (uintmax_t)request);
    if (invoke->target.kind == FLOW_SERVICE)
        buffer_printf(out, "$%.*s", BYTES_ARGS(invoke->target.type));
    else
        buffer_printf(out, "%.*s/%.*s", BYTES_ARGS(invoke->target.type),
                      BYTES_ARGS(invoke->target.id));
    if (invoke->method.size)
        buffer_printf(out, ".%.*s", BYTES_ARGS(invoke->method));
    put_body(out, invoke->message);
    if (invoke->note.size)
        buffer_printf(out, " note %.*s", BYTES_ARGS(invoke->note));
    if (invoke->attempt > 1)
        buffer_printf(out, " attempt %ju", (uintmax_t)invoke->attempt);
    if (invoke->flags & FLOW_AHEAD)
        put_text(out, " ahead");
}

static void put_answer(struct buffer *out, const struct flow_delivery *answer)
{
    struct flow_record asked;
    put_text(out, "hears ");
    if (flow_take_record(script.rig.log[answer->sequence - 1].record.body, &asked) &&
        asked.type == FLOW_REQUEST)
        buffer_printf(out, "%.*s: ", BYTES_ARGS(asked.name));
    put_text(out, flow_outcome_name(answer->outcome));
    put_body(out, answer->message);
    if (answer->added || answer->removed)
        buffer_printf(out, " +%ju -%ju", (uintmax_t)answer->added, (uintmax_t)answer->removed);
}

static void heard(struct rig *rig, uint64_t member, const struct flow_delivery *delivery)
{
    struct buffer *out = next_line();
    buffer_printf(out, "%ju ", (uintmax_t)member);
    switch (delivery->type) {
    case FLOW_INVOKE:
        put_invoke(out, member, delivery);
        break;
    case FLOW_ANSWER:
        put_answer(out, delivery);
        break;
    case FLOW_PREEMPT:
        buffer_printf(out, "preempts #%ju", (uintmax_t)delivery->ticket.request);
        break;
    case FLOW_HASTEN:
        buffer_printf(out, "hastens #%ju", (uintmax_t)delivery->ticket.request);
        break;
    case FLOW_REVOKE:
        buffer_printf(out, "revokes #%ju", (uintmax_t)delivery->ticket.request);
        break;
    case FLOW_ROSTER:
        buffer_printf(out, "roster %ju:", (uintmax_t)delivery->epoch);
        for (struct reader members = reader_of(delivery->members); members.rest.size;)
            buffer_printf(out, " %ju", (uintmax_t)take_varint(&members));
        break;
    case FLOW_THROTTLE:
        put_text(out, "throttled");
        break;
    case FLOW_UNTHROTTLE:
        put_text(out, "unthrottled");
        break;
    case FLOW_DRAINED:
        put_text(out, "drained");
        break;
    case FLOW_BALANCE:
        put_text(out, "balances");
        break;
    case FLOW_ADOPT:
        buffer_printf(out, "adopts %.*s/%.*s", BYTES_ARGS(delivery->target.type),
                      BYTES_ARGS(delivery->target.id));
        break;
    case FLOW_INVOKE_LOST:
        UNREACHABLE(); /* Only a node makes it. */
    }
}

static void open_with(struct rig settings)
{
    script = (struct script){.rig = settings};
    script.rig.heard = heard;
    rig_open(&script.rig);
}

int script_open(void **state)
{
    open_with((struct rig){0});
    return 0;
}

int script_close(void **state)
{
    rig_close(&script.rig);
    buffer_free(&script.heard);
    return 0;
}

void script_reopen(struct rig settings)
{
    script_close(NULL);
    open_with(settings);
}

/* ---- Steps ---- */

static void begin_step(void)
{
    script.heard.size = 0;
    rig_save_begin(&script.rig);
}

static const char *end_step(void)
{
    rig_pass(&script.rig, 0);
    while (script.rig.saving)
        rig_save_step(&script.rig, 1);
    rig_compare(&script.rig);
    return buffer_text(&script.heard);
}

/* Takes the text up to any of `stops`, and the stop. */
static struct bytes take_word(const char **text, const char *stops)
{
    const struct bytes word = bytes_of(*text, strcspn(*text, stops));
    *text += word.size + ((*text)[word.size] != '\0');
    return word;
}

static struct flow_target take_target(const char **text, const char *stops)
{
    if (**text == '$') {
        ++*text;
        return (struct flow_target){FLOW_SERVICE, .type = take_word(text, stops)};
    }
    return (struct flow_target){FLOW_ACTOR, .type = take_word(text, "/ ")};
}

static void parse_target(const char *text, struct flow_record *record)
{
    record->target = take_target(&text, ".");
    if (record->target.kind == FLOW_ACTOR)
        record->target.id = take_word(&text, ".");
    record->name = take_word(&text, "(");
    if (*text)
        record->message.body = take_word(&text, ")");
}

struct flow_target target_of(const char *text)
{
    struct flow_record record = {0};
    parse_target(text, &record);
    return record.target;
}

const char *join_as(const char *offers, struct flow_greeting greeting)
{
    struct buffer list = {0}, encoded = {0};
    while (*offers) {
        const struct flow_target offer = take_target(&offers, " ");
        flow_put_offer(&list, offer.kind, offer.type);
    }
    greeting.offers = buffer_bytes(&list);
    if (!greeting.application.data)
        greeting.application = BYTES("app");
    if (!greeting.version)
        greeting.version = script.rig.version;
    flow_put_greeting(&encoded, &greeting);
    begin_step();
    if (!rig_join(&script.rig, buffer_bytes(&encoded)))
        put_text(next_line(), "refused");
    buffer_free(&list);
    buffer_free(&encoded);
    return end_step();
}

const char *join(const char *offers)
{
    return join_as(offers, (struct flow_greeting){0});
}

const char *evict(uint64_t member)
{
    begin_step();
    rig_depart(&script.rig, member);
    return end_step();
}

const char *pass(uint64_t duration)
{
    begin_step();
    rig_pass(&script.rig, duration);
    return end_step();
}

const char *send_record(uint64_t member, const char *target, struct flow_record record)
{
    if (target)
        parse_target(target, &record);
    begin_step();
    rig_send(&script.rig, member, &record);
    return end_step();
}

const char *call(uint64_t member, const char *target)
{
    return SEND(member, target, FLOW_REQUEST, .flags = FLOW_WANTS_ANSWER);
}

const char *tell(uint64_t member, const char *target)
{
    return SEND(member, target, FLOW_REQUEST);
}

struct flow_ticket ticket(uint64_t request)
{
    assert_int_equal(script.invoked[request].ticket.request, request);
    return script.invoked[request].ticket;
}

const char *nest(uint64_t request, const char *target)
{
    return SEND(script.hosts[request], target, FLOW_REQUEST, .flags = FLOW_WANTS_ANSWER,
                .ticket = ticket(request));
}

const char *tail(uint64_t request, const char *target)
{
    return SEND(script.hosts[request], target, FLOW_TAIL_CALL, .ticket = ticket(request));
}

const char *finish(uint64_t request, const char *result)
{
    return SEND(script.hosts[request], NULL, FLOW_RETURN, .ticket = ticket(request),
                .message.body = bytes_of_text(result));
}

const char *pending(void)
{
    struct flow_answer answer;
    struct flow_page page =
        rig_ask(&script.rig, &(struct flow_query){.type = FLOW_QUERY_REQUESTS}, &answer);
    script.heard.size = 0;
    for (struct flow_request_row row; flow_take_request_row(&page.rows, &row);) {
        buffer_printf(next_line(), "#%ju %s", (uintmax_t)row.request, flow_wait_name(row.wait));
        if (row.waits_for)
            buffer_printf(&script.heard, " for #%ju", (uintmax_t)row.waits_for);
    }
    flow_answer_free(&answer);
    return buffer_text(&script.heard);
}

struct flow_stats stats(void)
{
    return flow_stats(script.rig.original.flow);
}
