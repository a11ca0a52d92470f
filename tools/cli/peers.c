#include "tools/cli/peers.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/quantity.h"

int parse_node_id(const char *text, uint32_t *id, struct error *error)
{
    uint64_t number;
    if (!parse_number(text, &number) || number == 0 || number > UINT32_MAX)
        return fail(error, -EINVAL, "'%s' is not a node's id, which is a number from 1", text);
    *id = (uint32_t)number;
    return 0;
}

static int add_peer(struct peer_list *list, char *entry, struct error *error)
{
    if (list->count == REPLICA_NODES_MAX)
        return fail(error, -E2BIG, "a cluster has at most %d nodes", REPLICA_NODES_MAX);
    char *equals = strchr(entry, '=');
    if (!equals)
        return fail(error, -EINVAL, "'%s' is not ID=HOST:PORT", entry);
    for (char *end = equals; end >= entry && strchr("= \t", *end); end--)
        *end = 0;

    struct replica_peer *peer = &list->peers[list->count];
    struct address *address = &list->addresses[list->count];
    if (parse_node_id(entry, &peer->id, error) < 0 || address_parse(equals + 1, address, error) < 0)
        return error->code;
    peer->address = address_format(address, list->texts[list->count]);
    for (const struct replica_peer *other = list->peers; other < peer; other++) {
        if (other->id == peer->id)
            return fail(error, -EINVAL, "node %" PRIu32 " is listed twice", peer->id);
        if (strcmp(other->address, peer->address) == 0)
            return fail(error, -EINVAL, "two nodes have the address %s", peer->address);
    }
    list->count++;
    return 0;
}

int peer_list_parse(struct peer_list *list, const char *text, struct error *error)
{
    char *copy = must_strdup(text), *rest = copy;
    int result = 0;
    list->count = 0;
    while (rest && result == 0) {
        char *entry = strsep(&rest, ",");
        entry += strspn(entry, " \t");
        if (*entry)
            result = add_peer(list, entry, error);
    }
    free(copy);
    return result == 0 && list->count == 0 ? fail(error, -EINVAL, "no node is listed") : result;
}
