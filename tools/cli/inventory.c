#include "tools/cli/inventory.h"

#include <stdio.h>
#include <stdlib.h>

#include "runtime/member/store_lookup.h"

int inventory_walk(struct remote *remote, struct flow_query query,
                   void (*take)(void *context, struct reader rows), void *context)
{
    struct buffer question = {0}, answer = {0};
    int exit_code;
    do {
        question.size = 0;
        flow_put_query(&question, &query);
        answer.size = 0;
        const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
        struct flow_page page = {0};
        exit_code = remote_ask(remote, &request, &answer);
        if (exit_code == EXIT_SUCCESS && !flow_take_page(buffer_bytes(&answer), &page))
            exit_code = command_failed(remote->command, "the cluster's answer is malformed");
        if (exit_code == EXIT_SUCCESS)
            take(context, page.rows);
        query.from = page.next;
    } while (exit_code == EXIT_SUCCESS && query.from.size);
    buffer_free(&question);
    buffer_free(&answer);
    return exit_code;
}

static void count_requests(void *context, struct reader rows)
{
    struct inventory *inventory = context;
    for (struct flow_request_row row; flow_take_request_row(&rows, &row);)
        inventory->requests++;
}

static void count_hosts(void *context, struct reader rows)
{
    struct inventory *inventory = context;
    for (struct flow_member_row row; flow_take_member_row(&rows, &row);)
        inventory->hosts += row.greeting.offers.size > 0;
}

static void count_actors(void *context, struct reader rows)
{
    struct inventory *inventory = context;
    for (struct flow_actor_row row; flow_take_actor_row(&rows, &row);) {
        inventory->actors += row.keys > 0;
        inventory->keys += row.keys;
        inventory->reminders += row.reminders;
    }
}

int inventory_add(struct inventory *inventory, struct remote *remote, const char *application,
                  enum flow_query_type type)
{
    const struct flow_query query = {.type = type, .application = bytes_of_text(application)};
    if (type == FLOW_QUERY_REQUESTS)
        return inventory_walk(remote, query, count_requests, inventory);
    return inventory_walk(remote, query, type == FLOW_QUERY_MEMBERS ? count_hosts : count_actors,
                          inventory);
}

struct store_query {
    struct store_lookup lookup;
    struct inventory *inventory;
    struct error error;
};

static void take_store(struct store_lookup *lookup, const struct flow_store_row *recorded,
                       const struct error *error)
{
    struct store_query *store_query = CONTAINER_OF(lookup, struct store_query, lookup);
    loop_hurry(lookup->loop);
    if (!recorded) {
        store_query->error = *error;
        return;
    }
    store_query->inventory->store = recorded->store;
    (void)snprintf(store_query->inventory->loss, sizeof store_query->inventory->loss, "%.*s",
                   BYTES_ARGS(recorded->loss));
}

int inventory_add_store(struct inventory *inventory, struct remote *remote, const char *application)
{
    struct store_query store_query = {
        .lookup = {remote->loop, remote->options, bytes_of_text(application), .done = take_store},
        .inventory = inventory,
    };
    if (store_lookup_start(&store_query.lookup, &store_query.error) == 0)
        while (store_query.lookup.admin)
            loop_turn(remote->loop, NEVER);
    return store_query.error.code ? command_failed(remote->command, "%s", store_query.error.message)
                                  : EXIT_SUCCESS;
}
