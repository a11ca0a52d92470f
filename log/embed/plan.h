/* What a struct keel_log_options asks for, checked, in the terms of a service and its sessions. */
#ifndef KEEL_LOG_EMBED_PLAN_H
#define KEEL_LOG_EMBED_PLAN_H

#include "keel/log.h"
#include "log/service/service.h"

/* It points into itself, so it stays where it was made. */
struct node_plan {
    char *cluster;                  /* Every peer's address. */
    char address[ADDRESS_TEXT_MAX]; /* This node's, as a session writes it. */
    uint64_t busy_poll;             /* For its loop. */

    /* All but `machine`. Its texts are borrowed from the options. */
    struct service_options service;
    struct replica_peer peers[REPLICA_NODES_MAX];
};

/* Release the plan with node_plan_free(), whether or not this fails. */
int node_plan_make(struct node_plan *plan, const struct keel_log_options *given,
                   struct error *error);
void node_plan_free(struct node_plan *plan);

#endif
