/* Attributes, after their first byte:
 *
 *   actor request     nothing
 *   service request   u8 wrap the reply, blob method, blob headers
 *   reply             varint status, blob content type, blob before, blob after
 *   error             u8 terminal, blob name, blob stack
 *
 * The body of the HTTP reply is `before`, the message's body, and `after`. */
#include "runtime/sidecar/format/envelope.h"

#include <errno.h>

#include "runtime/sidecar/format/json.h"

/* More than this around a value, and the whole reply is the body. */
enum { WRAPPING_BYTES_MAX = 12 * 1024 };

#define JSON_HEADER BYTES("Content-Type: application/json\r\n")

struct bytes envelope_actor_request(void)
{
    static const uint8_t kind = ENVELOPE_ACTOR_REQUEST;
    return bytes_of(&kind, 1);
}

static bool is_passed_on(struct bytes name)
{
    /* Only the reply's content type comes back, so its body had better not be compressed. */
    return !http_header_is_hop_by_hop(name) && !bytes_are_any_case(name, "accept-encoding") &&
           !bytes_are_any_case(name, "keel-fencing-token") &&
           !bytes_are_any_case(name, "keel-attempt");
}

void envelope_put_service_request(struct buffer *attributes, const struct service_request *request)
{
    struct buffer kept = {0};
    struct bytes rest = request->headers;
    for (struct bytes name, value; http_header_next(&rest, &name, &value);)
        if (is_passed_on(name))
            http_put_header(&kept, name, value);
    put_u8(attributes, ENVELOPE_SERVICE_REQUEST);
    put_u8(attributes, request->wrap_reply);
    put_blob(attributes, request->method);
    put_blob(attributes, buffer_bytes(&kept));
    buffer_free(&kept);
}

struct service_request envelope_take_service_request(struct bytes attributes)
{
    struct reader reader = reader_of(attributes);
    const uint8_t kind = take_u8(&reader);
    struct service_request request;
    request.wrap_reply = take_u8(&reader);
    request.method = take_blob(&reader);
    request.headers = take_blob(&reader);
    if (reader.failed || kind != ENVELOPE_SERVICE_REQUEST || !http_is_token(request.method))
        return (struct service_request){.method = BYTES("POST"), .headers = JSON_HEADER};
    return request;
}

struct trace_context envelope_trace_of(struct bytes headers)
{
    const struct bytes parent = http_header(headers, TRACE_PARENT);
    return trace_of(parent, parent.size ? http_header(headers, TRACE_STATE) : parent);
}

void envelope_put_trace(struct buffer *headers, const struct trace_context *trace)
{
    if (trace->parent.size)
        http_put_header(headers, BYTES(TRACE_PARENT), trace->parent);
    if (trace->state.size)
        http_put_header(headers, BYTES(TRACE_STATE), trace->state);
}

struct bytes envelope_method_of(struct bytes path)
{
    return bytes_after(path, bytes_start_with(path, BYTES("/")));
}

void envelope_put_service_path(struct buffer *name, struct bytes path)
{
    path = envelope_method_of(path);
    const struct bytes before_query = http_target_path(path);
    http_put_unescaped(name, before_query);
    put_bytes(name, bytes_after(path, before_query.size));
}

/* The Python SDK encodes a reminder's arguments twice, and cannot itself read the result. */
static struct bytes reminder_arguments(struct bytes data, struct buffer *scratch)
{
    struct bytes outer, inner, positional = {0};
    if (json_kind(data) != KIND_STRING || json_parse(data, &outer, NULL) < 0)
        return data;
    json_put_text_of(scratch, outer);
    if (json_parse(buffer_bytes(scratch), &inner, NULL) < 0)
        return data;
    if (json_kind(inner) == KIND_OBJECT)
        json_pick(inner, (struct json_field[]){{"args", &positional}, {0}}, JSON_EXACT_CASE);
    return json_kind(inner) == KIND_ARRAY || positional.size ? inner : data;
}

bool envelope_is_json_type(struct bytes type)
{
    const struct bytes suffix = BYTES("+json");
    return type.size == 0 || bytes_are(type, "application/json") || bytes_are(type, "text/json") ||
           (type.size >= suffix.size &&
            bytes_equal(bytes_after(type, type.size - suffix.size), suffix));
}

static struct bytes event_arguments(struct bytes event, struct bytes type, struct buffer *scratch)
{
    put_u8(scratch, '[');
    (envelope_is_json_type(type) ? put_bytes : json_put_string)(scratch, event);
    put_u8(scratch, ']');
    return buffer_bytes(scratch);
}

