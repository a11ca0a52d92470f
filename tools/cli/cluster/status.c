/* keel status */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/utf8.h"
#include "tools/cli/output.h"
#include "tools/cli/remote.h"

static json_t *node_json(const struct service_status *status, size_t i)
{
    const struct replica_node_status *node = &status->replica.nodes[i];
    json_t *object =
        json_pack("{s:I, s:o, s:s, s:b, s:b}", "id", (json_int_t)node->node.id, "address",
                  json_of_bytes(bytes_of_text(node->node.address)), "role", status_role(status, i),
                  "voter", node->node.voter, "connected", node->connected);
    json_object_set_new(object, "version",
                        node->version ? json_integer(node->version) : json_null());
    json_object_set_new(object, "digest_differs", json_boolean(node->digest_differs));
    json_object_set_new(object, "clock_skew_ns", json_integer(node->clock_skew));
    json_object_set_new(object, "clock_wrong", json_boolean(node->clock_wrong));
    json_object_set_new(object, "disk_full", json_boolean(node->disk_full));
    if (status->leading)
        json_object_update_new(object,
                               json_pack("{s:I, s:b}", "lag", (json_int_t)status_lag(status, i),
                                         "in_doubt", node->in_doubt));
    return object;
}

static json_t *departure_json(const struct departure_status *departure)
{
    return json_pack("{s:I, s:s, s:I, s:I, s:I, s:I}", "member", (json_int_t)departure->member,
                     "why", departure_name(departure->why), "epoch", (json_int_t)departure->epoch,
                     "detected_ns", (json_int_t)departure->detected_wall, "agreed_ns",
                     (json_int_t)departure->agreed_wall, "reconciled_ns",
                     (json_int_t)departure->reconciled_wall);
}

static json_t *memory_json(const struct service_status *status)
{
    json_t *holders = json_array();
    for (size_t i = 0; i < status->holder_count; i++) {
        const struct bytes name = bytes_of_text(status->holders[i].application);
        json_array_append_new(holders, json_pack("{s:o, s:I}", "application",
                                                 name.size ? json_of_bytes(name) : json_null(),
                                                 "bytes", (json_int_t)status->holders[i].bytes));
    }
    const uint64_t budget = status->memory.limit;
    return json_pack("{s:o, s:I, s:I, s:o}", "budget",
                     budget ? json_integer((json_int_t)budget) : json_null(), "used",
                     (json_int_t)status->memory.used, "own_budget", (json_int_t)status->own_budget,
                     "holders", holders);
}

static json_t *status_json(const struct service_status *status)
{
    const struct replica_status *replica = &status->replica;
    const struct {
        const char *name;
        uint64_t value;
    } numbers[] = {
        {"version", replica->version},
        {"epoch", status->epoch},
        {"term", status->term},
        {"node", replica->id},
        {"members", status->member_count},
        {"first", replica->first},
        {"checkpoint", replica->checkpoint},
        {"applied", replica->applied},
        {"committed", replica->committed},
        {"last", replica->last},
        {"disk_bytes", replica->disk_bytes},
        {"delivering", status->quickest},
    };
    json_t *object =
        json_pack("{s:o, s:o, s:s, s:b, s:b, s:o}", "leader",
                  status->leader ? json_integer(status->leader) : json_null(), "cluster",
                  json_sprintf("%016" PRIx64, replica->cluster), "durability",
                  durability_name(replica->durability), "disk_full",
                  status->disk_full || status_own_disk_full(replica), "in_doubt", replica->in_doubt,
                  "trouble", json_of_bytes(bytes_of_text(replica->trouble)));
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        json_object_set_new(object, numbers[i].name, json_integer((json_int_t)numbers[i].value));

    json_t *nodes = json_array(), *departures = json_array();
    for (size_t i = 0; i < replica->node_count; i++)
        json_array_append_new(nodes, node_json(status, i));
    for (size_t i = 0; i < status->departure_count; i++)
        json_array_append_new(departures, departure_json(&status->departures[i]));
    json_object_set_new(object, "memory", memory_json(status));
    json_object_set_new(object, "nodes", nodes);
    json_object_set_new(object, "departures", departures);
    return object;
}

static void print_wrong_clocks(const struct replica_status *replica)
{
    for (size_t i = 0; i < replica->node_count; i++) {
        const struct replica_node_status *node = &replica->nodes[i];
        const bool ahead = node->clock_skew > 0;
        const uint64_t skew = (uint64_t)node->clock_skew;
        if (node->clock_wrong)
            printf("The clock of node %" PRIu32
                   " is %s %s the cluster's time: that node leads only if no other can\n",
                   node->node.id, duration_text(ahead ? skew : -skew).text,
                   ahead ? "ahead of" : "behind");
    }
}

