/* Between client.c, which keeps the pool of connections, and its two protocols. */
#ifndef KEEL_NET_HTTP_CLIENT_INTERNAL_H
#define KEEL_NET_HTTP_CLIENT_INTERNAL_H

#include "net/http/client.h"
#include "net/http/http1.h"
#include "net/http/http2.h"

struct http_client {
    struct loop *loop;
    struct http_client_options options;
    char *address;
    struct list connections;
    struct list available; /* Those with room for a call, the most recently used first. */

    /* HTTP/1.1 calls that will take the next connection to be freed or made. */
    struct list waiting;
    size_t waiting_count, connecting_count;

    struct http2_fields fields;
};

struct client_connection {
    struct http_client *client;
    struct list link, available_link;
    struct stream *stream;
    struct list calls;
    size_t call_count, call_count_max;
    uint64_t used_at; /* When it was opened, or the latest call was put on it. */
    bool ready;       /* Requests may have left. */
    bool connecting;  /* It counts in `connecting_count`. */
    bool retired;     /* It takes no more calls. */
    struct task advance;
    struct timer expiry;

    struct http1_reader reader;
    bool response_begun;
    bool answered;         /* It has carried a response. */
    uint64_t idle_timeout; /* As the server stated it with the first, or 0. */
    uint64_t idle_from;    /* The earliest that the server can have begun to count it. */
    bool closed_unread;

    nghttp2_session *session;
    size_t calls_ever;
};

struct http_call {
    struct http_client *client;
    struct client_connection *connection; /* Null while it is waiting. */
    struct list link;
    void (*done)(void *context, const struct http_result *result); /* Null once it has ended. */
    void *context;

    /* A copy, unless it could be written at once. */
    struct buffer storage;
    struct http_request request;
    struct bytes unsent;
    int32_t stream_id;
    bool sent, head_complete;
    struct incoming response;
};

/* Puts an HTTP/2 call on a connection with room for it, a new one if need be. */
void client_place(struct http_call *call);
void client_unplace(struct http_call *call);

/* Sends the waiting calls that it can, and makes connections for the others. */
void client_supply(struct http_client *client);
void client_connected(struct client_connection *connection);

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
