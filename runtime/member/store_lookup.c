#include "runtime/member/store_lookup.h"

#include <errno.h>

#include "runtime/protocol/query.h"

static int ask(struct store_lookup *lookup, enum flow_query_type type,
               void (*answered)(void *context, const struct error *outcome, struct bytes answer),
               struct error *error)
{
    struct buffer question = {0};
    flow_put_query(&question, &(struct flow_query){type, .application = lookup->application});
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
    const int status = admin_start(lookup->loop, &lookup->options, &request, answered, lookup,
                                   &lookup->admin, error);
    buffer_free(&question);
    return status;
}

/* With the codes that a join would fail with. */
static void give_up(struct store_lookup *lookup, struct error error)
{
    if (error.code == -EAGAIN || error.code == -ETIMEDOUT)
        error.code = -EHOSTUNREACH;
    else if (error.code == -EPERM)
        error.code = -EACCES;
    lookup->done(lookup, NULL, &error);
}

/* A migration: a node of release 1 has no list of stores, but it refuses to count the keys of an
 * application that has them in Redis. */
static void counted(void *context, const struct error *outcome, struct bytes answer)
{
    struct store_lookup *lookup = context;
    lookup->admin = NULL;
    const struct flow_store_row recorded = {
        .application = lookup->application,
        .store = outcome->code == -EINVAL ? FLOW_STORE_REDIS : FLOW_STORE_ANY,
    };
    if (outcome->code && outcome->code != -EINVAL)
        give_up(lookup, *outcome);
    else
        lookup->done(lookup, &recorded, NULL);
}

static void listed(void *context, const struct error *outcome, struct bytes answer)
{
    struct store_lookup *lookup = context;
    lookup->admin = NULL;
    struct error error = *outcome;
    if (error.code == -EINVAL && ask(lookup, FLOW_QUERY_COUNT, counted, &error) == 0)
        return;

    struct flow_page page = {0};
    struct flow_store_row recorded = {.application = lookup->application};
    if (!error.code && (!flow_take_page(answer, &page) ||
                        (page.rows.rest.size && !flow_take_store_row(&page.rows, &recorded))))
        fail(&error, -EPROTO, "the cluster's answer is malformed");
    if (error.code)
        give_up(lookup, error);
    else
        lookup->done(lookup, &recorded, NULL);
}

int store_lookup_start(struct store_lookup *lookup, struct error *error)
{
    return ask(lookup, FLOW_QUERY_STORES, listed, error);
}

void store_lookup_cancel(struct store_lookup *lookup)
{
    if (lookup->admin)
        admin_cancel(lookup->admin);
    lookup->admin = NULL;
}
