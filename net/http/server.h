/* An HTTP server. One port speaks HTTP/1.1 and cleartext HTTP/2, by prior knowledge or by upgrade.
 * The owner sees whole requests, and answers each whenever it likes.
 *
 * The server itself answers what it cannot accept, with the cause as plain text: 400 malformed, 413
 * body too large, 431 head too large, 503 out of `memory_max`. A client that does not read its
 * responses is not read from. Unsent responses may take `memory_max` again. Past that, the client
 * with the most of them is cut off, or if it is the only one, gets 503 for its large ones. */
#ifndef KEEL_NET_HTTP_SERVER_H
#define KEEL_NET_HTTP_SERVER_H

#include "engine/io/stream.h"
#include "net/http/message.h"

struct http_server;

/* One request on its way to a response. */
struct http_exchange;

/* A limit of 0 takes the default in brackets. */
struct http_server_options {
    const char *address; /* Null: the owner brings connections to http_server_adopt(). */

    /* `request` is valid during the call. The exchange stays valid until it is answered, which the
     * owner does exactly once, even if the client has gone or the server is closed by then. */
    void (*handle)(void *context, struct http_exchange *exchange,
                   const struct http_request *request);

    /* Optional. Asked when a body has yet to arrive, so that a stranger's costs no memory. After
     * false, `handle` gets the request at once, incomplete, and must refuse it. */
    bool (*wants_body)(void *context, const struct stream *stream, const struct http_request *head);

    /* Optional. Words what the server refuses by itself, in place of plain text. The response is
     * copied at once. The status is 504 for a response that had to be dropped. */
    struct http_response (*word_refusal)(void *context, unsigned status, const char *cause);
    void *context;

    size_t body_max;           /* Of a request [1 MiB]. */
    const char *body_max_name; /* Optional. The setting behind it, for a 413 to name. */
    size_t memory_max;         /* For all unfinished exchanges together [64 MiB]. */
    size_t small_reserve; /* Beyond that, for small requests, so large ones stop only each other. */
    size_t connections_max; /* Further ones are closed at once [1,024]. */
    bool evicts_oldest;     /* Closes the longest idle instead, so those cannot fill the port. */
    uint32_t streams_max;   /* At a time on one HTTP/2 connection [256]. */
    uint64_t idle_timeout;  /* For a client to send a whole request, or NEVER [60 s]. */
};

int http_server_open(struct loop *loop, const struct http_server_options *options,
                     struct http_server **result, struct error *error);
uint16_t http_server_port(const struct http_server *server);

/* Changes `body_max` for connections and streams that have yet to start. */
void http_server_limit_bodies(struct http_server *server, size_t body_max);

/* Serves a connection that was accepted elsewhere, such as one with TLS on top. */
void http_server_adopt(struct http_server *server, struct stream *stream);

/* Frees the port. Open connections carry on. */
void http_server_stop_listening(struct http_server *server);

/* Sends what has been answered, and closes every connection. Not from inside `handle`. */
void http_server_close(struct http_server *server);

/* Copies the response and releases the exchange. Leaves the body out where HTTP allows none. */
void http_respond(struct http_exchange *exchange, const struct http_response *response);

/* The same, with a line of plain text as the body. */
void http_respond_line(struct http_exchange *exchange, unsigned status, const char *format, ...)
    PRINTF_LIKE(3);

/* For the client's certificate. Only during `handle`. */
const struct stream *http_exchange_stream(const struct http_exchange *exchange);

/* Whether the client has hung up. */
bool http_exchange_abandoned(const struct http_exchange *exchange);

/* Calls `hung_up` once if the client hangs up before the answer, and at once if it already has.
 * That must not answer the exchange. */
void http_exchange_watch(struct http_exchange *exchange, void (*hung_up)(void *context),
                         void *context);

#endif
