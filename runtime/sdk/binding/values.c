#include "runtime/sdk/binding/values.h"

#include <errno.h>

#include "engine/base/utf8.h"
#include "runtime/sdk/binding/binding.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"

const char *binding_code_name(int status)
{
    const char *name = strerrorname_np(-status);
    return name ? name : "EIO";
}

bool is_utf8(struct bytes text)
{
    for (size_t at = 0, size; at < text.size; at += size) {
        size = text.data[at] < 0x80 ? 1 : utf8_character_size(bytes_after(text, at));
        if (size == 0)
            return false;
    }
    return true;
}

static bool parses(struct bytes text, struct bytes *value)
{
    return json_parse(text, value, NULL) == 0 && is_utf8(*value);
}

void put_value(struct buffer *out, struct bytes value)
{
    struct bytes parsed;
    if (parses(value, &parsed))
        put_bytes(out, parsed);
    else
        json_put_string(out, value);
}

static void put_typed_value(struct buffer *out, struct bytes value, struct bytes content_type)
{
    (envelope_is_json_type(content_type) ? put_value : json_put_string)(out, value);
}

void put_result(struct buffer *out, struct flow_message result)
{
    if (result.body.size)
        put_typed_value(out, result.body, envelope_content_type(result.attributes));
}

/* ---- Arguments ---- */

/* KAR's Python SDK sends {"args": [...], "kwargs": {...}} if there are keywords. */
static bool take_keywords(struct bytes object, struct bytes *positional, struct bytes *keywords)
{
    const struct json_field fields[] = {{"args", positional}, {"kwargs", keywords}, {0}};
    return json_kind(object) == KIND_OBJECT &&
           json_parse_only_fields(object, fields, JSON_EXACT_CASE, NULL) == 0 &&
           json_kind(*positional) == KIND_ARRAY &&
           (json_kind(*keywords) == KIND_OBJECT || json_kind(*keywords) == KIND_NULL);
}

static bool has_members(struct bytes object)
{
    struct bytes name, value;
    return json_next_member(&object, &name, &value);
}

static size_t put_sole_argument(struct buffer *out, struct bytes value, struct bytes content_type)
{
    const size_t start = out->size;
    put_u8(out, '[');
    if (value.size)
        put_typed_value(out, value, content_type);
    put_u8(out, ']');
    return out->size - start;
}

size_t put_arguments(struct buffer *out, const struct flow_delivery *delivery)
{
    if (delivery->origin == FLOW_FROM_EVENT && !(delivery->flags & FLOW_TAIL_STEP))
        return put_sole_argument(out, delivery->message.body, delivery->note);
    if (delivery->target.kind == FLOW_SERVICE)
        return put_sole_argument(out, delivery->message.body, (struct bytes){0});

    struct buffer scratch = {0};
    const struct bytes body = envelope_arguments(delivery, &scratch);
    struct bytes value, positional = {0}, keywords = {0};
    const bool is_json = parses(body, &value);
    size_t size;
    if (is_json && json_kind(value) == KIND_ARRAY) {
        put_bytes(out, value);
        size = value.size;
    } else if (is_json && take_keywords(value, &positional, &keywords)) {
        put_bytes(out, positional);
        size = positional.size;
        if (has_members(keywords))
            put_bytes(out, keywords);
    } else {
        size = put_sole_argument(out, body, (struct bytes){0});
    }
    buffer_free(&scratch);
    return size;
}

int arguments_for(const struct flow_target *target, struct bytes arguments, struct bytes *body,
                  struct error *error)
{
    *body = arguments;
    if (target->kind != FLOW_SERVICE || !arguments.size)
        return 0;
    struct bytes rest, second;
    *body = (struct bytes){0};
    if (json_parse(arguments, &rest, NULL) == 0 && json_kind(rest) == KIND_ARRAY &&
        (!json_next_element(&rest, body) || !json_next_element(&rest, &second)))
        return 0;
    return fail(error, -EINVAL,
                "%.*s is a service, whose methods take one argument; put the values in an object",
                BYTES_ARGS(target->type));
}

int check_depth(struct bytes value, struct error *error)
{
    struct bytes parsed;
    if (value.size <= JSON_DEPTH_MAX || json_parse(value, &parsed, NULL) == 0)
        return 0;
    return fail(error, -EINVAL, "a value must be JSON that is nested at most %d deep",
                JSON_DEPTH_MAX);
}

/* ---- Failures ---- */

static void put_text_member(struct buffer *out, const char *name, struct bytes text)
{
    json_put_key(out, bytes_of_text(name));
    json_put_string(out, text);
}

/* A KAR actor reports an exception as JSON, and anything else is taken as text. */
static void put_exception(struct buffer *out, const struct member_answer *answer)
{
    struct method_error thrown = envelope_take_error(answer->message.attributes);
    struct bytes message = answer->message.body;
    struct buffer reply = {0}, texts = {0};
    if (!thrown.name.size) {
        struct bytes said = {0}, stack = {0};
        const struct json_field fields[] = {{"message", &said}, {"stack", &stack}, {0}};
        const struct bytes body = envelope_response(answer, FLOW_ACTOR, &reply).body;
        if (json_parse_fields(body, fields, JSON_ANY_CASE, NULL) == 0 &&
            json_decode_strings(fields, &texts, NULL) == 0 && (said.size || stack.size)) {
            message = said.size ? said : stack;
            thrown.stack = bytes_equal(stack, said) ? (struct bytes){0} : stack;
        }
    }
    put_text_member(out, "message", message);
    put_text_member(out, "name", thrown.name);
    put_text_member(out, "stack", thrown.stack);
    put_text(out, thrown.terminal ? ",\"terminal\":true" : ",\"terminal\":false");
    buffer_free(&reply);
    buffer_free(&texts);
}

void put_failure(struct buffer *out, const struct member_answer *answer)
{
    buffer_printf(out, "{\"code\":\"%s\"", binding_code_name(answer->status));
    if (answer->status == -EREMOTEIO)
        put_exception(out, answer);
    else
        put_text_member(out, "message", answer->message.body);
    put_u8(out, '}');
}
