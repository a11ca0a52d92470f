/* A reader's records pass through three buffers: the node's thread scans into `filling`, hands that
 * over as `ready`, and the program reads from `current`. So the disk works ahead of the program by
 * a bounded amount, and the lock is taken once per buffer and not per record. */
#include <inttypes.h>
#include <stdlib.h>

#include "log/embed/internal.h"

enum { FILL_BYTES = 1024 * 1024, BYTES_KEPT = 4 * FILL_BYTES };

struct keel_log_reader {
    struct keel_log *log;
    uint64_t last;
    struct bridge_job job;

    /* The program's. */
    struct buffer current;
    size_t current_start;
    struct keel_log_record record;

    /* Under the lock. */
    struct buffer ready;
    struct error end; /* What follows `ready`, if its code is not 0. */
    bool held_up;     /* The node's thread has more, and waits for `ready` to be taken. */
    bool closed;

    /* The node's thread's. */
    struct list link;
    struct buffer filling; /* Each record: its struct keel_log_record, then its data. */
    uint64_t next;         /* KEEL_LOG_START until the checkpoint, if any, has been read. */
    struct service_scan scan;
    bool scanning, trimmed, finished;

    uint64_t sealed; /* Of the checkpoint that `filling` holds the first pieces of. */
    size_t pieces_read;
};

static void put_header(struct keel_log_reader *reader, struct keel_log_record header)
{
    put_bytes(&reader->filling, bytes_of(&header, sizeof header));
}

/* ---- The node's thread ---- */

static void advance(struct keel_log_reader *reader);

/* Returns whether `filling` is empty afterwards. */
static bool hand_over(struct keel_log_reader *reader)
{
    struct bridge *bridge = &reader->log->bridge;
    if (reader->filling.size == 0)
        return true;
    bridge_lock(bridge);
    reader->held_up = reader->ready.size > 0;
    if (reader->held_up) {
        bridge_unlock(bridge);
        return false;
    }
    const struct buffer spare = reader->ready;
    reader->ready = reader->filling;
    reader->filling = spare;
    bridge_announce_and_unlock(bridge);
    return true;
}

static void finish(struct keel_log_reader *reader, int code)
{
    reader->finished = true;
    bridge_lock(&reader->log->bridge);
    if (code == -ENODATA)
        fail(&reader->end, code, "there are no more records up to %" PRIu64, reader->last);
    else
        fail(&reader->end, code,
             "record %" PRIu64 " was trimmed by the checkpoint at %" PRIu64
             "; read from KEEL_LOG_START",
             reader->next, reader->log->journal.checkpoint.position);
    bridge_announce_and_unlock(&reader->log->bridge);
}

static bool behind_checkpoint(const struct keel_log_reader *reader)
{
    return reader->next <= reader->log->journal.checkpoint.position;
}

/* A scan may skip trimmed positions only where the journal keeps every append. Behind the user's
 * checkpoint it is strict, and succeeds for as long as the files are still there. */
static bool may_have_missed(const struct keel_log_reader *reader)
{
    return reader->scan.skip_trimmed && behind_checkpoint(reader);
}

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct keel_log_reader *reader = CONTAINER_OF(scan, struct keel_log_reader, scan);
    if (may_have_missed(reader))
        return false;

    struct bytes data;
    if (journal_append_of(record, &data)) {
        put_header(reader, (struct keel_log_record){.position = record->position,
                                                    .size = data.size,
                                                    .epoch = record->member,
                                                    .time_ns = record->time.wall});
        put_bytes(&reader->filling, data);
    }
    reader->next = record->position + 1;
    return reader->filling.size < FILL_BYTES;
}

static void on_records_done(struct service_scan *scan, int status)
{
    struct keel_log_reader *reader = CONTAINER_OF(scan, struct keel_log_reader, scan);
    reader->scanning = false;
    if (!may_have_missed(reader))
        reader->next = scan->next;
    reader->trimmed = status == -ENOENT && behind_checkpoint(reader);
    if (status != -EIO) /* After damage, it goes on once the node has been repaired. */
        advance(reader);
}

static void scan_records(struct keel_log_reader *reader, uint64_t last)
{
    reader->scan = (struct service_scan){
        .first = reader->next,
        .last = last,
        .skip_trimmed = !behind_checkpoint(reader),
        .record = on_record,
        .done = on_records_done,
    };
    reader->scanning = true;
    service_scan(reader->log->service, &reader->scan);
}

static bool on_piece(struct service_scan *scan, const struct record *record)
{
    struct keel_log_reader *reader = CONTAINER_OF(scan, struct keel_log_reader, scan);
    const struct journal_checkpoint *checkpoint = &reader->log->journal.checkpoint;
    if (checkpoint->sealed == reader->sealed) {
        const struct excerpt piece = checkpoint->pieces.items[reader->pieces_read++];
        put_bytes(&reader->filling, bytes_slice(record->body, piece.offset, piece.size));
    }
    return false;
}

static void on_piece_done(struct service_scan *scan, int status)
{
    struct keel_log_reader *reader = CONTAINER_OF(scan, struct keel_log_reader, scan);
    reader->scanning = false;
    if (status == 0 || reader->log->journal.checkpoint.sealed != reader->sealed)
        advance(reader);
}

