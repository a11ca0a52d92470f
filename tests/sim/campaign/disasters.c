/* Backups, and the two ways back from a lost cluster. The operator restores a backup or salvages a
 * survivor as `keel restore` and `keel salvage` do, restarts the hosts, and adds the other nodes
 * again, empty, while faults go on. */
#include "tests/sim/campaign/internal.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/store.h"

#define RESTORING_MAX (60 * SECOND)

enum { BACKUPS_KEPT = 3 };

struct backup {
    uint64_t position; /* 0 if there is none. */
    struct buffer pieces;
};

struct disasters {
    struct trial *trial;
    struct computer *workbench; /* Where a backup is restored, out of the faults' reach. */
    struct backup kept[BACKUPS_KEPT];

    /* The backup under way. */
    struct server *source; /* Null if there is none. */
    struct replica_backup request;
    struct backup taking;
    uint64_t least; /* What the source had applied when it was asked. */
    bool piece_due;
};

/* ---- Backups ---- */

static void discard(struct backup *backup)
{
    buffer_free(&backup->pieces);
    *backup = (struct backup){0};
}

static void end_backup(struct disasters *disasters)
{
    discard(&disasters->taking);
    disasters->source = NULL;
    disasters->piece_due = false;
}

static void ask_for_piece(struct trial *trial, void *unused)
{
    struct disasters *disasters = trial->disasters;
    if (disasters->piece_due)
        replica_backup_next(&disasters->request);
    disasters->piece_due = false;
}

static void keep_backup(struct disasters *disasters, uint64_t position)
{
    struct trial *trial = disasters->trial;
    world_trace(trial->world, "the backup is whole, at position %" PRIu64, position);
    if (position < disasters->least)
        trial_fail(trial, "backup: it ends at %" PRIu64 ", and its node had applied %" PRIu64,
                   position, disasters->least);
    trial->tally->backups++;
    struct backup *slot = &disasters->kept[pick(trial, BACKUPS_KEPT)];
    discard(slot);
    *slot = (struct backup){position, disasters->taking.pieces};
    disasters->taking = (struct backup){0};
    end_backup(disasters);
}

static void take_piece(struct replica_backup *request, struct bytes piece, bool last)
{
    struct disasters *disasters = CONTAINER_OF(request, struct disasters, request);
    struct trial *trial = disasters->trial;
    if (!computer_alive(disasters->source->computer))
        return;
    put_blob(&disasters->taking.pieces, piece);
    if (last) {
        keep_backup(disasters, request->position);
        return;
    }
    disasters->piece_due = true;
    trial_after(trial, pick_scaled(trial->random, MICROSECOND, 100 * MILLISECOND), ask_for_piece,
                NULL);
}

static void backup_failed(struct replica_backup *request, const struct error *error)
{
    struct disasters *disasters = CONTAINER_OF(request, struct disasters, request);
    world_trace(disasters->trial->world, "the backup failed: %s", error->message);
    end_backup(disasters);
}

bool disasters_back_up(struct trial *trial, struct server *server)
{
    struct disasters *disasters = trial->disasters;
    if (disasters->source || !server->node || server->stopped ||
        !replica_applied(server_replica(server)))
        return false;
    world_trace(trial->world, "node %u is asked for a backup", server->id);
    disasters->source = server;
    disasters->least = replica_applied(server_replica(server));
    disasters->request = (struct replica_backup){.piece = take_piece, .failed = backup_failed};
    replica_backup_start(server_replica(server), &disasters->request);
    return true;
}

void disasters_leave_node(struct server *server)
{
    struct disasters *disasters = server->trial->disasters;
    if (disasters->source != server)
        return;
    replica_backup_cancel(&disasters->request);
    end_backup(disasters);
}

/* ---- The operator's tools ---- */

static void store_changed(void *trial)
{
}

static void store_failed(void *trial, const struct error *error)
{
    trial_fail(trial, "backup: %s", error->message);
}

/* Null if the trial has failed. */
static struct store *open_marked(const struct server *server, struct computer *computer)
{
    static const struct store_handler handler = {.changed = store_changed, .failed = store_failed};
    struct trial *trial = server->trial;
    const struct store_options options = {
        .directory = DATA_DIRECTORY,
        .node = server->id,
        .durability = trial->plan.replica.durability,
        .segment_bytes = trial->plan.replica.segment_bytes,
    };
    struct store *store;
    struct error error;
    if (store_open(computer_start(computer), &options, &handler, trial, &store, NULL, &error) < 0) {
        store_failed(trial, &error);
        return NULL;
    }
    struct store_meta meta = *store_meta(store);
    meta.salvage = true;
    store_set_meta(store, &meta);
    return store;
}

static void close_store(struct trial *trial, struct store *store, struct computer *computer)
{
    struct error error;
    if (!trial->verdict.code && store_stop(store, &error) < 0)
        store_failed(trial, &error);
    store_close(store);
    computer_kill(computer);
}

enum { PIECE_PENDING = 2 };

