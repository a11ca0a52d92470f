/* A rolling upgrade. The founders start as nodes of version 1. The operator restarts one node at a
 * time with another version, and goes on once the leader shows it so. Until the last one is
 * upgraded, a node may go back. */
#include "tests/sim/campaign/internal.h"

#include <errno.h>

#include "log/service/internal.h"

static bool is_old(const struct server *server)
{
    return server->version < CLUSTER_VERSION_HIGHEST;
}

static const struct server *old_voter(struct trial *trial)
{
    EACH_SERVER(server, trial)
        if (is_old(server) && server->standing == SERVER_VOTER)
            return server;
    return NULL;
}

static void restart_with(struct server *server, uint32_t version)
{
    struct trial *trial = server->trial;
    world_trace(trial->world, "node %u changes to version %u", server->id, version);
    server->version = version;
    trial->changing = server;
    if (!server->node || server->stopping)
        return;
    server->stopping = true;
    if (chance(trial, 70))
        node_stop(server->node);
    else
        computer_kill(server->computer);
}

bool upgrades_step(struct trial *trial, struct server *server)
{
    if (trial->changing || server->standing != SERVER_VOTER || !old_voter(trial))
        return false;
    if (is_old(server)) {
        trial->tally->upgrades++;
        restart_with(server, CLUSTER_VERSION_HIGHEST);
    } else if (!trial->order.pending && chance(trial, 30)) {
        trial->tally->downgrades++;
        restart_with(server, CLUSTER_VERSION_1);
    }
    return trial->changing;
}

static bool leader_shows_version(struct trial *trial, const struct server *server)
{
    const struct server *leader = servers_leader(trial);
    if (!leader || !server->node || server->stopping || server->leader != leader->id)
        return false;
    struct replica_status status;
    replica_status(server_replica(leader), &status);
    for (size_t i = 0; i < status.node_count; i++)
        if (status.nodes[i].node.id == server->id)
            return status.nodes[i].connected && status.nodes[i].version == server->version;
    return false;
}

void upgrades_tend(struct trial *trial)
{
    if (trial->changing && leader_shows_version(trial, trial->changing))
        trial->changing = NULL;
    const struct server *next = trial->calm && !trial->changing ? old_voter(trial) : NULL;
    if (next)
        upgrades_step(trial, &trial->servers[next->id - 1]);
}

/* The removal of the last old node lets the version rise, and may itself be overwritten. */
bool upgrades_excuse_refusal(struct server *server, const struct error *refusal)
{
    if (refusal->code != -EPROTONOSUPPORT || !is_old(server) || !server->trial->plan.reshaping)
        return false;
    server->version = CLUSTER_VERSION_HIGHEST;
    return true;
}

void upgrades_note_record(struct server *server, const struct record *record)
{
    struct trial *trial = server->trial;
    const uint32_t version = node_service(server->node)->ledger.machine->version;
    if (version != audit_version(trial->audit, record->position))
        trial_fail(trial, "versions: node %u applies position %ju under version %u", server->id,
                   (uintmax_t)record->position, version);
    if (record->kind == RECORD_VERSION && old_voter(trial))
        trial_fail(trial, "versions: the version rose while node %u was old", old_voter(trial)->id);
}

bool upgrades_settled(struct trial *trial, struct error *why_not)
{
    const uint32_t version = audit_version(trial->audit, audit_last(trial->audit));
    if (!trial->calm || version == CLUSTER_VERSION_HIGHEST)
        return true;
    fail(why_not, -EAGAIN, "the cluster is still of version %u", version);
    return false;
}
