#include "tests/runtime/machine/flow/staging.h"

static struct buffer changes, effects;

void stage_set(const char *key, const char *value)
{
    flow_put_change(&changes,
                    &(struct flow_change){FLOW_SET, bytes_of_text(key), bytes_of_text(value)});
}

void stage_event(const char *topic, const char *key, const char *value)
{
    const struct topics_record event = {TOPICS_PUBLISH, key ? TOPICS_KEYED : 0,
                                        bytes_of_text(topic), .key = bytes_of_text(key ? key : "")};
    const size_t start = flow_begin_effect(&effects);
    topics_put_head(&effects, &event);
    put_text(&effects, value);
    flow_end_effect(&effects, start);
}

void stage_record(const char *target, const char *method, struct flow_record record)
{
    record.target = target_of(target);
    record.name = bytes_of_text(method);
    const size_t start = flow_begin_effect(&effects);
    flow_put_record(&effects, &record);
    flow_end_effect(&effects, start);
}

static void clear(void)
{
    buffer_free(&changes);
    buffer_free(&effects);
    changes = effects = (struct buffer){0};
}

const char *send_commit(uint64_t request, const char *next, struct flow_record record)
{
    record.type = FLOW_COMMIT;
    record.flags |= next ? FLOW_CONTINUES : 0;
    record.ticket = ticket(request);
    record.version = script.invoked[request].version;
    record.changes = buffer_bytes(&changes);
    record.effects = buffer_bytes(&effects);
    const char *heard = send_record(script.hosts[request], next, record);
    clear();
    return heard;
}

const char *commit(uint64_t request, const char *result)
{
    return COMMIT(request, .message.body = bytes_of_text(result));
}

const char *write_state(uint64_t member, const char *actor, const char *key, const char *value)
{
    stage_set(key, value);
    const char *heard = SEND(member, actor, FLOW_UPDATE, .message.body = buffer_bytes(&changes));
    clear();
    return heard;
}

const char *state_of(const char *actor)
{
    const struct flow_query query = {FLOW_QUERY_SCAN, .application = BYTES("app"),
                                     .target = target_of(actor)};
    struct flow_answer answer;
    struct flow_page page = rig_ask(&script.rig, &query, &answer);
    script.heard.size = 0;
    for (struct flow_pair pair; flow_take_pair(&page.rows, &pair);)
        buffer_printf(&script.heard, "%s%.*s=%.*s", script.heard.size ? " " : "",
                      BYTES_ARGS(pair.key), BYTES_ARGS(pair.value));
    flow_answer_free(&answer);
    return buffer_text(&script.heard);
}

const char *ask(uint64_t request, const char *name, const char *target)
{
    return SEND(script.hosts[request], target, FLOW_REQUEST, FLOW_WANTS_ANSWER | FLOW_REMEMBERED,
                .ticket = ticket(request), .key = bytes_of_text(name));
}