static void note_status(void *status, int value)
{
    *(int *)status = value;
}

static void import_backup(struct trial *trial, struct store *store, const struct backup *backup)
{
    struct reader pieces = reader_of(buffer_bytes(&backup->pieces));
    int status = 0;
    while (status == 0) {
        status = PIECE_PENDING;
        store_import(store, take_blob(&pieces), note_status, &status);
        (void)WORLD_UNTIL(trial->world, status != PIECE_PENDING, RESTORING_MAX);
    }
    struct error error;
    if (status != 1)
        trial_fail(trial, "backup: restoring it ends with status %d", status);
    else if (store_import_install(store, &error) < 0)
        store_failed(trial, &error);
    else if (store_last(store) != backup->position)
        trial_fail(trial, "backup: that of position %" PRIu64 " restores to %" PRIu64,
                   backup->position, store_last(store));
}

/* ---- Disasters ---- */

/* Only the clock puts a recovery after those of a history that it knows nothing of. */
static void set_clocks(struct trial *trial)
{
    uint64_t latest = audit_latest_wall(trial->audit);
    EACH_SERVER(server, trial)
        latest = max_u64(latest, computer_wall(server->computer));
    EACH_SERVER(server, trial)
        computer_jump_wall(server->computer,
                           (int64_t)(latest + 10 * SECOND - computer_wall(server->computer)));
}

/* Leaves every process dead, and every disk empty but that of the next cluster's first node. */
static void lose_cluster(struct trial *trial, const struct server *first, uint64_t position)
{
    EACH_HOST(host, trial)
        computer_kill(host->computer);
    EACH_SERVER(server, trial) {
        computer_kill(server->computer);
        disk_set_trap(server->computer, NULL);
        disk_set_capacity(server->computer, DISK_CAPACITY_DEFAULT);
        disk_stall(server->computer, 0);
    }
    servers_tend(trial);
    EACH_SERVER(server, trial) {
        if (server != first)
            disk_wipe(server->computer);
        server->standing = server == first ? SERVER_VOTER : SERVER_SPARE;
        server->founder = server->damaged = server->gutted = server->unsound = false;
        server->term = 0;
        server->version = CLUSTER_VERSION_HIGHEST;
    }
    trial->order = (struct order){0};
    trial->changing = NULL;
    trial->rebuilding = true;
    set_clocks(trial);

    audit_refound(trial->audit, position);
    for (size_t i = 0; i < BACKUPS_KEPT; i++)
        if (trial->disasters->kept[i].position > position)
            discard(&trial->disasters->kept[i]);
}

bool disasters_restore(struct trial *trial, struct server *server)
{
    struct computer *workbench = trial->disasters->workbench;
    const struct backup *backup = &trial->disasters->kept[pick(trial, BACKUPS_KEPT)];
    if (!backup->position || trial->rebuilding)
        return false;
    world_trace(trial->world, "the cluster is lost; node %u gets the backup of position %" PRIu64,
                server->id, backup->position);
    trial->tally->restores++;
    lose_cluster(trial, server, backup->position);

    disk_wipe(workbench);
    struct store *store = open_marked(server, workbench);
    if (!store)
        return true;
    import_backup(trial, store, backup);
    close_store(trial, store, workbench);
    disk_copy(server->computer, workbench);
    server_start(trial, server);
    return true;
}

bool disasters_salvage(struct trial *trial, struct server *server)
{
    if (!server->node || server->stopped || server->damaged || server->gutted || trial->rebuilding)
        return false;
    struct replica_status status;
    replica_status(server_replica(server), &status);
    const uint64_t position = min_u64(status.applied, status.stored);
    if (!position)
        return false;
    world_trace(trial->world, "the cluster is lost; node %u is salvaged, with at least %" PRIu64,
                server->id, position);
    trial->tally->salvages++;
    lose_cluster(trial, server, position);

    struct store *store = open_marked(server, server->computer);
    if (!store)
        return true;
    close_store(trial, store, server->computer);
    server_start(trial, server);
    return true;
}

void disasters_tend(struct trial *trial)
{
    if (!trial->rebuilding || trial->order.pending)
        return;
    unsigned voters = 0;
    struct server *spare = NULL;
    EACH_SERVER(server, trial) {
        voters += server->standing == SERVER_VOTER;
        if (!spare && server->standing == SERVER_SPARE)
            spare = server;
    }
    if (voters < trial->plan.founders)
        servers_order(trial, REPLICA_ADD, spare);
    else
        trial->rebuilding = audit_finished(trial->audit, NULL) < 0;
}

void disasters_open(struct trial *trial)
{
    trial->disasters = NEW(struct disasters);
    trial->disasters->trial = trial;
    trial->disasters->workbench = world_add(trial->world, "ops");
}

void disasters_close(struct trial *trial)
{
    for (size_t i = 0; i < BACKUPS_KEPT; i++)
        discard(&trial->disasters->kept[i]);
    free(trial->disasters);
}
