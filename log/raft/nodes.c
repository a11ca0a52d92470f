#include "log/raft/nodes.h"

const struct raft_node *nodes_find(const struct raft_nodes *nodes, uint32_t id)
{
    for (size_t i = 0; i < nodes->count; i++)
        if (nodes->at[i].id == id)
            return &nodes->at[i];
    return NULL;
}

bool nodes_has_voter(const struct raft_nodes *nodes, uint32_t id)
{
    const struct raft_node *node = nodes_find(nodes, id);
    return node && node->voter;
}

size_t nodes_voters(const struct raft_nodes *nodes)
{
    size_t voters = 0;
    for (size_t i = 0; i < nodes->count; i++)
        voters += nodes->at[i].voter;
    return voters;
}

void nodes_set(struct raft_nodes *nodes, uint32_t id, bool voter, const char *address)
{
    struct raft_node node = {.id = id, .voter = voter};
    CHECK(id != 0 && strlen(address) < sizeof node.address);
    bytes_copy(node.address, bytes_of_text(address));

    nodes_remove(nodes, id);
    CHECK(nodes->count < RAFT_NODES_MAX);
    size_t slot = nodes->count++;
    for (; slot > 0 && nodes->at[slot - 1].id > id; slot--)
        nodes->at[slot] = nodes->at[slot - 1];
    nodes->at[slot] = node;
}

void nodes_remove(struct raft_nodes *nodes, uint32_t id)
{
    const struct raft_node *node = nodes_find(nodes, id);
    if (!node)
        return;
    nodes->count--;
    for (size_t slot = (size_t)(node - nodes->at); slot < nodes->count; slot++)
        nodes->at[slot] = nodes->at[slot + 1];
}

void nodes_put(struct buffer *buffer, const struct raft_nodes *nodes)
{
    put_u64(buffer, nodes->cluster);
    put_varint(buffer, nodes->count);
    for (size_t i = 0; i < nodes->count; i++) {
        put_u32(buffer, nodes->at[i].id);
        put_u8(buffer, nodes->at[i].voter);
        put_blob(buffer, bytes_of_text(nodes->at[i].address));
    }
}

bool nodes_take(struct reader *reader, uint64_t position, struct raft_nodes *nodes)
{
    *nodes = (struct raft_nodes){.cluster = take_u64(reader), .position = position};
    const uint64_t count = take_varint(reader);
    if (count > RAFT_NODES_MAX)
        return false;

    for (uint32_t previous = 0; nodes->count < count; nodes->count++) {
        struct raft_node *node = &nodes->at[nodes->count];
        node->id = take_u32(reader);
        node->voter = take_u8(reader) != 0;
        const struct bytes address = take_blob(reader);
        if (node->id <= previous || address.size >= sizeof node->address)
            return false;
        bytes_copy(node->address, address);
        previous = node->id;
    }
    return !reader->failed && nodes_voters(nodes) > 0;
}
