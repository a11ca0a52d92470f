/* The rules by which a node stops for good. Its log stays as it is, and `keel salvage` can still
 * found another cluster on it.
 *
 * A node stops if it calls one of its peers and a successor answers, since that has taken the
 * peer's place. A successor that calls is not proof enough, because it may be a drill: a backup
 * restored beside a healthy cluster. So a node that is called stops only if, for all it knows, its
 * cluster was not working when the successor was founded.
 *
 * It is the successor that stops if it has only just been founded, in the place of one node of a
 * cluster that was in service all along. That cluster has the later log. */
#include <errno.h>
#include <inttypes.h>

#include "engine/base/report.h"
#include "engine/io/address.h"
#include "log/replica/internal.h"

/* A cluster's first list of nodes follows its first term and its version. */
enum { FOUNDING_POSITION_MAX = 3 };

/* Later than this, a stranger's call is likelier to be the mistake than the founding was. */
#define FOUNDING_PROBATION (60 * SECOND)

/* A cluster that has been without a leader for less than this is only electing one. */
static uint64_t outage_least(const struct replica *replica)
{
    return 4 * replica->options.election_timeout;
}

void succession_put(struct buffer *out, const struct succession *succession)
{
    put_u64(out, succession->cluster);
    put_u64(out, succession->founded_at);
    for (size_t i = 0; i < PREDECESSORS_MAX; i++)
        put_u64(out, succession->predecessors[i]);
    nodes_put(out, &succession->sought);
}

static bool succession_take(struct reader *in, struct succession *succession)
{
    succession->cluster = take_u64(in);
    succession->founded_at = take_u64(in);
    for (size_t i = 0; i < PREDECESSORS_MAX; i++)
        succession->predecessors[i] = take_u64(in);
    if (!nodes_take(in, 0, &succession->sought))
        succession->sought = (struct raft_nodes){0};
    return !in->failed;
}

static bool succeeds(const struct succession *succession, uint64_t cluster)
{
    for (size_t i = 0; i < PREDECESSORS_MAX; i++)
        if (cluster && succession->predecessors[i] == cluster)
            return true;
    return false;
}

bool lineage_is_successor(const struct replica *replica)
{
    const uint64_t cluster = replica->raft.saved.cluster;
    return cluster && replica->lineage.succession.cluster == cluster;
}

/* ---- Storing ---- */

bool lineage_is_blank(const struct lineage *lineage)
{
    return !lineage->retired_for && !lineage->succession.cluster;
}

void lineage_put(struct buffer *note, const struct lineage *lineage)
{
    put_u64(note, lineage->retired_for);
    put_u8(note, lineage->mistaken);
    succession_put(note, &lineage->succession);
}

void lineage_take(struct bytes stored, struct lineage *lineage)
{
    struct reader reader = reader_of(stored);
    lineage->retired_for = take_u64(&reader);
    lineage->mistaken = take_u8(&reader);
    succession_take(&reader, &lineage->succession);
}

/* ---- Starting ---- */

int lineage_check(const struct replica *replica, struct error *error)
{
    const struct lineage *lineage = &replica->lineage;
    if (!lineage->retired_for)
        return 0;
    if (lineage->mistaken && lineage_is_successor(replica))
        return fail(error, -ESTALE,
                    "%s was restored or salvaged, but cluster %016" PRIx64 " is still in service, "
                    "so node %u has stopped; to rejoin that cluster, start it on an empty "
                    "directory; to replace it, stop all its nodes and run `keel salvage` here",
                    replica->directory, lineage->retired_for, replica->options.id);
    if (lineage->mistaken)
        return fail(error, -ESTALE,
                    "node %u founded a cluster of its own in %s, but cluster %016" PRIx64
                    " counts it as a member, so it has stopped for good; start it on an empty "
                    "directory with all of that cluster's nodes as its peers",
                    replica->options.id, replica->directory, lineage->retired_for);
    return fail(error, -ESTALE,
                "the cluster in %s was replaced by cluster %016" PRIx64 " in a salvage or a "
                "restore, so node %u has stopped for good; start it on an empty directory with "
                "--join and add it there, or run `keel salvage` to go on from this log instead",
                replica->directory, lineage->retired_for, replica->options.id);
}

/* The list of peers may lag behind a change of nodes or run ahead of one. But if the nodes have
 * never changed, a list that names none of the others is meant for another cluster. */
