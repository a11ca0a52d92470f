#include "net/http/incoming.h"

void incoming_clear(struct incoming *incoming)
{
    buffer_free(&incoming->head);
    buffer_free(&incoming->body);
    *incoming = (struct incoming){.body_max = incoming->body_max};
}

void incoming_refuse(struct incoming *incoming, unsigned refusal, const char *problem)
{
    if (incoming->refusal)
        return;
    incoming->refusal = refusal;
    incoming->problem = problem;
}

bool incoming_add_head(struct incoming *incoming, struct bytes data)
{
    enum { TYPICAL_HEAD_BYTES = 384 };

    if (data.size > HTTP_HEAD_BYTES_MAX - incoming->head.size)
        incoming_refuse(incoming, 431, "the target and the headers exceed the limit of 64 KiB");
    if (incoming->refusal)
        return false;
    if (!incoming->head.data)
        buffer_reserve(&incoming->head, TYPICAL_HEAD_BYTES);
    put_bytes(&incoming->head, data);
    return true;
}

bool incoming_expect_body(struct incoming *incoming, uint64_t size)
{
    if (size > incoming->body_max - incoming->body.size)
        incoming_refuse(incoming, 413, "the body exceeds the limit");
    return !incoming->refusal;
}

bool incoming_add_body(struct incoming *incoming, struct bytes data)
{
    if (!incoming_expect_body(incoming, data.size))
        return false;
    put_bytes(&incoming->body, data);
    return true;
}

struct http_request incoming_request(const struct incoming *incoming)
{
    const struct bytes head = buffer_bytes(&incoming->head);
    return (struct http_request){
        .method = bytes_slice(head, incoming->method_at, incoming->method_size),
        .target = bytes_slice(head, incoming->target_at, incoming->target_size),
        .headers = bytes_after(head, incoming->headers_at),
        .body = buffer_bytes(&incoming->body),
    };
}

struct http_response incoming_response(const struct incoming *incoming)
{
    const struct bytes headers = bytes_after(buffer_bytes(&incoming->head), incoming->headers_at);
    return (struct http_response){
        .status = incoming->status,
        .content_type = http_header(headers, "content-type"),
        .headers = headers,
        .body = buffer_bytes(&incoming->body),
    };
}
