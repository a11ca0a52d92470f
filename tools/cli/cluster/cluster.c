/* keel cluster add|remove|transfer */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "tools/cli/confirm.h"
#include "tools/cli/peers.h"
#include "tools/cli/remote.h"

static uint32_t parse_node(const struct command *command, const char *text)
{
    uint32_t node;
    struct error error;
    if (parse_node_id(text, &node, &error) < 0)
        exit(command_misused(command, "%s", error.message));
    return node;
}

static struct remote parse(const struct command *command, char **arguments, size_t least)
{
    struct remote remote = remote_for(command);
    struct flag flags[] = {REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = least, .most = 1});
    return remote;
}

static int change(struct remote *remote, struct admin_request request, const char *outcome)
{
    remote_open(remote);
    const int exit_code = remote_ask(remote, &request, NULL);
    remote_close(remote);
    if (exit_code == EXIT_SUCCESS && request.subject)
        printf("Node %s %s.\n", number_text(request.subject).text, outcome);
    else if (exit_code == EXIT_SUCCESS)
        printf("Another node %s.\n", outcome);
    return exit_code;
}

static int add(const struct command *command, char **arguments)
{
    struct remote remote = parse(command, arguments, 1);
    struct peer_list list;
    struct error error;
    if (peer_list_parse(&list, arguments[0], &error) < 0)
        return command_misused(command, "%s", error.message);
    if (list.count > 1)
        return command_misused(command, "nodes are added one at a time");

    const struct replica_peer *node = &list.peers[0];
    fprintf(stderr, "Waiting for the node at %s to catch up...\n", node->address);
    return change(&remote,
                  (struct admin_request){
                      .verb = ADMIN_ADD, .subject = node->id, .body = bytes_of_text(node->address)},
                  "votes");
}

static int remove_node(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    const uint32_t node = parse_node(command, arguments[0]);
    if (!confirm(command, yes, "remove node %s, and leave the cluster one copy of its data fewer",
                 number_text(node).text))
        return EXIT_FAILURE;
    return change(&remote, (struct admin_request){.verb = ADMIN_REMOVE, .subject = node},
                  "is removed");
}

static int transfer(const struct command *command, char **arguments)
{
    struct remote remote = parse(command, arguments, 0);
    const uint32_t node = arguments[0] ? parse_node(command, arguments[0]) : 0;
    return change(&remote, (struct admin_request){.verb = ADMIN_TRANSFER, .subject = node},
                  "leads");
}

const struct command cluster_add_command = {
    .name = "cluster add",
    .operands = "ID=HOST:PORT",
    .summary = "Add a node to a running cluster",
    .details = "Start the node first, on an empty directory:\n"
               "  keel serve --join --id ID --peers ID=HOST:PORT --data DIR\n"
               "It copies the log as a learner, and votes once it has caught up.\n",
    .run = add,
};

const struct command cluster_remove_command = {
    .name = "cluster remove",
    .operands = "ID",
    .summary = "Remove a node from a running cluster",
    .details = "The node stops once it hears of it. Its directory is left as it is.\n",
    .run = remove_node,
};

const struct command cluster_transfer_command = {
    .name = "cluster transfer",
    .operands = "[ID]",
    .summary = "Hand leadership to a node, or to the best follower",
    .run = transfer,
};
