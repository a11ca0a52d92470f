/* A cluster's nodes as they are written on a command line: "ID=HOST:PORT,...". */
#ifndef KEEL_TOOLS_CLI_PEERS_H
#define KEEL_TOOLS_CLI_PEERS_H

#include "engine/io/address.h"
#include "log/replica/replica.h"

/* It points into itself, so it cannot be copied. */
struct peer_list {
    size_t count;
    struct replica_peer peers[REPLICA_NODES_MAX];
    struct address addresses[REPLICA_NODES_MAX];
    char texts[REPLICA_NODES_MAX][ADDRESS_TEXT_MAX];
};

int peer_list_parse(struct peer_list *list, const char *text, struct error *error);
int parse_node_id(const char *text, uint32_t *id, struct error *error);

#endif
