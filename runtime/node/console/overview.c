/* The cluster as this node sees it. But for the deadlocks, the metrics say as much to any client.
 */
#include <inttypes.h>

#include "runtime/node/console/api.h"
#include "runtime/node/console/rows.h"
#include "runtime/sidecar/format/json.h"

/* The search for deadlocks visits every request in one turn. */
enum { REQUESTS_SEARCHED_MAX = 64 * 1024, DEADLOCKS_SHOWN = 5 };

static void put_nodes(struct buffer *out, const struct service_status *status)
{
    row_open(out, "nodes", '[');
    for (size_t i = 0; i < status->replica.node_count; i++) {
        const struct replica_node_status *seen = &status->replica.nodes[i];
        row_begin(out);
        row_number(out, "id", seen->node.id);
        row_text(out, "address", bytes_of_text(seen->node.address));
        row_text(out, "role", bytes_of_text(status_role(status, i)));
        row_text(out, "health", bytes_of_text(status_health(status, i)));
        row_truth(out, "clock_wrong", seen->clock_wrong);
        if (status->leading)
            row_number(out, "lag", status_lag(status, i));
        put_u8(out, '}');
    }
    put_u8(out, ']');
}

static void put_status(struct buffer *out, const struct service *service)
{
    struct service_status status;
    service_status(service, &status);
    row_open(out, "cluster", '"');
    buffer_printf(out, "%016" PRIx64 "\"", status.replica.cluster);
    row_number(out, "node", status.replica.id);
    row_number(out, "leader", status.leader);
    row_number(out, "term", status.term);
    row_truth(out, "current", replica_view(service_replica(service))->current);
    row_text(out, "trouble", bytes_of_text(status.replica.trouble));
    row_truth(out, "disks_full", status.disk_full);
    row_number(out, "disk_bytes", status.replica.disk_bytes);
    row_number(out, "memory_used", status.memory.used);
    row_number(out, "memory_budget", status.memory.limit);
    put_nodes(out, &status);
    service_status_free(&status);
}

static void put_deadlocks(struct buffer *out, const struct node *node)
{
    const struct flow_query query = {.type = FLOW_QUERY_DEADLOCKS, .limit = DEADLOCKS_SHOWN};
    struct flow_answer answer = {0};
    struct flow_page page;
    CHECK(node_inspect(node, &query, &answer, NULL) == 0);
    CHECK(flow_take_page(buffer_bytes(&answer.page), &page));
    row_open(out, "deadlocks", '[');
    for (struct flow_pair row; flow_take_pair(&page.rows, &row);) {
        json_put_separator(out);
        json_put_string(out, row.value);
    }
    put_u8(out, ']');
    flow_answer_free(&answer);
}

void overview_write(struct buffer *out, struct node *node, const struct samples *samples,
                    const struct principal *principal)
{
    const struct service *service = node_service(node);
    const struct flow_stats stats = flow_stats(node_flow(node));
    put_u8(out, '{');
    put_status(out, service);
#define PUT(name) row_number(out, #name, stats.name);
    FLOW_LEVELS(PUT)
#undef PUT
    const bool sees_all =
        guard_check(service_guard(service), principal, RIGHT_INSPECT, (struct bytes){0}, NULL) == 0;
    if (sees_all && stats.requests <= REQUESTS_SEARCHED_MAX)
        put_deadlocks(out, node);
    json_put_key(out, BYTES("samples"));
    samples_write(out, samples);
    put_u8(out, '}');
}
