/* The faults. Each lasts a while and is then undone, and none goes beyond what the cluster promises
 * to survive. A fault that cannot strike at the moment returns false, and another is tried. */
#include "tests/sim/campaign/internal.h"

#include "log/replica/internal.h"
#include "runtime/member/member.h"

enum { TRIES_MAX = 16 };

static uint64_t pick_duration(struct trial *trial)
{
    const uint64_t shortest = chance(trial, 50) ? 100 * MICROSECOND : 100 * MILLISECOND;
    return pick_scaled(trial->random, shortest, 2 * trial->plan.member_timeout);
}

static enum loss pick_loss(struct trial *trial)
{
    return chance(trial, 70) ? LOSE_SOME : LOSE_ALL;
}

static struct server *pick_server(struct trial *trial)
{
    struct server *server = chance(trial, 40) ? servers_leader(trial) : NULL;
    while (!server || server->standing == SERVER_SPARE)
        server = &trial->servers[pick(trial, trial->server_count)];
    return server;
}

static struct host *pick_host(struct trial *trial)
{
    return &trial->hosts[pick(trial, trial->plan.hosts)];
}

static struct computer *pick_computer(struct trial *trial)
{
    return chance(trial, 65) ? pick_server(trial)->computer : pick_host(trial)->computer;
}

/* Whether the server may lose what it has not synced, and if so notes that it may have. In
 * replicated mode that includes acknowledged writes, so a majority has to stay sound. */
static bool may_lose_writes(struct trial *trial, struct server *server)
{
    if (trial->plan.replica.durability == DURABILITY_SYNC)
        return true;
    if (trial->rebuilding)
        return false;
    unsigned unsound = 0;
    EACH_SERVER(other, trial)
        unsound += other == server || (other->unsound && other->standing != SERVER_REMOVED);
    if (unsound > (trial->plan.fewest_voters - 1) / 2) {
        if (!trial->plan.lossy)
            return false;
        audit_allow_loss(trial->audit);
    }
    server->unsound = true;
    return true;
}

/* ---- Processes and power ---- */

static bool kill_server(struct trial *trial, struct server *server)
{
    server->downtime = pick_duration(trial);
    computer_kill(server->computer);
    return true;
}

static bool stop_server(struct trial *trial, struct server *server)
{
    if (!server->node || server->stopping)
        return false;
    world_trace(trial->world, "node %u is asked to stop", server->id);
    trial->tally->stops++;
    server->downtime = pick_duration(trial);
    server->stopping = true;
    node_stop(server->node);
    return true;
}

static bool cut_power(struct trial *trial, struct server *server)
{
    if (!may_lose_writes(trial, server))
        return false;
    server->downtime = pick_duration(trial);
    computer_cut_power(server->computer, pick_loss(trial));
    return true;
}

static bool black_out(struct trial *trial, struct server *unused)
{
    if (trial->plan.replica.durability != DURABILITY_SYNC && !trial->plan.lossy)
        return false;
    trial->tally->blackouts++;
    EACH_SERVER(server, trial)
        if (server->standing != SERVER_SPARE)
            cut_power(trial, server);
    return true;
}

static void resume(struct trial *trial, void *computer)
{
    computer_resume(computer);
}

static bool pause_computer(struct trial *trial, struct computer *computer)
{
    computer_pause(computer);
    trial_after(trial, pick_duration(trial), resume, computer);
    return true;
}

static bool pause_server(struct trial *trial, struct server *server)
{
    return pause_computer(trial, server->computer);
}

static bool jump_clock(struct trial *trial, struct server *server)
{
    if (trial->rebuilding) /* The recovery's epoch comes from the clock. */
        return false;
    const int64_t jump = (int64_t)pick_scaled(trial->random, MILLISECOND, 100000 * SECOND);
    computer_jump_wall(server->computer, chance(trial, 50) ? jump : -jump);
    return true;
}

/* ---- Members ---- */

static bool kill_host(struct trial *trial, struct server *unused)
{
    struct host *host = pick_host(trial);
    host->downtime = pick_duration(trial);
    if (chance(trial, 80))
        computer_kill(host->computer);
    else
        computer_cut_power(host->computer, LOSE_ALL);
    return true;
}

static bool pause_host(struct trial *trial, struct server *unused)
{
    return pause_computer(trial, pick_host(trial)->computer);
}

