/* A member belongs to one application, so the ingress has one for each that is being called. It
 * joins for the first call, and leaves when the calls have stopped.
 *
 * The flow throttles a member that has too many unfinished requests. Calls never come near that,
 * since each holds some of the ingress's room. A tell holds none once it is accepted, so each
 * client's tells go through a private member, and its backlog throttles nobody else. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/node/ingress/internal.h"

/* Never resolved: dial() knows it. The member learns the other nodes' addresses from this one. */
#define OWN_ADDRESS "this-node:1"

#define IDLE_TIME (30 * SECOND)
#define REJOIN_DELAY (100 * MILLISECOND)
#define LEAVE_TIMEOUT SECOND

enum {
    GATEWAYS_MAX = 512, /* Shared ones, and as many private ones. */

    /* For applications that no host has ever joined. Made-up names crowd out only each other. */
    UNKNOWN_GATEWAYS_MAX = 16,
};

struct gateway {
    struct ingress *ingress;
    struct member *member; /* Or null. */
    bool leaving, unknown;
    size_t users;
    uint64_t released_at, ended_at;
    struct error trouble; /* What ended the last member. */
    struct timer idle;
    struct task reap;
    struct bytes application, client; /* In `name`. The client is empty if it is shared. */
    struct tree name;
};

static struct gateway *gateway_of(struct tree *node)
{
    return node ? CONTAINER_OF(node, struct gateway, name) : NULL;
}

/* ---- The member ---- */

static void free_gateway(struct gateway *gateway)
{
    struct ingress *ingress = gateway->ingress;
    CHECK(!gateway->users && !gateway->member);
    tree_remove(&ingress->gateways, tree_key(&gateway->name));
    ingress->private_gateways -= gateway->client.size > 0;
    ingress->unknown_gateways -= gateway->unknown;
    timer_stop(ingress->loop, &gateway->idle);
    task_cancel(&gateway->reap);
    free(gateway);
}

static void close_member(struct gateway *gateway)
{
    struct member *member = gateway->member;
    gateway->member = NULL;
    gateway->leaving = false;
    task_cancel(&gateway->reap);
    if (member)
        member_close(member);
}

static void reap(struct task *task)
{
    struct gateway *gateway = CONTAINER_OF(task, struct gateway, reap);
    close_member(gateway);
    if (!gateway->users)
        free_gateway(gateway);
}

static void on_joined(void *context, uint64_t member)
{
    ((struct gateway *)context)->trouble.code = 0;
}

/* An eviction is no reason to stop the node: the next call joins again. */
static void on_ended(void *context, const struct error *error)
{
    struct gateway *gateway = context;
    gateway->leaving = true;
    gateway->trouble = *error;
    gateway->ended_at = loop_now(gateway->ingress->loop);
    loop_defer(gateway->ingress->loop, &gateway->reap);
}

static struct stream *dial(void *context, const char *address)
{
    const struct ingress *ingress = context;
    return strcmp(address, OWN_ADDRESS) == 0
               ? service_connect(ingress->service)
               : guard_connect(ingress->guard, ingress->loop, address);
}

static void join(struct gateway *gateway)
{
    static const struct member_handler handler = {.joined = on_joined, .ended = on_ended};
    struct ingress *ingress = gateway->ingress;
    char name[128];
    snprintf(name, sizeof name, "ingress of node %" PRIu32 "%s%.*s", ingress->node_id,
             gateway->client.size ? " for " : "", BYTES_ARGS(gateway->client));
    const struct member_options options = {
        .session = {.cluster = OWN_ADDRESS, .label = name, .dial = dial, .dial_context = ingress},
        .greeting = {.application = gateway->application, .name = bytes_of_text(name)},
        .leave_timeout = LEAVE_TIMEOUT,
    };
    member_open(ingress->loop, &options, &handler, gateway, &gateway->member, &gateway->trouble);
}

struct member *gateway_member(struct gateway *gateway, struct error *why)
{
    const struct ingress *ingress = gateway->ingress;
    if (!replica_view(service_replica(ingress->service))->leader) {
        fail(why, -EHOSTUNREACH, "this node knows of no leader; try another, or see `keel status`");
        return NULL;
    }
    if (!gateway->member &&
        (!gateway->trouble.code || loop_now(ingress->loop) >= gateway->ended_at + REJOIN_DELAY))
        join(gateway);
    if (gateway->member && !gateway->leaving && member_id(gateway->member))
        return gateway->member;
    fail(why, -EHOSTUNREACH, "the ingress cannot join the application: %s",
         gateway->trouble.code ? gateway->trouble.message : "the leader does not answer");
    return NULL;
}