static int check_peers(const struct replica *replica, struct error *error)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    const struct raft_nodes *listed = &replica->listed;
    const uint32_t id = replica->options.id;
    uint32_t stranger = 0;
    for (size_t i = 0; i < listed->count; i++) {
        if (!nodes_find(nodes, listed->at[i].id))
            stranger = listed->at[i].id;
        else if (listed->at[i].id != id)
            return 0;
    }
    if (!stranger || !nodes->position || !nodes_find(nodes, id))
        return 0;
    if (nodes->position <= FOUNDING_POSITION_MAX)
        return fail(error, -EINVAL,
                    "%s belongs to a cluster of %zu node%s that has never had node %u, which is "
                    "listed as a peer; list only that cluster's nodes and add others with `keel "
                    "cluster add`, or use an empty directory",
                    replica->directory, nodes->count, nodes->count == 1 ? "" : "s", stranger);
    if (nodes->count == 1)
        report(REPORT_WARNING,
               "node %u has the only copy of its log: node %u is listed as a peer, but is no "
               "member until `keel cluster add` makes it one",
               id, stranger);
    return 0;
}

int lineage_open(struct replica *replica, struct error *error)
{
    struct lineage *lineage = &replica->lineage;
    lineage->opened_at = lineage->led_at = lineage->resumed_at = replica_now(replica);
    lineage->founded_alone = !replica->raft.saved.cluster && !replica->options.join;
    const int status = lineage_check(replica, error);
    return status < 0 ? status : check_peers(replica, error);
}

/* Adds to what an earlier salvage left to seek, since a crash may have cut that one short. */
static void seek(struct replica *replica, const struct raft_nodes *old)
{
    struct raft_nodes *sought = &replica->lineage.succession.sought;
    for (const struct raft_node *node = old->at; node < old->at + old->count; node++) {
        struct address address;
        /* A log that is embedded alone listens nowhere. */
        const bool listens = address_parse(node->address, &address, NULL) == 0 && address.port;
        if (listens && (sought->count < RAFT_NODES_MAX || nodes_find(sought, node->id)))
            nodes_set(sought, node->id, true, node->address);
    }
}

void lineage_succeed(struct replica *replica, const struct raft_nodes *old)
{
    struct lineage *lineage = &replica->lineage;
    struct succession *succession = &lineage->succession;
    lineage->retired_for = 0;
    lineage->mistaken = false;
    lineage->unsaved = lineage->succeeded = true;
    succession->cluster = replica->raft.saved.cluster;
    succession->founded_at = replica_time(replica).wall;
    if (!succeeds(succession, old->cluster)) {
        memmove(succession->predecessors + 1, succession->predecessors,
                sizeof succession->predecessors - sizeof succession->predecessors[0]);
        succession->predecessors[0] = old->cluster;
    }
    seek(replica, old);
}

void lineage_disown(struct replica *replica)
{
    replica->lineage = (struct lineage){.unsaved = true};
}

/* ---- Meeting another cluster ---- */

static void retire(struct replica *replica, uint64_t cluster, bool mistaken)
{
    replica->lineage.retired_for = cluster;
    replica->lineage.mistaken = mistaken;
    replica->lineage.unsaved = true;
    replica_wake(replica);
}

void lineage_advance(struct replica *replica)
{
    struct lineage *lineage = &replica->lineage;
    const uint64_t now = replica_now(replica);
    if (now - lineage->led_at >= outage_least(replica))
        lineage->resumed_at = now;
    if (replica->raft.leader)
        lineage->led_at = now;
    search_advance(replica);
}

uint64_t lineage_served(const struct replica *replica)
{
    const struct lineage *lineage = &replica->lineage;
    const uint64_t now = replica_now(replica);
    return now - lineage->led_at < outage_least(replica) ? now - lineage->resumed_at : 0;
}

/* Old nodes that return together could elect a leader between two calls of a search. A lone node
 * does not wait, since an embedded log would then open slowly every time. */
bool lineage_awaits_search(struct replica *replica)
{
    const uint64_t logged = replica->clocks.opened_wall;
    return replica_now(replica) - replica->lineage.opened_at < replica->options.election_timeout &&
           replica->raft.nodes.count > 1 && logged &&
           replica_time(replica).wall > logged + FOUNDING_PROBATION;
}

static uint64_t age_of(struct replica *replica, uint64_t wall)
{
    const uint64_t wall_now = replica_time(replica).wall;
    return wall_now - min_u64(wall, wall_now);
}