static bool dismiss_host(struct trial *trial, struct server *unused)
{
    struct host *host = pick_host(trial);
    if (!host->id || host->leaving)
        return false;
    const bool drains = chance(trial, 75);
    world_trace(trial->world, "host %u %s", host->index + 1, drains ? "drains" : "leaves");
    trial->tally->drains += drains;
    host->leaving = true;
    host->downtime = pick_duration(trial);
    (drains ? member_drain : member_leave)(host->member);
    return true;
}

/* The operator's eviction hits a host in full flight, with records on their way (G7). */
static bool evict_host(struct trial *trial, struct server *unused)
{
    const struct host *host = pick_host(trial);
    const struct server *leader = servers_leader(trial);
    return host->id && leader && service_evict(node_service(leader->node), host->id, NULL) == 0;
}

/* ---- The network ---- */

static void heal(struct trial *trial, void *unused)
{
    network_heal(trial->world);
}

static bool heal_later(struct trial *trial)
{
    trial_after(trial, pick_duration(trial), heal, NULL);
    return true;
}

static bool isolate_server(struct trial *trial, struct server *server)
{
    network_isolate(server->computer);
    return heal_later(trial);
}

static bool isolate_host(struct trial *trial, struct server *unused)
{
    network_isolate(pick_host(trial)->computer);
    return heal_later(trial);
}

/* Some of its links fail, one way or both. Members may still reach a leader that peers cannot. */
static bool cut_links(struct trial *trial, struct server *server)
{
    const uint32_t way = pick(trial, 3);
    for (unsigned links = 1 + pick(trial, 4); links > 0; links--) {
        struct computer *other = pick_computer(trial);
        if (other == server->computer)
            continue;
        if (way == 0)
            network_partition(server->computer, other);
        else if (way == 1)
            network_block(server->computer, other);
        else
            network_block(other, server->computer);
    }
    return heal_later(trial);
}

static bool split_cluster(struct trial *trial, struct server *unused)
{
    const uint32_t side = pick(trial, 1u << trial->server_count);
    EACH_SERVER(a, trial)
        EACH_SERVER(b, trial)
            if ((side >> (a->id - 1) & 1) && !(side >> (b->id - 1) & 1))
                network_partition(a->computer, b->computer);
    return heal_later(trial);
}

static bool reset_connections(struct trial *trial, struct server *server)
{
    struct computer *other = chance(trial, 50) ? pick_computer(trial) : NULL;
    network_reset(chance(trial, 70) ? server->computer : pick_host(trial)->computer, other);
    return true;
}

static void speed_up(struct trial *trial, void *computer)
{
    network_slow(computer, 0);
}

static bool slow_down(struct trial *trial, struct server *server)
{
    struct computer *computer = chance(trial, 70) ? server->computer : pick_host(trial)->computer;
    network_slow(computer, pick_scaled(trial->random, MILLISECOND, 500 * MILLISECOND));
    trial_after(trial, pick_duration(trial), speed_up, computer);
    return true;
}

/* ---- Disks ---- */

static bool set_trap(struct trial *trial, struct server *server, enum trap_effect effect)
{
    if (effect != TRAP_KILL && !may_lose_writes(trial, server))
        return false;
    /* Writes would outnumber the steps of making, renaming and removing files (L6). */
    static const unsigned kinds[] = {
        OPS_CHANGING,
        OPS(FILE_WRITE) | OPS(FILE_SYNC),
        OPS(FILE_SYNC),
        OPS_CHANGING & ~OPS(FILE_WRITE),
        OPS(FILE_RENAME) | OPS(FILE_REMOVE) | OPS(FILE_TRUNCATE),
        OPS(FILE_READ),
    };
    struct trap trap = {.effect = effect, .kinds = kinds[pick(trial, COUNT_OF(kinds))]};
    trap.skip = (unsigned)pick_scaled(trial->random, 1, 16) - 1;
    trap.loss = pick_loss(trial);
    server->troubled = true;
    server->downtime = pick_duration(trial);
    disk_set_trap(server->computer, &trap);
    return true;
}

static bool trap_power(struct trial *trial, struct server *server)
{
    return set_trap(trial, server, TRAP_POWER);
}

static bool trap_kill(struct trial *trial, struct server *server)
{
    return set_trap(trial, server, TRAP_KILL);
}

static bool trap_error(struct trial *trial, struct server *server)
{
    return set_trap(trial, server, TRAP_ERROR);
}

static void unstall(struct trial *trial, void *computer)
{
    disk_stall(computer, 0);
}

static void stall_for(struct trial *trial, struct server *server, uint64_t duration)
{
    disk_stall(server->computer, duration);
    trial_after(trial, duration, unstall, server->computer);
}

