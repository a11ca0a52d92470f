/* A node of the actor runtime: a log service that drives a flow and answers questions about it.
 * This is what `keel serve` runs, and what a program opens to host a node itself. */
#ifndef KEEL_RUNTIME_NODE_NODE_H
#define KEEL_RUNTIME_NODE_NODE_H

#include "log/service/service.h"
#include "runtime/machine/flow/flow.h"
#include "runtime/node/history/history.h"

struct broker;
struct node;

struct node_options {
    struct service_options service;            /* The node supplies its `machine`. */
    const struct flow_limits *flow_limits;     /* Null for the defaults, as the next is. */
    const struct topics_limits *topics_limits; /* Null for the defaults. Only tests lower them. */
    struct history_options history;

    /* For values that stay on disk. 0 is the default, and only tests lower them. */
    size_t value_cache_bytes;   /* runtime/node/record_cache.h */
    uint64_t value_waste_bytes; /* runtime/node/mover.h */
};

#define NODE_MEMORY_BUDGET_MIN (8 * MIB)

/* A safe memory budget for a node in a process that may use `limit` bytes. */
uint64_t node_default_budget(uint64_t limit);

/* An ADMIN_QUERY is a flow_query. An ADMIN_COMMAND is a FLOW_RETRY, FLOW_KILL or FLOW_CLEAR, and
 * its answer the varints `added` and `removed`, or -ESRCH, -EBUSY or -EINVAL.
 *
 * As service_open(). The handler is the service's, with the same rules, and is called with
 * `context`. Only its `applied`, `observe` and `stopped` are used. */
int node_open(struct loop *loop, const struct node_options *options,
              const struct service_handler *handler, void *context, struct node **opened,
              struct error *error);

/* As service_replay(). The node has no service, so it can only be inspected and closed. */
int node_replay(struct loop *loop, const char *directory, struct node **opened,
                struct error *error);

/* Hands leadership over and syncs. The handler's `stopped` follows. */
void node_stop(struct node *node);

/* Releases the node at once, from outside its callbacks. */
void node_close(struct node *node);

/* For its port, status and statistics, and for service_connect(). */
struct service *node_service(const struct node *node);

/* For flow_stats(). */
struct flow *node_flow(const struct node *node);

/* For history_look_up(). */
struct history *node_history(const struct node *node);

/* The cluster's memory budget, and what this node has counted of it. */
struct budget node_memory(const struct node *node);

/* Its topics: runtime/node/broker/broker.h. */
struct broker *node_broker(const struct node *node);

/* flow_inspect(), at this moment and as far as this node has applied. */
int node_inspect(const struct node *node, const struct flow_query *query,
                 struct flow_answer *answer, struct error *error);

#endif
