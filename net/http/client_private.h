/* Between client.c, which keeps the pool of connections, and its two protocols. */
#ifndef KEEL_NET_HTTP_CLIENT_PRIVATE_H
#define KEEL_NET_HTTP_CLIENT_PRIVATE_H

#include "net/http/client.h"
#include "net/http/http1.h"
#include "net/http/http2.h"

struct http_client {
    struct loop *loop;
    struct http_client_options options;
    char *address;
    struct list connections;
    struct list available; /* Those with room for a call, the most recently used first. */
    struct timer sweep;
    struct http2_fields fields;
};

struct client_connection {
    struct http_client *client;
    struct list link, available_link;
    struct stream *stream;
    struct list calls;
    size_t call_count, call_count_max;
    uint64_t used_at; /* When the latest call was put on it. */
    bool ready;       /* Requests may have left. */
    bool retired;     /* It takes no more calls. */
    struct task advance;

    struct http1_reader reader;
    bool response_begun;

    nghttp2_session *session;
    size_t calls_ever;
};

struct http_call {
    struct client_connection *connection;
    struct list link;
    void (*done)(void *context, const struct http_result *result); /* Null once it has ended. */
    void *context;

    /* HTTP/2 sends when it can, so it needs a copy of the request. */
    struct buffer storage;
    struct http_request request;
    struct bytes unsent;
    int32_t stream_id;
    bool sent, head_complete;
    struct incoming response;
};

/* Puts the call on a connection with room for it, a new one if need be. */
void client_place(struct http_client *client, struct http_call *call);
void client_unplace(struct http_call *call);

void client_retire(struct client_connection *connection);

/* These run `done`, unless the call has ended already. It stays allocated. */
void client_report(struct http_call *call, const struct http_result *result);
void client_report_response(struct http_call *call);
void client_call_free(struct http_call *call);

/* Fails the calls on it, and frees it. */
void client_connection_fail(struct client_connection *connection, const char *problem);

extern const struct stream_handler client_http1_handler;
void client_http1_send(struct http_call *call, const struct http_request *request);
enum http_outcome client_http1_outcome(const struct http_call *call);

extern const struct stream_handler client_http2_handler;
void client_http2_begin(struct client_connection *connection);
void client_http2_send(struct http_call *call);
void client_http2_cancel(struct http_call *call);
enum http_outcome client_http2_outcome(const struct http_call *call);

#endif
