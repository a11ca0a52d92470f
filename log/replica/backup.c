/* Backups: a checkpoint taken on request, then exported as it would be for a follower. */
#include <errno.h>

#include "log/replica/internal.h"

void replica_backup_start(struct replica *replica, struct replica_backup *backup)
{
    backup->position = replica->applier.position;
    backup->lost = false;
    list_append(&replica->backups, &backup->link);
    if (store_checkpoint(replica->store).position < backup->position)
        replica_checkpoint(replica);
    replica_wake(replica);
}

void replica_backup_next(struct replica_backup *backup)
{
    if (backup->export)
        store_export_next(backup->export);
}

static void close_export(struct replica_backup *backup)
{
    if (backup->export)
        store_export_close(backup->export);
    backup->export = NULL;
}

void replica_backup_cancel(struct replica_backup *backup)
{
    close_export(backup);
    list_remove(&backup->link);
}

static void pass_piece_on(void *context, struct bytes piece, bool last)
{
    struct replica_backup *backup = context;
    if (last)
        replica_backup_cancel(backup);
    backup->piece(backup, piece, last);
}

static void begin_export(struct replica *replica, struct replica_backup *backup)
{
    backup->export = store_export_open(replica->store, pass_piece_on, backup);
    backup->position = store_checkpoint(replica->store).position;
    backup->bytes = store_export_bytes(backup->export);
    store_export_next(backup->export);
}

static void give_up(struct replica *replica, struct replica_backup *backup)
{
    struct error error;
    if (backup->lost)
        fail(&error, -EIO, "node %u replaced its log during the backup; try again",
             replica->options.id);
    else
        fail(&error, -ENOSPC,
             "node %u has no room for the checkpoint that a backup needs; free "
             "some space in %s",
             replica->options.id, replica->directory);
    replica_backup_cancel(backup);
    backup->failed(backup, &error);
}

/* A backup waits for a repair, unless that has found no copy of records that the state needs. */
static void check_export(struct replica *replica, struct replica_backup *backup)
{
    const struct store_hole *hole = store_export_hole(backup->export);
    struct error error;
    if (store_export_spoiled(backup->export)) {
        fail(&error, -EIO, "node %u repaired damage during the backup; try again",
             replica->options.id);
    } else if (hole && hole_is_lost(store_hole_at(replica->store, hole->missing_first))) {
        struct buffer text = {0};
        repair_explain_hole(replica, hole, &text);
        fail(&error, -EBADMSG, "%s", buffer_text(&text));
        buffer_free(&text);
    } else {
        return;
    }
    replica_backup_cancel(backup);
    backup->failed(backup, &error);
}

/* Waits for trimming too, which makes the backup smaller. */
void backups_advance(struct replica *replica)
{
    const bool settled = !store_checkpoint_busy(replica->store);
    LIST_EACH(link, &replica->backups) {
        struct replica_backup *backup = CONTAINER_OF(link, struct replica_backup, link);
        if (!backup->lost && !backup->export && !settled)
            continue;
        if (backup->export)
            check_export(replica, backup);
        else if (!backup->lost && store_checkpoint(replica->store).position >= backup->position)
            begin_export(replica, backup);
        else if (backup->lost || !replica->checkpoint_wanted)
            give_up(replica, backup);
    }
}

/* The log is about to be replaced. */
void backups_detach(struct replica *replica)
{
    LIST_EACH(link, &replica->backups) {
        struct replica_backup *backup = CONTAINER_OF(link, struct replica_backup, link);
        close_export(backup);
        backup->lost = true;
    }
}
