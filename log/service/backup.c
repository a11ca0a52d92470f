/* Sends a backup to an administrator, as fast as it reads. The request's answer follows the last
 * piece, and is the backup's position as a varint. */
#include <errno.h>

#include "log/service/internal.h"

/* The log is not trimmed during a backup, so one that stands still may not last. */
#define STALL_TIMEOUT (60 * SECOND)

static void conclude(struct connection *connection, int status, struct bytes answer)
{
    backup_cancel(connection);
    admin_conclude(connection, status, answer);
}

static void on_stall(struct timer *timer)
{
    conclude(CONTAINER_OF(timer, struct connection, admin.stall), -ETIMEDOUT,
             bytes_of_text("the backup stood still for a minute; write it to a quicker disk"));
}

static void on_failed(struct replica_backup *backup, const struct error *error)
{
    conclude(CONTAINER_OF(backup, struct connection, admin.backup), error->code,
             bytes_of_text(error->message));
}

static void on_piece(struct replica_backup *backup, struct bytes piece, bool last)
{
    struct connection *connection = CONTAINER_OF(backup, struct connection, admin.backup);
    struct loop *loop = connection->service->loop;
    struct buffer *body = link_begin(connection->link, MESSAGE_PIECE);
    put_varint(body, connection->admin.id);
    put_varint(body, backup->bytes);
    put_blob(body, piece);
    link_end(connection->link);
    if (!last) {
        timer_start(loop, &connection->admin.stall, loop_now(loop) + STALL_TIMEOUT);
        backup_flush(connection);
        return;
    }
    struct buffer position = {0};
    put_varint(&position, backup->position);
    conclude(connection, 0, buffer_bytes(&position));
    buffer_free(&position);
}

void backup_start(struct connection *connection)
{
    struct pending_admin *admin = &connection->admin;
    admin->backup = (struct replica_backup){.piece = on_piece, .failed = on_failed};
    admin->stall.fire = on_stall;
    replica_backup_start(connection->service->replica, &admin->backup);
}

void backup_flush(struct connection *connection)
{
    if (!link_congested(connection->link))
        replica_backup_next(&connection->admin.backup);
}

void backup_cancel(struct connection *connection)
{
    replica_backup_cancel(&connection->admin.backup);
    timer_stop(connection->service->loop, &connection->admin.stall);
}