/* ---- Taking and releasing ---- */

static bool is_known(const struct ingress *ingress, struct bytes application)
{
    return flow_store_of(node_flow(ingress->node), application) != FLOW_STORE_ANY;
}

static void review_unknown(struct gateway *gateway)
{
    if (gateway->unknown && is_known(gateway->ingress, gateway->application)) {
        gateway->unknown = false;
        gateway->ingress->unknown_gateways--;
    }
}

static uint64_t idle_deadline(const struct gateway *gateway)
{
    return gateway->unknown || gateway->ingress->draining ? 0 : gateway->released_at + IDLE_TIME;
}

static void on_idle(struct timer *timer)
{
    struct gateway *gateway = CONTAINER_OF(timer, struct gateway, idle);
    struct loop *loop = gateway->ingress->loop;
    if (gateway->users)
        return;
    if (loop_now(loop) < idle_deadline(gateway)) {
        timer_start(loop, timer, idle_deadline(gateway));
    } else if (gateway->member) {
        gateway->leaving = true;
        member_leave(gateway->member);
    } else {
        free_gateway(gateway);
    }
}

static struct gateway *add_gateway(struct ingress *ingress, struct bytes name,
                                   struct ingress_problem *problem)
{
    struct bytes client = name;
    const struct bytes application = bytes_cut(&client, 0);
    const bool unknown = !is_known(ingress, application);
    if (unknown && ingress->unknown_gateways == UNKNOWN_GATEWAYS_MAX) {
        ingress_refuse(problem, INGRESS_NO_HOST,
                       "no host has joined this application; check its name, or start one");
        return NULL;
    }
    const size_t shared = tree_count(ingress->gateways) - ingress->private_gateways;
    if ((client.size ? ingress->private_gateways : shared) == GATEWAYS_MAX) {
        ingress_refuse(problem, INGRESS_OVERLOADED,
                       "this node serves its limit of %d %s at a time; try another", GATEWAYS_MAX,
                       client.size ? "senders of respond-async calls" : "applications");
        return NULL;
    }
    struct gateway *gateway = NEW_NAMED(struct gateway, name, (struct bytes){0});
    gateway->client = tree_key(&gateway->name);
    gateway->application = bytes_cut(&gateway->client, 0);
    gateway->ingress = ingress;
    gateway->unknown = unknown;
    gateway->idle.fire = on_idle;
    gateway->reap.run = reap;
    ingress->unknown_gateways += unknown;
    ingress->private_gateways += client.size > 0;
    tree_insert(&ingress->gateways, &gateway->name);
    return gateway;
}

struct gateway *gateway_take(struct ingress *ingress, struct bytes application, const char *client,
                             struct ingress_problem *problem)
{
    struct buffer *name = &ingress->scratch.body;
    name->size = 0;
    put_bytes(name, application);
    put_u8(name, 0); /* No application has one in its name. */
    put_text(name, client);
    struct gateway *gateway = gateway_of(tree_find(ingress->gateways, buffer_bytes(name)));
    if (!gateway)
        gateway = add_gateway(ingress, buffer_bytes(name), problem);
    if (gateway)
        gateway->users++;
    return gateway;
}

void gateway_release(struct gateway *gateway)
{
    struct loop *loop = gateway->ingress->loop;
    review_unknown(gateway);
    gateway->released_at = loop_now(loop);
    if (--gateway->users == 0 && (!timer_running(&gateway->idle) || !idle_deadline(gateway)))
        timer_start(loop, &gateway->idle, idle_deadline(gateway));
}

/* ---- Stopping ---- */

void gateways_leave(struct ingress *ingress)
{
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, ingress->gateways, (struct bytes){0}); node;
         node = tree_next(&cursor))
        timer_start(ingress->loop, &gateway_of(node)->idle, 0);
}

void gateways_disconnect(struct ingress *ingress)
{
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, ingress->gateways, (struct bytes){0}); node;
         node = tree_next(&cursor))
        close_member(gateway_of(node));
}

void gateways_free(struct ingress *ingress)
{
    while (ingress->gateways)
        free_gateway(gateway_of(ingress->gateways));
}
