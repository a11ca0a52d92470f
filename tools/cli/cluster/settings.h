/* The settings of `keel serve`: from its flags, else its environment, else its file. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_SETTINGS_H
#define KEEL_TOOLS_CLI_CLUSTER_SETTINGS_H

#include "engine/base/report.h"
#include "runtime/node/kafka/server.h"
#include "runtime/node/node.h"
#include "tools/cli/cluster/config.h"
#include "tools/cli/peers.h"

/* It points into itself, so it cannot be copied. */
struct settings {
    struct loop_options loop;
    struct node_options node;
    struct report_settings report;
    const char *http, *ingress; /* Null: off. */
    struct kafka_options kafka; /* Likewise its `listen`. */

    struct config config;
    struct peer_list peers;
};

/* Exits after --help, and with EXIT_USAGE after a mistake. */
void settings_parse(const struct command *command, char **arguments, struct settings *settings);
void settings_free(struct settings *settings);

#endif
