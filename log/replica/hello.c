/* The part of a hello (log/format/wire.h) that belongs to WIRE_ROLE_PEER:
 *
 *   u32   the caller's id
 *   u32   the id of the node that it means to reach
 *   u64   its cluster, or 0
 *   u8    its durability
 *   blob  while it has yet to found a cluster, the founders' ids as "1,2,3"; in a search, which
 *         is a call to node 0, what succession_put() writes
 *   varint  the highest cluster version that it has; release 1 sends none
 *   varint  for how long it has seen its cluster in service; release 1 sends none
 *   varint  its memory budget, or 0; release 1 sends none */
#include <errno.h>
#include <inttypes.h>

#include "log/replica/internal.h"

static void put_founders(const struct replica *replica, struct buffer *text)
{
    const struct raft *raft = &replica->raft;
    for (size_t i = 0; i < raft->nodes.count && !raft->saved.cluster; i++)
        buffer_printf(text, "%s%u", i ? "," : "", raft->nodes.at[i].id);
}

static void put_hello(const struct replica *replica, uint32_t to, struct bytes founders,
                      struct buffer *body)
{
    wire_put_hello(body, WIRE_ROLE_PEER, (struct bytes){0}); /* A certificate vouches for it. */
    put_u32(body, replica->options.id);
    put_u32(body, to);
    put_u64(body, replica->raft.saved.cluster);
    put_u8(body, (uint8_t)replica->options.durability);
    put_blob(body, founders);
    put_varint(body, replica->options.version_max);
    put_varint(body, lineage_served(replica));
    put_varint(body, replica->options.memory_budget);
}

void hello_put(const struct replica *replica, uint32_t to, struct buffer *body)
{
    struct buffer founders = {0};
    put_founders(replica, &founders);
    put_hello(replica, to, buffer_bytes(&founders), body);
    buffer_free(&founders);
}

void hello_put_search(const struct replica *replica, struct bytes succession, struct buffer *body)
{
    put_hello(replica, 0, succession, body);
}

uint32_t replica_hello_node(const struct wire_hello *hello)
{
    struct reader reader = reader_of(hello->rest);
    return hello->role == WIRE_ROLE_PEER ? take_u32(&reader) : 0;
}

static int check_founders(const struct replica *replica, uint32_t from, struct bytes theirs,
                          struct error *error)
{
    struct buffer ours = {0};
    put_founders(replica, &ours);
    int status = 0;
    if (ours.size && theirs.size && !bytes_equal(buffer_bytes(&ours), theirs))
        status = fail(error, -EINVAL,
                      "node %u lists the peers %.*s and node %u lists %s; give every founder the "
                      "same --peers",
                      from, BYTES_ARGS(theirs), replica->options.id, buffer_text(&ours));
    buffer_free(&ours);
    return status;
}

static int check_identity(const struct replica *replica, const struct peer_hello *hello,
                          struct error *error)
{
    const uint32_t id = replica->options.id, from = hello->from, to = hello->to;
    const uint64_t own_cluster = replica->raft.saved.cluster, cluster = hello->cluster;
    if (from == id)
        return fail(error, -EINVAL,
                    "node %u was called by a node with its own id; give each node its own --id "
                    "and address",
                    id);
    if (to != id)
        return fail(error, -EINVAL,
                    "node %u expects node %u at the address of node %u; correct its --peers", from,
                    to, id);
    if (cluster && own_cluster && cluster != own_cluster)
        return fail(error, -EINVAL,
                    "node %u belongs to cluster %016" PRIx64 " and node %u to cluster %016" PRIx64
                    "; start the stray one on the right data directory, or on an empty one",
                    from, cluster, id, own_cluster);
    return 0;
}

int hello_check(struct replica *replica, const struct wire_hello *hello, uint32_t *version,
                uint64_t *memory_budget, struct error *error)
{
    struct reader reader = reader_of(hello->rest);
    struct peer_hello said = {.from = take_u32(&reader)};
    said.to = take_u32(&reader);
    said.cluster = take_u64(&reader);
    const unsigned durability = take_u8(&reader);
    said.founders = take_blob(&reader);
    *version = version_take(&reader);
    said.served = reader.rest.size > 0 ? take_varint(&reader) : 0;
    *memory_budget = reader.rest.size > 0 ? take_varint(&reader) : 0;

    const uint32_t id = replica->options.id, from = said.from;
    if (reader.failed || from == 0)
        return fail(error, -EPROTO, "a peer's greeting is malformed");
    if (lineage_check_caller(replica, &said, error) < 0 ||
        check_identity(replica, &said, error) < 0)
        return error->code;
    if (durability != replica->options.durability)
        return fail(error, -EINVAL,
                    "node %u has durability %s and node %u has %s; give all nodes the same "
                    "--durability",
                    from, durability_name(durability), id,
                    durability_name(replica->options.durability));
    const int status = check_founders(replica, from, said.founders, error);
    return status < 0 ? status : versions_check_peer(replica, from, *version, error);
}
