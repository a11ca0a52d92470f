/* An HTTP client for one server, over HTTP/1.1 or cleartext HTTP/2.
 *
 * No request depends on the end of another: the client opens as many connections as it takes, so a
 * nested request cannot be starved by its parents. It never sends a request twice, and when one
 * fails it says whether the server can have acted on it. */
#ifndef KEEL_NET_HTTP_CLIENT_H
#define KEEL_NET_HTTP_CLIENT_H

#include "engine/io/stream.h"
#include "net/http/message.h"

/* Servers close idle connections, and a request that crosses such a close has an unknown outcome.
 * So a connection is reused only this soon after its last request was sent, which is the earliest
 * that the server can have begun to count. */
#define HTTP_REUSE_TIME_MAX (2 * SECOND)

struct http_client;
struct http_call;

enum http_outcome {
    HTTP_ANSWERED,
    HTTP_NOT_DELIVERED, /* The request never reached the server's application. */
    HTTP_CUT_SHORT,     /* The response had begun when the connection broke. */
    HTTP_UNREADABLE,    /* The response was malformed or too large. */
    HTTP_UNKNOWN,       /* The server may be working on the request. */
};

struct http_result {
    enum http_outcome outcome;
    struct http_response response; /* If answered. */
    const char *problem;           /* Otherwise. */
};

struct http_client_options {
    const char *address; /* "HOST:PORT" */
    bool http2;          /* By prior knowledge. */
    size_t body_max;     /* Of a response. 0: 16 MiB. */

    /* Gives up a connection that takes this long, and tries another. A server with a full backlog
     * ignores us, and the kernel would wait seconds to ask again. 0: HTTP_REUSE_TIME_MAX. */
    uint64_t connect_timeout;

    /* Optional, in place of stream_connect(). Its stream counts as connected at once. */
    struct stream *(*dial)(void *dial_context, const char *address);
    void *dial_context;
};

struct http_client *http_client_open(struct loop *loop, const struct http_client_options *options);

/* Cancels all calls. Not from inside a `done`. */
void http_client_close(struct http_client *client);

/* Copies the request, whose method is a token and whose target is escaped. `done` runs once, later,
 * and ends the call; `result` is valid during it. The caller brings its own deadline. */
struct http_call *http_send(struct http_client *client, const struct http_request *request,
                            void (*done)(void *context, const struct http_result *result),
                            void *context);

/* From inside a `done`, before sending again: its HTTP/1.1 connection is not used again. For a
 * response after which the server may hang up without having said so. */
void http_client_retire_connection(struct http_client *client);

/* Later calls use none of the connections that are open now. Those under way go on. */
void http_client_retire_all(struct http_client *client);

/* Ends the call without its `done`. The server may still act on the request. */
void http_cancel(struct http_call *call);

#endif