/* Whether this node was down or without a leader at that wall time. A leader stamps the log even
 * when it is idle, so a log that goes on past that time shows that the cluster did too. */
static bool was_out_of_service(struct replica *replica, uint64_t wall)
{
    const struct lineage *lineage = &replica->lineage;
    const uint64_t age = age_of(replica, wall);
    const uint64_t now = replica_now(replica);
    if (now - lineage->opened_at < age)
        return replica->clocks.opened_wall && replica->clocks.opened_wall < wall;
    return !replica->raft.leader && now - lineage->led_at >= age;
}

/* search.c lists the answers. */
static int answer_search(struct replica *replica, struct bytes stated, struct error *answer)
{
    const uint32_t id = replica->options.id;
    struct reader reader = reader_of(stated);
    struct succession theirs;
    if (!succession_take(&reader, &theirs) || !theirs.cluster ||
        !succeeds(&theirs, replica->raft.saved.cluster))
        return fail(answer, -EXDEV, "node %u is not of the cluster that is sought", id);
    /* It may be only an election, in a healthy cluster. */
    if (!replica->raft.leader && age_of(replica, theirs.founded_at) < outage_least(replica) &&
        replica_now(replica) - replica->lineage.led_at < outage_least(replica))
        return fail(answer, -EAGAIN, "node %u cannot tell yet whether its cluster works", id);
    if (!was_out_of_service(replica, theirs.founded_at))
        return fail(answer, -EALREADY,
                    "cluster %016" PRIx64 " was made from this cluster's log while this one was in "
                    "service, so it counts as a drill and node %u goes on",
                    theirs.cluster, id);
    retire(replica, theirs.cluster, false);
    return fail(answer, -ESTALE, "cluster %016" PRIx64 " has replaced the cluster of node %u",
                theirs.cluster, id);
}

/* Whether the cluster that this node has just founded is a mistake, given a call from another. A
 * wiped node that lists only itself cannot know better until its old peers call. */
static bool is_mistaken(const struct replica *replica, const struct peer_hello *hello)
{
    const struct lineage *lineage = &replica->lineage;
    const uint64_t age = replica_now(replica) - lineage->opened_at;
    if (age >= FOUNDING_PROBATION)
        return false;
    if (lineage->succeeded)
        return succeeds(&lineage->succession, hello->cluster) &&
               hello->served >= age + FOUNDING_PROBATION;
    return lineage->founded_alone && replica->raft.nodes.count == 1 &&
           hello->to == replica->options.id;
}

int lineage_check_caller(struct replica *replica, const struct peer_hello *hello,
                         struct error *refusal)
{
    const struct lineage *lineage = &replica->lineage;
    const struct raft *raft = &replica->raft;
    if (hello->to == 0)
        return answer_search(replica, hello->founders, refusal);
    if (!hello->cluster || !raft->saved.cluster || hello->cluster == raft->saved.cluster)
        return 0;
    if (is_mistaken(replica, hello))
        retire(replica, hello->cluster, true);
    if (!lineage->retired_for && lineage_is_successor(replica) &&
        succeeds(&lineage->succession, hello->cluster))
        return fail(refusal, -ESTALE,
                    "node %u belongs to cluster %016" PRIx64 ", which cluster %016" PRIx64
                    " has replaced; stop it, and add it again on an empty directory",
                    hello->from, hello->cluster, raft->saved.cluster);
    return 0;
}

void lineage_note_refusal(struct replica *replica, struct bytes body)
{
    struct reader reader = reader_of(body);
    const uint32_t code = take_u32(&reader);
    take_blob(&reader);
    const uint64_t successor = take_u64(&reader);
    if (code == ESTALE && successor)
        retire(replica, successor, false);
}

/* ---- Telling the successor's other nodes ---- */

void lineage_tell(struct peer *peer)
{
    if (!lineage_is_successor(peer->replica))
        return;
    succession_put(link_begin(peer->link, PEER_LINEAGE), &peer->replica->lineage.succession);
    link_end(peer->link);
}

bool lineage_receive(struct peer *peer, struct bytes body)
{
    struct lineage *lineage = &peer->replica->lineage;
    struct reader reader = reader_of(body);
    struct succession theirs;
    if (!succession_take(&reader, &theirs))
        return false;
    const bool search_is_over = theirs.sought.count == 0 && lineage->succession.sought.count > 0;
    if (!lineage_is_successor(peer->replica) || search_is_over) {
        lineage->succession = theirs;
        lineage->unsaved = true;
    }
    return true;
}
