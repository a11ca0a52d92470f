/* Between ingress.c, which keeps the port, calls.c, which takes each request to its response, and
 * gateways.c, which keeps the members that they go through. */
#ifndef KEEL_RUNTIME_NODE_INGRESS_INTERNAL_H
#define KEEL_RUNTIME_NODE_INGRESS_INTERNAL_H

#include "engine/base/tree.h"
#include "net/http/server.h"
#include "runtime/member/member.h"
#include "runtime/node/ingress/ingress.h"
#include "runtime/node/ingress/request.h"

/* How long a request waits for a leader, a host or room, which covers a failover. */
#define INGRESS_PATIENCE (5 * SECOND)

struct ingress {
    struct loop *loop;
    struct node *node;
    struct service *service;
    struct guard *guard;
    uint32_t node_id;
    bool loopback; /* And not secured. */
    struct listener *listener;
    struct http_server *server;
    struct ingress_scratch scratch;
    struct ingress_scratch refusals; /* The server may word one in place of a response. */

    struct list calls;
    struct tree *shares;
    size_t room; /* In bytes, for further calls. */

    struct tree *gateways;
    size_t unknown_gateways, private_gateways;

    bool draining;
    uint64_t drain_deadline;
    struct timer drain;
    void (*drained)(void *context);
    void *context;
};

/* ---- calls.c ---- */

/* Takes the request over and answers the exchange, now or later. */
void call_start(struct ingress *ingress, struct http_exchange *exchange,
                struct ingress_request *request, const char *client, struct bytes arguments);

/* Answers every call with what is known of it now. */
void calls_cut_short(struct ingress *ingress);

/* ---- gateways.c ---- */

struct gateway;

/* The client's private one, or with an empty name the shared one. Null if there are too many. */
struct gateway *gateway_take(struct ingress *ingress, struct bytes application, const char *client,
                             struct ingress_problem *problem);
void gateway_release(struct gateway *gateway);

/* Null while it has none that can send, with the cause in `why`. Ask again later. */
struct member *gateway_member(struct gateway *gateway, struct error *why);

/* Those that are in use leave once they are released. */
void gateways_leave(struct ingress *ingress);

/* Answers what is outstanding. */
void gateways_disconnect(struct ingress *ingress);

/* None is in use. */
void gateways_free(struct ingress *ingress);

#endif