static bool stall_disk(struct trial *trial, struct server *server)
{
    stall_for(trial, server, 2 * pick_duration(trial));
    return true;
}

static void free_space(struct trial *trial, void *computer)
{
    disk_set_capacity(computer, DISK_CAPACITY_DEFAULT);
}

static void fill(struct trial *trial, struct server *server, uint64_t duration)
{
    const uint64_t left = chance(trial, 50) ? 0 : pick(trial, 64 * KIB);
    server->troubled = true;
    disk_set_capacity(server->computer, disk_used(server->computer) + left);
    trial_after(trial, duration, free_space, server->computer);
}

static bool fill_disks(struct trial *trial, struct server *server)
{
    const uint64_t duration = 2 * pick_duration(trial);
    const bool all = chance(trial, 40);
    EACH_SERVER(other, trial)
        if (all || other == server)
            fill(trial, other, duration);
    return true;
}

/* As a full follower does to make room for a snapshot. It then counts as one of the fragile. */
static bool has_given_up_its_log(const struct server *server)
{
    return server->node && server_replica(server)->raft.saved.doubt == RAFT_DOUBT_DAMAGED;
}

/* Whether the server may lose anything at all, and if so notes that it may have. Until every
 * founder has stored something, one empty disk more could make an empty majority. */
static bool may_lose_anything(struct trial *trial, struct server *server)
{
    unsigned gutted = 0;
    EACH_SERVER(other, trial) {
        if (other->id <= trial->plan.founders && !other->has_stored)
            return false;
        gutted += other == server || other->gutted || has_given_up_its_log(other);
    }
    if (trial->rebuilding || gutted > trial->plan.fragile || !may_lose_writes(trial, server))
        return false;
    server->gutted = true;
    return true;
}

/* Null if there is none. Files that were set aside do not count. */
static const char *pick_file(struct trial *trial, const struct computer *computer)
{
    size_t chosen = SIZE_MAX, seen = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(computer, i)); i++)
        if (!strchr(path + sizeof DATA_DIRECTORY, '/') && pick(trial, ++seen) == 0)
            chosen = i;
    return disk_path(computer, chosen);
}

static bool flip_bit(struct trial *trial, struct server *server)
{
    const char *path = pick_file(trial, server->computer);
    const struct bytes contents = path ? disk_contents(server->computer, path) : (struct bytes){0};
    if (!contents.size || !may_lose_anything(trial, server))
        return false;
    /* Most of a segment is padding, where a flip proves little. */
    size_t offset = pick(trial, contents.size);
    for (unsigned tries = 0; tries < 1000 && !contents.data[offset]; tries++)
        offset = pick(trial, contents.size);
    damage_note_file(server, path);
    disk_flip_bit(server->computer, path, offset, pick(trial, 8));
    if (chance(trial, 70)) /* A start reads the most, and so finds it soonest. */
        kill_server(trial, server);
    return true;
}

static bool lose_file(struct trial *trial, struct server *server)
{
    if (!may_lose_anything(trial, server))
        return false;
    kill_server(trial, server);
    const char *path = pick_file(trial, server->computer);
    if (path)
        disk_lose_file(server->computer, path);
    damage_note_file(server, NULL);
    return true;
}

static bool wipe_disk(struct trial *trial, struct server *server)
{
    if (!may_lose_anything(trial, server))
        return false;
    kill_server(trial, server);
    disk_wipe(server->computer);
    server->damaged = false;
    server->harmed.size = 0;
    return true;
}

/* ---- The operator ---- */

static bool hand_over(struct trial *trial, struct server *server)
{
    if (trial->order.pending || server->standing != SERVER_VOTER)
        return false;
    servers_order(trial, REPLICA_TRANSFER, server);
    return true;
}

static bool reshape(struct trial *trial, struct server *server)
{
    if (!trial->plan.reshaping || trial->order.pending || trial->changing || trial->rebuilding)
        return false;
    unsigned voters = 0;
    struct server *spare = NULL;
    EACH_SERVER(other, trial) {
        voters += other->standing == SERVER_VOTER;
        if (!spare && other->standing == SERVER_SPARE)
            spare = other;
    }
    if (voters > trial->plan.fewest_voters && server->standing == SERVER_VOTER && chance(trial, 70))
        servers_order(trial, REPLICA_REMOVE, server);
    else if (spare)
        servers_order(trial, REPLICA_ADD, spare);
    return trial->order.pending;
}