struct bytes envelope_arguments(const struct flow_delivery *delivery, struct buffer *scratch)
{
    const struct flow_message *message = &delivery->message;
    if (delivery->origin == FLOW_FROM_EVENT && !(delivery->flags & FLOW_TAIL_STEP))
        return event_arguments(message->body, delivery->note, scratch);
    if (message->attributes.size == 0)
        return message->body.size ? message->body : BYTES("[]");
    if (message->attributes.data[0] == ENVELOPE_REMINDER)
        return reminder_arguments(message->body, scratch);
    return message->body;
}

struct bytes envelope_content_type(struct bytes attributes)
{
    struct reader reader = reader_of(attributes);
    if (take_u8(&reader) != ENVELOPE_REPLY)
        return (struct bytes){0};
    (void)take_varint(&reader);
    struct bytes type = take_blob(&reader);
    return bytes_trim(bytes_cut(&type, ';'), " ");
}

/* At the start of a character. */
static struct bytes cut_text(struct bytes text, size_t size)
{
    if (text.size <= size)
        return text;
    while (size && (text.data[size] & 0xc0) == 0x80)
        size--;
    return bytes_slice(text, 0, size);
}

void envelope_put_error(struct buffer *attributes, const struct method_error *error)
{
    put_u8(attributes, ENVELOPE_ERROR);
    put_u8(attributes, error->terminal);
    put_blob(attributes, cut_text(error->name, KIB));
    put_blob(attributes, cut_text(error->stack, 32 * KIB));
}

struct method_error envelope_take_error(struct bytes attributes)
{
    struct reader reader = reader_of(attributes);
    const uint8_t kind = take_u8(&reader);
    struct method_error error;
    error.terminal = take_u8(&reader);
    error.name = take_blob(&reader);
    error.stack = take_blob(&reader);
    return reader.failed || kind != ENVELOPE_ERROR ? (struct method_error){0} : error;
}

bool envelope_lacks_method(struct bytes attributes)
{
    struct reader reader = reader_of(attributes);
    const uint8_t kind = take_u8(&reader);
    return kind == ENVELOPE_NO_METHOD || (kind == ENVELOPE_REPLY && take_varint(&reader) == 404);
}

void step_result_storage_free(struct step_result_storage *storage)
{
    buffer_free(&storage->attributes);
    buffer_free(&storage->names);
    buffer_free(&storage->body);
}

/* `kernel` is a part of the reply's body. */
static struct step_result step_result_around(const struct http_response *reply, struct bytes kernel,
                                             enum flow_outcome outcome,
                                             struct step_result_storage *storage)
{
    if (!kernel.data || reply->body.size - kernel.size > WRAPPING_BYTES_MAX)
        kernel = reply->body;
    const size_t before = kernel.data ? (size_t)(kernel.data - reply->body.data) : 0;
    struct buffer *attributes = &storage->attributes;
    attributes->size = 0;
    put_u8(attributes, ENVELOPE_REPLY);
    put_varint(attributes, reply->status);
    put_blob(attributes, reply->content_type);
    put_blob(attributes, bytes_slice(reply->body, 0, before));
    put_blob(attributes, bytes_after(reply->body, before + kernel.size));
    return (struct step_result){.outcome = outcome, .message = {buffer_bytes(attributes), kernel}};
}

struct step_result step_result_verbatim(const struct http_response *reply,
                                        struct step_result_storage *storage)
{
    return step_result_around(reply, reply->body, reply->status < 300 ? FLOW_OK : FLOW_FAILED,
                              storage);
}

struct step_result step_result_of_error(unsigned status, const char *text,
                                        struct step_result_storage *storage)
{
    storage->body.size = 0;
    buffer_printf(&storage->body, "%s\n", text);
    const struct http_response reply = {status, TYPE_TEXT, {0}, buffer_bytes(&storage->body)};
    return step_result_around(&reply, bytes_slice(reply.body, 0, reply.body.size - 1), FLOW_FAILED,
                              storage);
}

static void put_value_envelope(struct buffer *out, struct bytes text)
{
    put_text(out, "{\"value\":");
    json_put_value_or_string(out, text);
    put_u8(out, '}');
}