/* Gathers the checkpoint, starting over if it is replaced meanwhile. True once it is whole. */
static bool gather_checkpoint(struct keel_log_reader *reader)
{
    const struct journal_checkpoint *checkpoint = &reader->log->journal.checkpoint;
    if (reader->sealed != checkpoint->sealed) {
        reader->sealed = checkpoint->sealed;
        reader->pieces_read = 0;
        reader->filling.size = 0;
    }
    if (checkpoint->sealed != 0 && reader->filling.size == 0) {
        put_header(reader, (struct keel_log_record){.position = checkpoint->position,
                                                    .size = checkpoint->pieces.bytes,
                                                    .epoch = checkpoint->writer,
                                                    .time_ns = checkpoint->wall,
                                                    .checkpoint = true});
    }
    if (reader->pieces_read == checkpoint->pieces.count) {
        reader->next = checkpoint->position + 1;
        return true;
    }

    const uint64_t position = checkpoint->pieces.items[reader->pieces_read].position;
    reader->scan = (struct service_scan){
        .first = position,
        .last = position,
        .record = on_piece,
        .done = on_piece_done,
    };
    reader->scanning = true;
    service_scan(reader->log->service, &reader->scan);
    return false;
}

/* A node that has just started knows its own checkpoint only, and the log after it may hold a later
 * one of the user's. */
static bool ready_to_start(const struct keel_log_reader *reader)
{
    return reader->log->replayed || reader->last <= service_applied(reader->log->service);
}

static void advance(struct keel_log_reader *reader)
{
    const struct keel_log *log = reader->log;
    if (reader->scanning || reader->finished || log->stopped)
        return;
    if (reader->next == KEEL_LOG_START && !(ready_to_start(reader) && gather_checkpoint(reader)))
        return;

    /* Until the program catches up, records collect in `filling`. */
    const bool handed_over = hand_over(reader);
    const uint64_t applied = service_applied(log->service);
    const uint64_t last = min_u64(reader->last, log->journal.last);
    if (reader->trimmed) {
        if (handed_over)
            finish(reader, -ERANGE);
    } else if (reader->next <= last) {
        if (reader->filling.size < FILL_BYTES)
            scan_records(reader, last);
    } else if (handed_over && (reader->last <= applied || reader->next > reader->last)) {
        finish(reader, -ENODATA);
    }
}

static void destroy(struct keel_log_reader *reader)
{
    bridge_lock(&reader->log->bridge);
    list_remove(&reader->job.link);
    bridge_unlock(&reader->log->bridge);
    service_scan_cancel(&reader->scan);
    list_remove(&reader->link);
    buffer_free(&reader->current);
    buffer_free(&reader->ready);
    buffer_free(&reader->filling);
    free(reader);
}

static void attend(struct bridge_job *job)
{
    struct keel_log_reader *reader = CONTAINER_OF(job, struct keel_log_reader, job);
    bridge_lock(&reader->log->bridge);
    const bool closed = reader->closed;
    bridge_unlock(&reader->log->bridge);
    if (closed) {
        destroy(reader);
        return;
    }
    if (!list_linked(&reader->link))
        list_append(&reader->log->readers, &reader->link);
    advance(reader);
}

void readers_advance(struct keel_log *log)
{
    LIST_EACH(link, &log->readers)
        advance(CONTAINER_OF(link, struct keel_log_reader, link));
}

void readers_free(struct keel_log *log)
{
    LIST_EACH(link, &log->readers)
        destroy(CONTAINER_OF(link, struct keel_log_reader, link));
}

/* ---- The program's thread ---- */

int keel_log_reader_open(struct keel_log *log, uint64_t first, uint64_t last,
                         struct keel_log_reader **opened)
{
    CHECK(log && opened);
    struct keel_log_reader *reader = NEW(struct keel_log_reader);
    reader->log = log;
    reader->next = first;
    reader->last = last;
    reader->job.run = attend;
    bridge_lock(&log->bridge);
    bridge_post(&log->bridge, &reader->job);
    bridge_unlock(&log->bridge);
    *opened = reader;
    return 0;
}

static int refill(struct keel_log_reader *reader, int timeout_ms)
{
    struct keel_log *log = reader->log;
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    buffer_reset(&reader->current, BYTES_KEPT);
    reader->current_start = 0;

    int status = 0;
    bridge_lock(&log->bridge);
    while (reader->ready.size == 0 && reader->end.code == 0 && log->failure.code == 0 &&
           status == 0)
        status = bridge_wait(&log->bridge, &limit);
    if (reader->ready.size > 0) {
        const struct buffer spare = reader->current;
        reader->current = reader->ready;
        reader->ready = spare;
        if (reader->held_up)
            bridge_post(&log->bridge, &reader->job);
        status = 0;
    } else if (status < 0) {
        embed_fail_waiting(status, "a record");
    } else {
        status = embed_fail(reader->end.code ? &reader->end : &log->failure);
    }
    bridge_unlock(&log->bridge);
    return status;
}

int keel_log_read(struct keel_log_reader *reader, int timeout_ms,
                  const struct keel_log_record **record)
{
    CHECK(reader && record);
    *record = NULL;
    if (reader->current_start == reader->current.size) {
        const int status = refill(reader, timeout_ms);
        if (status < 0)
            return status;
    }

    const uint8_t *at = reader->current.data + reader->current_start;
    memcpy(&reader->record, at, sizeof reader->record);
    reader->record.data = at + sizeof reader->record;
    reader->current_start += sizeof reader->record + reader->record.size;
    *record = &reader->record;
    return 0;
}

void keel_log_reader_close(struct keel_log_reader *reader)
{
    if (!reader)
        return;
    struct bridge *bridge = &reader->log->bridge;
    bridge_lock(bridge);
    reader->closed = true;
    bridge_post(bridge, &reader->job);
    bridge_unlock(bridge);
}