/* ---- Ambushes ---- */

static void restart_at_once(struct trial *trial, struct server *server)
{
    if (chance(trial, 50) || !cut_power(trial, server))
        kill_server(trial, server);
    server->downtime = pick(trial, trial->plan.world.network_delay);
}

/* A voter comes back in time for the same election, or a candidate's ballots leave late (R6). */
static void ambush_voter(struct trial *trial, void *server)
{
    if (!trial->calm)
        restart_at_once(trial, server);
}

static void delay_ballots(struct trial *trial, struct server *server)
{
    stall_for(trial, server, pick(trial, trial->plan.replica.election_timeout / 2));
}

/* One leader after another is left with entries that no other node has (R3). */
static void ambush_leader(struct trial *trial, void *subject)
{
    struct server *server = subject;
    if (trial->calm)
        return;
    network_heal(trial->world);
    if (chance(trial, 25)) {
        kill_server(trial, server);
        return;
    }
    if (chance(trial, 30))
        black_out(trial, server);
    network_isolate(server->computer);
    trial_after(trial, 3 * trial->plan.replica.election_timeout, heal, NULL);
}

void nemesis_ambush(struct trial *trial, struct server *server, enum moment moment)
{
    const bool storm = trial->storm > 0;
    if (trial->calm || !chance(trial, storm ? 60 : trial->plan.ambush_percent))
        return;
    const struct world_options *world = &trial->plan.world;
    const uint64_t delay = pick(trial, 2 * world->network_delay + 8 * world->disk_delay);
    if (moment != MOMENT_NEW_TERM) {
        trial->storm -= storm;
        trial_after(trial, chance(trial, 75) ? 0 : delay, ambush_leader, server);
    } else if (chance(trial, 30)) {
        delay_ballots(trial, server);
    } else if (chance(trial, 50)) {
        trial_after(trial, delay, ambush_voter, server);
    }
}

static bool raise_storm(struct trial *trial, struct server *unused)
{
    struct server *leader = servers_leader(trial);
    if (!leader || trial->storm || trial->plan.founders == 1)
        return false;
    trial->tally->storms++;
    trial->storm = 2 + pick(trial, 8);
    if (chance(trial, 50))
        network_narrow(trial->world, pick_scaled(trial->random, 16, 128));
    ambush_leader(trial, leader);
    return true;
}

/* ---- Choosing ---- */

static const struct strike {
    bool (*strike)(struct trial *trial, struct server *target);
    unsigned weight;
} strikes[] = {
    {kill_server, 8},  {stop_server, 3},   {cut_power, 8},      {black_out, 4},
    {pause_server, 4}, {jump_clock, 2},    {kill_host, 10},     {pause_host, 4},
    {dismiss_host, 4}, {evict_host, 4},    {isolate_server, 6}, {isolate_host, 3},
    {cut_links, 8},    {split_cluster, 4}, {slow_down, 3},      {reset_connections, 6},
    {trap_power, 6},   {trap_kill, 3},     {trap_error, 5},     {stall_disk, 4},
    {fill_disks, 4},   {flip_bit, 10},     {lose_file, 5},      {wipe_disk, 8},
    {hand_over, 4},    {raise_storm, 8},
};

static const struct strike *pick_strike(struct trial *trial)
{
    const struct strike *chosen = &strikes[0];
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(strikes); i++) {
        if (!(trial->plan.fault_kinds >> i & 1))
            continue;
        total += strikes[i].weight;
        if (pick(trial, total) < strikes[i].weight)
            chosen = &strikes[i];
    }
    return chosen;
}

/* What the operator does goes on beside the faults. */
static void operate(struct trial *trial)
{
    if (chance(trial, 30))
        reshape(trial, pick_server(trial));
    if (trial->plan.upgrading && chance(trial, 60))
        upgrades_step(trial, pick_server(trial));
    if (!trial->plan.disastrous)
        return;
    if (chance(trial, 40))
        disasters_back_up(trial, pick_server(trial));
    if (chance(trial, 25))
        disasters_restore(trial, pick_server(trial));
    else if (chance(trial, 7))
        disasters_salvage(trial, pick_server(trial));
}

void nemesis_strike(struct trial *trial)
{
    operate(trial);
    if (trial->plan.scattered && chance(trial, 50))
        damage_scatter(trial);
    for (unsigned tries = 0; tries < TRIES_MAX; tries++) {
        struct server *target = pick_server(trial);
        if (pick_strike(trial)->strike(trial, target))
            return;
    }
}
