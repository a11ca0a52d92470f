/* A node in the process of a member. They share the loop, and talk through memory. */
#include "runtime/sdk/c/internal.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/memory_limit.h"
#include "engine/base/quantity.h"
#include "engine/base/report.h"
#include "log/embed/plan.h"
#include "runtime/node/node.h"

struct own_node {
    struct process *process;
    struct node_plan plan;
    struct node *node; /* Null once it has stopped. */
    bool closing;
    struct error failure;
    struct task release;
};

static struct stream *dial(void *context, const char *address)
{
    const struct own_node *own = context;
    const bool ours = own->node && strcmp(address, own->plan.address) == 0;
    return ours ? service_connect(node_service(own->node)) : NULL;
}

/* Closing frees the port and the directory, and makes the session look to the other nodes. */
static void release_node(struct task *task)
{
    struct own_node *own = CONTAINER_OF(task, struct own_node, release);
    node_close(own->node);
    own->node = NULL;
    if (own->closing)
        loop_hurry(own->process->loop);
    else
        member_drain(own->process->member);
}

static void stopped(void *context, const struct error *error)
{
    struct own_node *own = context;
    if (error->code) {
        fail(&own->failure, -EIO, "this process's node has stopped: %s", error->message);
        report(REPORT_ERROR, "%s", own->failure.message);
    }
    loop_defer(own->process->loop, &own->release);
}

/* The node shares its process with the program, so by default it reckons with half. */
static int plan_budget(struct replica_options *replica, struct error *error)
{
    const char *text = getenv("KEEL_MEMORY");
    if (!text || !text[0])
        replica->memory_budget = node_default_budget(memory_limit() / 2);
    else if (!parse_size(text, &replica->memory_budget) ||
             replica->memory_budget < NODE_MEMORY_BUDGET_MIN)
        return fail(error, -EINVAL, "KEEL_MEMORY is '%s'; give a size of at least %s", text,
                    size_text(NODE_MEMORY_BUDGET_MIN).text);
    return 0;
}

int own_node_plan(struct process *process, struct loop_options *loop, struct error *error)
{
    struct own_node *own = process->node = NEW(struct own_node);
    own->process = process;
    own->release.run = release_node;
    const int status = node_plan_make(&own->plan, process->options.node, error);
    loop->busy_poll = own->plan.busy_poll;
    return status ? status : plan_budget(&own->plan.service.replica, error);
}

int own_node_open(struct own_node *own, struct session_options *session, struct error *error)
{
    static const struct service_handler handler = {.stopped = stopped};
    session->cluster = own->plan.cluster;
    session->dial = dial;
    session->dial_context = own;
    session->awaits_version = true; /* The cluster can reach it only while this node runs. */
    if (!session->tls)
        session->tls = own->plan.service.tls;
    if (!session->join_timeout)
        session->join_timeout = NEVER;
    const struct node_options options = {.service = own->plan.service};
    return node_open(own->process->loop, &options, &handler, own, &own->node, error);
}

const struct error *own_node_failure(const struct own_node *own)
{
    return own && own->failure.code ? &own->failure : NULL;
}

void own_node_close(struct own_node *own)
{
    own->closing = true;
    if (own->node && !own->failure.code)
        node_stop(own->node);
    while (own->node)
        loop_turn(own->process->loop, NEVER);
    node_plan_free(&own->plan);
    free(own);
}
