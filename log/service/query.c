/* A query names how far its asker has got: its last record, and the deliveries that it has. The
 * node holds it back until its own ledger has got as far. A linearizable read is the same thing
 * after a barrier record. Both numbers only grow, so queries become ready in their order. */
#include <errno.h>
#include <stdlib.h>

#include "log/service/internal.h"

/* Answers that come later ignore the link's congestion, so these bound what they can pile up. */
enum { RUNNING_MAX = 32, EXPECTED_BYTES_ENOUGH = 2 << 20 };

struct query {
    struct service_query shared;
    struct connection *connection;
    struct list link;
    uint64_t id, sequence, received;
    size_t size, expected_bytes;
    uint8_t question[];
};

void queries_add(struct connection *connection, const struct query_message *message)
{
    struct query *query = must_alloc(sizeof *query + message->question.size);
    *query = (struct query){
        .connection = connection,
        .id = message->id,
        .sequence = message->sequence,
        .received = message->received,
        .size = message->question.size,
    };
    bytes_copy(query->question, message->question);

    struct queries *queries = &connection->queries;
    list_append(&queries->waiting, &query->link);
    queries->count++;
    queries->bytes += query->size;
    connection_mark_dirty(connection);
}

bool queries_take(struct connection *connection, struct bytes body)
{
    const struct queries *queries = &connection->queries;
    struct query_message message;
    if (!query_decode(body, &message) || queries->count >= MESSAGE_QUERIES_MAX ||
        queries->bytes + message.question.size > MESSAGE_QUERIES_BYTES_MAX)
        return false;

    /* Without a subscription its member is gone, and has been told. */
    if (connection->subscription.request.member != 0)
        queries_add(connection, &message);
    return true;
}

static void query_free(struct query *query)
{
    struct queries *queries = &query->connection->queries;
    list_remove(&query->link);
    queries->count--;
    queries->bytes -= query->size;
    queries->expected_bytes -= query->expected_bytes;
    free(query);
}

static bool fresh_enough(const struct query *query)
{
    const struct subscription *subscription = &query->connection->subscription;
    if (subscription->request.member == 0) /* An administrator's. */
        return true;
    return subscription->presence && subscription->presence->member->sequence >= query->sequence &&
           subscription->presence->member->outbox.next > query->received;
}

static void start(struct query *query)
{
    struct connection *connection = query->connection;
    struct service *service = connection->service;
    list_remove(&query->link);
    list_append(&connection->queries.running, &query->link);
    connection->queries.running_count++;
    service->stats.queries++;

    query->shared = (struct service_query){
        .member = connection->subscription.request.member,
        .principal = &connection->principal,
        .question = bytes_of(query->question, query->size),
    };
    struct error refusal;
    if (service->guard && query->shared.member &&
        connection_permit(connection, SERVICE_QUERY, query->shared.question, &refusal) < 0)
        service_answer(&query->shared, refusal.code, bytes_of_text(refusal.message));
    else if (service->handler.query)
        service->handler.query(service->context, &query->shared);
    else
        service_answer(&query->shared, -EOPNOTSUPP, bytes_of_text("this log answers no queries"));
}

static bool has_room(const struct queries *queries)
{
    return queries->running_count < RUNNING_MAX && queries->expected_bytes < EXPECTED_BYTES_ENOUGH;
}

void queries_run(struct connection *connection)
{
    struct queries *queries = &connection->queries;
    while (!list_empty(&queries->waiting) && has_room(queries) &&
           !link_congested(connection->link)) {
        struct query *query = CONTAINER_OF(queries->waiting.next, struct query, link);
        if (!fresh_enough(query))
            return;
        start(query);
    }
}

void service_expect_answer(struct service_query *query, size_t bytes)
{
    struct query *whole = CONTAINER_OF(query, struct query, shared);
    whole->expected_bytes += bytes;
    whole->connection->queries.expected_bytes += bytes;
}

void service_answer(struct service_query *query, int status, struct bytes answer)
{
    struct query *whole = CONTAINER_OF(query, struct query, shared);
    struct connection *connection = whole->connection;
    connection_answer(connection, whole->id, status, answer);
    if (!has_room(&connection->queries))
        connection_mark_dirty(connection);
    connection->queries.running_count--;
    query_free(whole);
}

void queries_cancel(struct connection *connection)
{
    struct queries *queries = &connection->queries;
    for (struct list *link; (link = list_pop(&queries->waiting));)
        query_free(CONTAINER_OF(link, struct query, link));
    for (struct list *link; (link = list_pop(&queries->running));) {
        struct query *query = CONTAINER_OF(link, struct query, link);
        CHECK(query->shared.cancel);
        query->shared.cancel(&query->shared);
        queries->running_count--;
        query_free(query);
    }
}