static void print_memory(const struct service_status *status)
{
    const struct budget memory = status->memory;
    if (!memory.limit)
        return;
    printf("Memory: %s used of a budget of %s\n", size_text(memory.used).text,
           size_text(memory.limit).text);
    for (size_t i = 0; !budget_is_ample(memory, 0) && i < status->holder_count; i++) {
        const struct budget_holder *holder = &status->holders[i];
        const bool refused = !budget_admits(memory, holder->bytes, 4 * KIB, BUDGET_NEW_WORK);
        struct buffer name = {0};
        put_text(&name, *holder->application ? "application " : "the topics");
        put_printable(&name, bytes_of_text(holder->application));
        printf("  %s by %s%s\n", size_text(holder->bytes).text, buffer_text(&name),
               refused ? ", whose new work is refused" : "");
        buffer_free(&name);
    }
}

static void print_status(const struct service_status *status)
{
    const struct replica_status *replica = &status->replica;
    printf("Cluster %016" PRIx64 ", %s durability, as node %" PRIu32 " sees it\n", replica->cluster,
           durability_name(replica->durability), replica->id);
    printf("Term %" PRIu64 ", epoch %" PRIu64 ", %zu member%s, version %" PRIu32 "\n", status->term,
           status->epoch, status->member_count, status->member_count == 1 ? "" : "s",
           replica->version);
    printf("Committed up to %" PRIu64 ", checkpoint at %" PRIu64 ", %s on disk\n",
           replica->committed, replica->checkpoint, size_text(replica->disk_bytes).text);
    print_memory(status);
    if (status->disk_full)
        printf("The disks are full: new work is refused until there is space\n");
    for (size_t i = 0; i < replica->node_count && !status->disk_full; i++)
        if (replica->nodes[i].disk_full)
            printf("The disk of node %" PRIu32 " is full: the others go on without it\n",
                   replica->nodes[i].node.id);
    for (size_t i = 0; i < replica->node_count; i++)
        if (replica->nodes[i].digest_differs)
            printf("The state of node %" PRIu32 " differs from that of node %" PRIu32 "\n",
                   replica->nodes[i].node.id, replica->id);
    if (status->leader && *replica->trouble)
        printf("Node %" PRIu32 ": %s\n", replica->id, replica->trouble);
    print_wrong_clocks(replica);
    putchar('\n');

    struct grid grid = grid_of("NODE|ADDRESS|ROLE|STATE|LAG|VERSION");
    for (size_t i = 0; i < replica->node_count; i++) {
        const struct replica_node_status *node = &replica->nodes[i];
        grid_cell(&grid, "%" PRIu32, node->node.id);
        grid_cell(&grid, "%s", node->node.address);
        grid_cell(&grid, "%s", status_role(status, i));
        grid_cell(&grid, "%s", status_health(status, i));
        grid_cell(&grid, "%s", status->leading ? number_text(status_lag(status, i)).text : "");
        grid_cell(&grid, "%s", node->version ? number_text(node->version).text : "");
    }
    grid_print(&grid);
}

/* Where there is no leader, any node can say what the cluster is waiting for. */
static int fetch_status(struct remote *remote, uint32_t node, struct service_status *status,
                        struct error *error)
{
    const int result = admin_status(remote->loop, &remote->options,
                                    node ? ADMIN_NODE : ADMIN_LEADER, node, status, error);
    if (node || (result != -EAGAIN && result != -ETIMEDOUT))
        return result;
    return admin_status(remote->loop, &remote->options, ADMIN_ANY, 0, status, error);
}

static int run(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool json = false;
    uint64_t node = 0;
    struct flag flags[] = {
        {"json", NULL, "Print one JSON object", .on = &json},
        {"node", "N", "Ask this node instead of the leader", .number = &node, .least = 1,
         .most = UINT32_MAX},
        {"wait", NULL, "Keep trying until the timeout, even if nothing listens yet",
         .on = &remote.options.keeps_trying},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});

    remote_open(&remote);
    struct service_status status;
    struct error error;
    const int result = fetch_status(&remote, (uint32_t)node, &status, &error);
    remote_close(&remote);
    if (result < 0)
        return command_failed(command, "%s", error.message);

    if (json)
        print_json(status_json(&status));
    else
        print_status(&status);
    int exit_code = EXIT_SUCCESS;
    if (!status.leader || (!node && !status.leading))
        exit_code = command_failed(command, "there is no leader: %s",
                                   *status.replica.trouble
                                       ? status.replica.trouble
                                       : "a majority of the nodes must be up and connected");
    service_status_free(&status);
    return exit_code;
}

const struct command status_command = {
    .name = "status",
    .summary = "Show a cluster's leader, nodes and epoch",
    .details = "Exits with 0 if there is a leader, and with 1 if not.\n",
    .run = run,
};
