#include "runtime/sidecar/host/callback.h"

#include "runtime/sidecar/common/sessions.h"
#include "runtime/sidecar/format/envelope.h"

enum { BODY_KEEP_BYTES = 64 * 1024 };

void callback_storage_free(struct callback_storage *storage)
{
    buffer_free(&storage->target);
    buffer_free(&storage->headers);
    buffer_free(&storage->body);
}

static void begin(struct callback_storage *storage, uint64_t token, uint64_t attempt)
{
    storage->target.size = storage->headers.size = 0;
    buffer_reset(&storage->body, BODY_KEEP_BYTES);
    put_text(&storage->headers, "Keel-Fencing-Token: ");
    put_decimal(&storage->headers, token);
    put_text(&storage->headers, "\r\nKeel-Attempt: ");
    put_decimal(&storage->headers, attempt);
    put_text(&storage->headers, "\r\n");
}

static struct http_request finish(const struct callback_storage *storage, struct bytes method,
                                  struct bytes body)
{
    return (struct http_request){method, buffer_bytes(&storage->target),
                                 buffer_bytes(&storage->headers), body};
}

static struct http_request to_service(const struct invocation *invocation,
                                      struct callback_storage *storage)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    const struct service_request given =
        envelope_take_service_request(delivery->message.attributes);
    const struct bytes path = http_target_path(delivery->method);
    put_u8(&storage->target, '/');
    http_put_escaped(&storage->target, path, "/");
    http_put_escaped(&storage->target, bytes_after(delivery->method, path.size), "/?%");
    put_bytes(&storage->headers, given.headers);
    if (!http_header(given.headers, TRACE_PARENT).size)
        envelope_put_trace(&storage->headers, &invocation->trace);
    return finish(storage, given.method, delivery->message.body);
}

static void put_type_path(struct buffer *target, struct bytes type)
{
    put_text(target, "/kar/impl/v1/actor/");
    http_put_escaped(target, type, "");
}

struct http_request callback_request(const struct invocation *invocation, enum invocation_step step,
                                     struct callback_storage *storage)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    struct buffer *target = &storage->target;
    begin(storage, delivery->epoch, delivery->attempt);
    if (delivery->target.kind == FLOW_SERVICE)
        return to_service(invocation, storage);

    envelope_put_trace(&storage->headers, &invocation->trace);
    put_type_path(target, delivery->target.type);
    put_u8(target, '/');
    http_put_escaped(target, delivery->target.id, "");
    if (step == INVOCATION_DEACTIVATE)
        return finish(storage, BYTES("DELETE"), BYTES(""));

    if (step == INVOCATION_METHOD) {
        put_u8(target, '/');
        http_put_escaped(target, delivery->method, "/");
    }
    put_text(target, "?session=");
    session_name_put(target, invocation);
    if (step == INVOCATION_ACTIVATE)
        return finish(storage, BYTES("GET"), BYTES(""));

    put_text(&storage->headers, "Content-Type: application/kar+json\r\n");
    return finish(storage, BYTES("POST"), envelope_arguments(delivery, &storage->body));
}

struct http_request callback_type_check(struct bytes type, uint64_t token,
                                        struct callback_storage *storage)
{
    begin(storage, token, 1);
    put_type_path(&storage->target, type);
    return finish(storage, BYTES("HEAD"), BYTES(""));
}

struct http_request callback_instance_check(const struct invocation *invocation,
                                            struct callback_storage *storage)
{
    struct invocation check = *invocation;
    check.delivery.method = BYTES(CALLBACK_NO_METHOD);
    check.delivery.origin = FLOW_FROM_CALL;
    check.delivery.message = (struct flow_message){0};
    check.trace = (struct trace_context){0};
    return callback_request(&check, INVOCATION_METHOD, storage);
}

bool callback_resolve(struct buffer *out, struct bytes location, struct bytes base, uint16_t port)
{
    location = bytes_cut(&location, '#');
    struct bytes rest = location;
    const struct bytes first = bytes_cut(&rest, '/');
    if (bytes_start_with(rest, BYTES("/")) && (first.size == 0 || bytes_are(first, "http:"))) {
        rest = bytes_after(rest, 1);
        struct bytes authority = bytes_cut(&rest, '/');
        const struct bytes name = bytes_cut(&authority, ':');
        uint64_t number;
        if (!(bytes_are(name, "127.0.0.1") || bytes_are(name, "localhost")) ||
            !bytes_to_decimal(authority, &number) || number != port)
            return false;
        put_u8(out, '/');
        location = rest;
    } else if (location.size == 0 || (first.size && first.data[first.size - 1] == ':')) {
        return false;
    } else if (first.size) {
        base = http_target_path(base);
        while (location.data[0] != '?' && base.data[base.size - 1] != '/')
            base.size--;
        put_bytes(out, base);
    }
    http_put_escaped(out, location, "/?%");
    return true;
}