struct step_result step_result_of_service(const struct http_response *reply, bool wrap,
                                          struct step_result_storage *storage)
{
    if (!wrap || reply->status != 200)
        return step_result_verbatim(reply, storage);
    const size_t before = sizeof "{\"value\":" - 1;
    storage->body.size = 0;
    put_value_envelope(&storage->body, reply->body);
    const struct http_response wrapped = {200, TYPE_KAR_JSON, {0}, buffer_bytes(&storage->body)};
    return step_result_around(&wrapped,
                              bytes_slice(wrapped.body, before, wrapped.body.size - before - 1),
                              FLOW_OK, storage);
}

struct continuation {
    struct bytes type, id, service, path, payload, method, release;
};

/* Decodes a string into `names`, which has room for it, so that earlier ones stay in place. */
static struct bytes take_name(struct buffer *names, struct bytes value)
{
    const size_t at = names->size;
    json_put_text_of(names, value);
    return bytes_after(buffer_bytes(names), at);
}

static struct step_result continue_at_service(const struct continuation *next,
                                              struct step_result step_result,
                                              struct step_result_storage *storage)
{
    const bool has_method = json_kind(next->method) != KIND_NULL;
    const struct service_request request = {
        .method = has_method ? take_name(&storage->names, next->method) : BYTES("GET"),
        .headers = JSON_HEADER,
        .wrap_reply = has_method,
    };
    if (!http_is_token(request.method))
        return step_result_of_error(500, "the tail call's method is not an HTTP method", storage);
    storage->attributes.size = 0;
    envelope_put_service_request(&storage->attributes, &request);
    step_result.message.attributes = buffer_bytes(&storage->attributes);
    step_result.target =
        (struct flow_target){FLOW_SERVICE, take_name(&storage->names, next->service), {0}};

    const size_t at = storage->names.size;
    envelope_put_service_path(&storage->names, step_result.method);
    step_result.method = bytes_after(buffer_bytes(&storage->names), at);
    return step_result;
}

static struct step_result continue_at_actor(const struct continuation *next,
                                            struct step_result step_result,
                                            struct step_result_storage *storage)
{
    /* The JavaScript SDK passes on an id as it was given. */
    if (json_kind(next->id) != KIND_STRING && json_kind(next->id) != KIND_NUMBER)
        return step_result_of_error(500, "the tail call's actorId is not a string or a number",
                                    storage);
    step_result.target.type = take_name(&storage->names, next->type);
    step_result.target.id = take_name(&storage->names, next->id);
    step_result.method = envelope_method_of(step_result.method);
    step_result.message.attributes = envelope_actor_request();
    if (bytes_are(next->release, "\"true\"") || bytes_are(next->release, "true"))
        step_result.flags = FLOW_RELEASE_LOCK;
    return step_result;
}

static struct step_result step_result_of_tail_call(const struct http_response *reply,
                                                   struct bytes value,
                                                   struct step_result_storage *storage)
{
    struct continuation next = {0};
    const struct json_field fields[] = {
        {"actorType", &next.type},      {"actorId", &next.id},
        {"serviceName", &next.service}, {"path", &next.path},
        {"payload", &next.payload},     {"method", &next.method},
        {"releaseLock", &next.release}, {0},
    };
    if (json_kind(value) == KIND_OBJECT)
        json_pick(value, fields, JSON_EXACT_CASE);

    const bool to_service = json_kind(next.service) != KIND_NULL;
    if (!to_service && json_kind(next.type) == KIND_NULL)
        return step_result_around(reply, reply->body, FLOW_FAILED, storage);
    if (json_kind(to_service ? next.service : next.type) != KIND_STRING ||
        json_kind(next.path) != KIND_STRING)
        return step_result_of_error(500, "the tail call's target or path is not a string", storage);

    storage->names.size = storage->body.size = 0;
    buffer_reserve(&storage->names, value.size - next.payload.size + next.path.size);
    json_put_text_of(&storage->body, next.payload);
    struct step_result step_result = {
        .is_tail_call = true,
        .method = take_name(&storage->names, next.path),
        .message.body = buffer_bytes(&storage->body),
    };
    step_result = to_service ? continue_at_service(&next, step_result, storage)
                             : continue_at_actor(&next, step_result, storage);

    const struct flow_record step = {FLOW_REQUEST, .target = step_result.target,
                                     .name = step_result.method};
    struct error error;
    if (step_result.is_tail_call && flow_check_record(&step, &error) < 0)
        return step_result_of_error(500, error.message, storage);
    return step_result;
}

struct step_result step_result_of_method(const struct http_response *reply,
                                         struct step_result_storage *storage)
{
    if (reply->status == 204)
        return step_result_verbatim(&(struct http_response){.status = 204}, storage);

