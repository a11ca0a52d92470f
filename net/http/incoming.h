/* A request or response that is being received, in either version of the protocol. */
#ifndef KEEL_NET_HTTP_INCOMING_H
#define KEEL_NET_HTTP_INCOMING_H

#include "net/http/message.h"

/* Zero it, then set `body_max`. */
struct incoming {
    size_t body_max;
    struct buffer head; /* The method and the target, in either order, then the headers. */
    struct buffer body;
    size_t method_at, method_size, target_at, target_size, headers_at;
    unsigned status;

    /* The first thing wrong with it, after which nothing more is kept. */
    unsigned refusal; /* As the status that a server would answer. */
    const char *problem;
};

/* Frees what was received, and leaves it ready for the next message. */
void incoming_clear(struct incoming *incoming);

void incoming_refuse(struct incoming *incoming, unsigned refusal, const char *problem);

/* These return false once the message is refused. */
bool incoming_add_head(struct incoming *incoming, struct bytes data);
bool incoming_expect_body(struct incoming *incoming, uint64_t size);
bool incoming_add_body(struct incoming *incoming, struct bytes data);

/* Views, valid until it is cleared. */
struct http_request incoming_request(const struct incoming *incoming);
struct http_response incoming_response(const struct incoming *incoming);

#endif
