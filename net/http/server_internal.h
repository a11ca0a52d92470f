/* Between server.c, which keeps connections and exchanges, and its two protocols. */
#ifndef KEEL_NET_HTTP_SERVER_INTERNAL_H
#define KEEL_NET_HTTP_SERVER_INTERNAL_H

#include "engine/base/quota.h"
#include "net/http/http1.h"
#include "net/http/http2.h"
#include "net/http/server.h"

struct http_server {
    struct loop *loop;
    struct http_server_options options;
    struct listener *listener;
    uint16_t port;
    struct list connections;
    size_t connection_count;
    struct list exchanges;
    size_t memory;          /* The sum of what is charged to connections and exchanges. */
    struct quota responses; /* Those that have not been sent yet. */
    struct http2_fields fields;
};

enum server_phase {
    SERVER_UNDECIDED, /* All input so far fits the HTTP/2 preface. */
    SERVER_HTTP1,
    SERVER_HTTP2,
    /* Refused. Closing with input unread would reset the connection and destroy the response. */
    SERVER_DISCARDING,
    SERVER_CLOSING,
};

struct server_connection {
    struct http_server *server;
    struct list link;
    struct stream *stream;
    enum server_phase phase;
    bool paused;
    struct list exchanges;
    size_t unanswered;    /* How many of them the owner holds. */
    struct buffer unread; /* Input that must wait for a response, or for the phase. */
    struct task advance;
    struct timer idle;
    struct quota_user responses;
    size_t response_bytes; /* Those that its exchanges hold, over HTTP/2. */
    bool cut_off;

    struct http1_reader reader;
    size_t charged;
    bool continued; /* The head of the request being read has been dealt with. */

    nghttp2_session *session;
};

struct http_exchange {
    struct http_server *server;           /* Null once it has closed. */
    struct server_connection *connection; /* Null once abandoned. */
    struct list in_server, in_connection;
    size_t charged;
    bool held; /* By the owner, who has yet to answer. */
    bool answers_head;
    void (*hung_up)(void *context); /* Optional. */
    void *context;

    bool keep_alive, http10;

    int32_t stream_id;
    bool received; /* The request is complete or refused. */
    struct incoming request;
    struct buffer response_body;
    struct bytes unsent;
};

/* Sets one account to `size`. Returns false if the server is then over its limit. */
bool server_charge(struct http_server *server, size_t *account, size_t size);

struct http_exchange *server_exchange_open(struct server_connection *connection);

/* The connection is done with the exchange, which is freed unless the owner holds it. */
void server_exchange_detach(struct http_exchange *exchange);

/* Hands a complete request to the owner, or answers a refused one. May free the exchange. */
void server_dispatch(struct http_exchange *exchange, struct incoming *request);

/* Refuses the request, whose head is complete, if the owner does not want its body. */
void server_screen(struct server_connection *connection, struct incoming *request);

void server_refuse_for_memory(struct incoming *request);
void server_discard(struct server_connection *connection);

/* Takes from `input` what can be acted on now. */
void server_http1_receive(struct server_connection *connection, struct bytes *input);
void server_http1_respond(struct http_exchange *exchange, const struct http_response *response);

void server_http2_begin(struct server_connection *connection);
void server_http2_respond(struct http_exchange *exchange, const struct http_response *response);

/* Makes the request just read the first stream of an HTTP/2 session, if it asks for that. */
void server_http2_upgrade(struct http_exchange *exchange, const struct http_request *request);

#endif