    struct bytes value = {0}, tail_call = {0}, error = {0}, message = {0}, stack = {0};
    const struct json_field fields[] = {
        {"value", &value},     {"tailCall", &tail_call}, {"error", &error},
        {"message", &message}, {"stack", &stack},        {0},
    };
    if (reply->status != 200 || json_parse_fields(reply->body, fields, JSON_ANY_CASE, NULL) < 0)
        return step_result_verbatim(reply, storage);

    if (bytes_are(error, "true")) {
        struct bytes text = json_kind(message) == KIND_STRING ? message : stack;
        text = json_kind(text) == KIND_STRING ? bytes_slice(text, 1, text.size - 2) : reply->body;
        return step_result_around(reply, text, FLOW_FAILED, storage);
    }
    if (bytes_are(tail_call, "true"))
        return step_result_of_tail_call(reply, value, storage);
    return step_result_around(reply, value, FLOW_OK, storage);
}

unsigned envelope_status_of(int code, enum flow_outcome outcome)
{
    switch (outcome) {
    case FLOW_OK:
        break;
    case FLOW_NO_HOST:
        return 408;
    case FLOW_OVERLOADED:
    case FLOW_NO_MEMORY:
        return 429;
    case FLOW_INVALID:
        return 400;
    case FLOW_DENIED:
        return 403;
    default:
        return 500;
    }
    switch (-code) {
    case EINVAL:
    case ENAMETOOLONG:
        return 400;
    case EMSGSIZE:
        return 413;
    case EAGAIN:
    case ESHUTDOWN:
    case ESTALE:
        return 503;
    case ENOSPC:
        return 507;
    default:
        return 500;
    }
}

bool envelope_is_from_application(const struct member_answer *answer)
{
    return answer->status == 0 || answer->status == -EREMOTEIO;
}

static struct http_response line_response(unsigned status, struct bytes text,
                                          struct buffer *scratch)
{
    put_bytes(scratch, text);
    put_u8(scratch, '\n');
    return (struct http_response){status, TYPE_TEXT, {0}, buffer_bytes(scratch)};
}

/* What an SDK would have sent in place of the member that answered, which is no sidecar. */
static struct http_response native_response(const struct member_answer *answer, enum flow_kind kind,
                                            struct buffer *scratch)
{
    const struct bytes body = answer->message.body;
    struct bytes value;
    if (answer->status == 0 && body.size == 0)
        return (struct http_response){.status = 204};
    if (kind == FLOW_SERVICE && answer->status < 0)
        return line_response(500, body, scratch);
    if (kind == FLOW_SERVICE)
        return (struct http_response){
            200, json_parse(body, &value, NULL) == 0 ? TYPE_JSON : TYPE_TEXT, {0}, body};

    if (answer->status == 0) {
        put_value_envelope(scratch, body);
    } else {
        put_text(scratch, "{\"error\":true,\"message\":");
        json_put_string(scratch, body);
        put_text(scratch, ",\"stack\":");
        const struct bytes stack = envelope_take_error(answer->message.attributes).stack;
        json_put_string(scratch, stack.size ? stack : body);
        put_u8(scratch, '}');
    }
    return (struct http_response){200, TYPE_KAR_JSON, {0}, buffer_bytes(scratch)};
}

struct http_response envelope_response(const struct member_answer *answer, enum flow_kind kind,
                                       struct buffer *scratch)
{
    scratch->size = 0;
    if (!envelope_is_from_application(answer))
        return line_response(envelope_status_of(answer->status, answer->outcome),
                             answer->message.body, scratch);

    struct reader reader = reader_of(answer->message.attributes);
    const uint8_t envelope = take_u8(&reader);
    const uint64_t status = take_varint(&reader);
    const struct bytes type = take_blob(&reader);
    const struct bytes before = take_blob(&reader);
    const struct bytes after = take_blob(&reader);
    if (reader.failed || envelope != ENVELOPE_REPLY || status < 200 || status > 999)
        return native_response(answer, kind, scratch);

    struct http_response response = {(unsigned)status, type, {0}, answer->message.body};
    if (status == 204 && type.size == 0)
        response.content_type.data = NULL;
    if (before.size || after.size) {
        put_bytes(scratch, before);
        put_bytes(scratch, response.body);
        put_bytes(scratch, after);
        response.body = buffer_bytes(scratch);
    }
    return response;
}
