/* A writer's records pass from the program's threads (`staged`), to the node's thread (`taken`), to
 * the session. Each has a ticket, and each delivery settles the oldest ticket. */
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/reader.h"
#include "log/client/session.h"
#include "log/embed/internal.h"

/* What may be queued and unsettled. One record or checkpoint of any size fits if it is not full. */
enum {
    PIPELINE_RECORDS = 65536,
    PIPELINE_BYTES = 6 * 1024 * 1024,
    CALLBACKS_OWED_MAX = 4 * PIPELINE_RECORDS, /* For the whole log, until they are polled. */
    NAME_BYTES_MAX = 1024,
};

/* Records go to the session a slice per turn, and no faster than the leader takes them. They then
 * reach the disk while they are still in the processor's cache, instead of going cold in queues. */
enum { SLICE_BYTES = 128 * 1024, FLIGHT_BYTES = 4 * 1024 * 1024 };

struct ticket {
    keel_log_done *done;
    void *context;
    uint64_t *position; /* Of a caller who is waiting for it. */
    size_t size;
};

struct keel_log_writer {
    struct keel_log *log;
    char *name;
    struct bridge_job job;

    /* Under the lock. Tickets are numbered from 0; the first is for the join. */
    struct buffer staged; /* Each record's body, as a blob. */
    struct ticket *tickets;
    size_t ticket_start, ticket_capacity; /* tickets[ticket_start] is number `settled`. */
    uint64_t issued, settled;
    size_t unsettled_bytes;
    uint64_t epoch, last;
    bool leaving, abandoned, ended;
    struct error failure; /* Why it ended. The code is 0 if it left. */

    /* The node's thread's. */
    struct list link;
    struct session *session;
    struct buffer taken;
    size_t taken_start;
    size_t flight_bytes; /* Given to the session and not settled. */
    struct timer next_slice;
    struct buffer positions; /* Delivered and not yet published, as u64s. */
    struct task publish;
};

static struct ticket *ticket_at(struct keel_log_writer *writer, uint64_t number)
{
    CHECK(number >= writer->settled && number < writer->issued);
    return &writer->tickets[writer->ticket_start + (number - writer->settled)];
}

static void issue(struct keel_log_writer *writer, struct ticket ticket)
{
    const size_t count = writer->issued - writer->settled;
    if (writer->ticket_start > 0 && writer->ticket_start >= count) {
        memmove(writer->tickets, writer->tickets + writer->ticket_start, count * sizeof ticket);
        writer->ticket_start = 0;
    }
    const size_t slot = writer->ticket_start + count;
    writer->tickets = must_grow(writer->tickets, &writer->ticket_capacity, slot + 1, sizeof ticket);
    writer->tickets[slot] = ticket;
    writer->issued++;
    writer->unsettled_bytes += ticket.size;
    writer->log->callbacks_owed += ticket.done != NULL;
}

static void call_back(struct keel_log *log, const struct ticket *ticket, int status,
                      uint64_t position)
{
    struct completions *completions = &log->completions;
    if (!ticket->done)
        return;
    completions->items = must_grow(completions->items, &completions->capacity,
                                   completions->count + 1, sizeof *completions->items);
    completions->items[completions->count++] =
        (struct completion){ticket->done, ticket->context, status, position};
}

/* ---- The node's thread ---- */

static void settle_delivered(struct keel_log_writer *writer)
{
    struct reader reader = reader_of(buffer_bytes(&writer->positions));
    while (reader.rest.size > 0 && writer->settled < writer->issued) {
        const uint64_t position = take_u64(&reader);
        const struct ticket *ticket = ticket_at(writer, writer->settled);
        if (ticket->position)
            *ticket->position = position;
        call_back(writer->log, ticket, 0, position);
        writer->last = max_u64(writer->last, position);
        writer->unsettled_bytes -= ticket->size;
        writer->flight_bytes -= ticket->size;
        writer->settled++;
        writer->ticket_start++;
    }
    writer->positions.size = 0;
}

static void end(struct keel_log_writer *writer, const struct error *why)
{
    if (writer->ended)
        return;
    bridge_lock(&writer->log->bridge);
    settle_delivered(writer);
    for (uint64_t number = writer->settled; number < writer->issued; number++)
        call_back(writer->log, ticket_at(writer, number), why->code ? why->code : -ECANCELED, 0);
    writer->ended = true;
    writer->failure = *why;
    bridge_announce_and_unlock(&writer->log->bridge);

    task_cancel(&writer->publish);
    timer_stop(writer->log->bridge.loop, &writer->next_slice);
    if (writer->session)
        session_close(writer->session);
    writer->session = NULL;
}

/* Returns false if the program has staged nothing more. */
static bool take_staged(struct keel_log_writer *writer, bool *leaving)
{
    struct buffer spare = writer->taken;
    buffer_reset(&spare, 2 * (size_t)PIPELINE_BYTES);
    bridge_lock(&writer->log->bridge);
    writer->taken = writer->staged;
    writer->staged = spare;
    *leaving = writer->leaving;
    bridge_unlock(&writer->log->bridge);
    writer->taken_start = 0;
    return writer->taken.size > 0;
}

/* The check for full disks was made as each record was queued, so that none fails in the middle. */
static void pump(struct keel_log_writer *writer)
{
    const size_t slice_end = writer->flight_bytes + SLICE_BYTES;
    bool leaving = false;
    if (timer_running(&writer->next_slice))
        return;
    while (writer->taken_start < writer->taken.size || take_staged(writer, &leaving)) {
        if (writer->flight_bytes >= FLIGHT_BYTES)
            return;
        if (writer->flight_bytes >= slice_end) {
            timer_start(writer->log->bridge.loop, &writer->next_slice, 0);
            return;
        }
        const struct bytes rest = bytes_after(buffer_bytes(&writer->taken), writer->taken_start);
        struct reader reader = reader_of(rest);
        const struct bytes body = take_blob(&reader);
        const int status = session_admit(writer->session, body.size, ADMIT_RESERVE);
        if (status == -EMSGSIZE) {
            struct error error;
            fail(&error, status,
                 "a record is over the leader's limit; give every node the same record_bytes_max");
            end(writer, &error);
        }
        if (status < 0)
            return;
        put_bytes(session_begin(writer->session), body);
        session_end_quietly(writer->session);
        writer->flight_bytes += body.size;
        writer->taken_start += rest.size - reader.rest.size;
    }
    if (leaving)
        session_leave(writer->session);
}

static void on_next_slice(struct timer *timer)
{
    pump(CONTAINER_OF(timer, struct keel_log_writer, next_slice));
}

static void run_publish(struct task *task)
{
    struct keel_log_writer *writer = CONTAINER_OF(task, struct keel_log_writer, publish);
    bridge_lock(&writer->log->bridge);
    settle_delivered(writer);
    bridge_announce_and_unlock(&writer->log->bridge);
    pump(writer);
}

static void on_joined(void *context, uint64_t member)
{
    struct keel_log_writer *writer = context;
    bridge_lock(&writer->log->bridge);
    writer->epoch = member;
    bridge_unlock(&writer->log->bridge);
}

static void on_delivered(void *context, struct bytes head, struct bytes payload)
{
    struct keel_log_writer *writer = context;
    struct reader reader = reader_of(head);
    put_u64(&writer->positions, take_u64(&reader));
    loop_defer(writer->log->bridge.loop, &writer->publish);
}

static void on_admitting(void *context)
{
    pump(context);
}

static void on_applied(void *context, uint64_t sequence)
{
    /* Every record makes a delivery, which says more. */
}

static void on_ended(void *context, const struct error *error)
{
    end(context, error);
}

static void start(struct keel_log_writer *writer)
{
    static const struct session_handler events = {
        .joined = on_joined,
        .delivered = on_delivered,
        .applied = on_applied,
        .admitting = on_admitting,
        .ended = on_ended,
    };
    struct keel_log *log = writer->log;
    const struct session_options options = {
        .cluster = log->plan.cluster,
        .greeting = bytes_of_text(JOURNAL_GREETING),
        .join_timeout = NEVER,
        .label = writer->name[0] ? writer->name : "writer",
        .claim = bytes_of_text(writer->name),
        .dial = embed_dial,
        .dial_context = log,
    };
    struct error error = log->failure;
    list_append(&log->writers, &writer->link);
    if (error.code < 0 ||
        session_open(log->bridge.loop, &options, &events, writer, &writer->session, &error) < 0)
        end(writer, &error);
}

static void destroy(struct keel_log_writer *writer)
{
    struct error error;
    fail(&error, -ECANCELED, "the writer was closed");
    end(writer, &error);

    bridge_lock(&writer->log->bridge);
    list_remove(&writer->job.link);
    bridge_unlock(&writer->log->bridge);
    list_remove(&writer->link);
    buffer_free(&writer->staged);
    buffer_free(&writer->taken);
    buffer_free(&writer->positions);
    free(writer->tickets);
    free(writer->name);
    free(writer);
}

static void attend(struct bridge_job *job)
{
    struct keel_log_writer *writer = CONTAINER_OF(job, struct keel_log_writer, job);
    bridge_lock(&writer->log->bridge);
    const bool abandoned = writer->abandoned;
    bridge_unlock(&writer->log->bridge);

    if (abandoned)
        destroy(writer);
    else if (!list_linked(&writer->link))
        start(writer);
    else if (writer->session)
        pump(writer);
}

static struct keel_log_writer *writer_of(struct list *link)
{
    return CONTAINER_OF(link, struct keel_log_writer, link);
}

void writers_end(struct keel_log *log, const struct error *why)
{
    LIST_EACH(link, &log->writers)
        end(writer_of(link), why);
}

void writers_leave(struct keel_log *log)
{
    LIST_EACH(link, &log->writers) {
        struct keel_log_writer *writer = writer_of(link);
        writer->leaving = true; /* The program's threads are done with the log. */
        if (writer->session)
            pump(writer);
    }
}

bool writers_gone(struct keel_log *log)
{
    LIST_EACH(link, &log->writers)
        if (!writer_of(link)->ended)
            return false;
    return true;
}

void writers_free(struct keel_log *log)
{
    LIST_EACH(link, &log->writers)
        destroy(writer_of(link));
}

/* ---- The program's threads. All but the public functions hold the lock. ---- */

static void stage(struct keel_log_writer *writer, enum journal_tag tag, struct bytes data,
                  struct ticket ticket)
{
    put_varint(&writer->staged, data.size + 1);
    put_u8(&writer->staged, (uint8_t)tag);
    put_bytes(&writer->staged, data);
    ticket.size = data.size + 1;
    issue(writer, ticket);
    bridge_post(&writer->log->bridge, &writer->job);
}

static int await_room(struct keel_log_writer *writer, const struct wait_limit *limit)
{
    while (!writer->ended && (writer->issued - writer->settled >= PIPELINE_RECORDS ||
                              writer->unsettled_bytes >= PIPELINE_BYTES)) {
        const int status = bridge_wait(&writer->log->bridge, limit);
        if (status < 0)
            return embed_fail_waiting(status, "room in the writer's pipeline");
    }
    return writer->ended ? embed_fail(&writer->failure) : 0;
}

static int await_settled(struct keel_log_writer *writer, uint64_t count,
                         const struct wait_limit *limit)
{
    int status = 0;
    while (writer->settled < count && !writer->ended && status == 0)
        status = bridge_wait(&writer->log->bridge, limit);
    if (writer->settled >= count)
        return 0;
    return writer->ended ? embed_fail(&writer->failure) : embed_fail_waiting(status, "a commit");
}

static int check_append(const struct keel_log_writer *writer, size_t size, bool callback)
{
    const struct keel_log *log = writer->log;
    struct error error;
    if (size > log->record_bytes_max)
        fail(&error, -EMSGSIZE,
             "a record of %zu bytes is over the limit of %zu; split it, or raise record_bytes_max",
             size, log->record_bytes_max);
    else if (log->disk_full)
        fail(&error, -ENOSPC, "the log's disks are full; free space, or trim it with a checkpoint");
    else if (callback && log->callbacks_owed >= CALLBACKS_OWED_MAX)
        fail(&error, -EAGAIN, "too many callbacks are waiting to run; call keel_log_poll()");
    else
        return 0;
    return embed_fail(&error);
}

int keel_log_join(struct keel_log *log, const char *name, struct keel_log_writer **joined)
{
    CHECK(log && joined);
    *joined = NULL;
    if (name && (!name[0] || strlen(name) > NAME_BYTES_MAX)) {
        struct error error;
        fail(&error, -EINVAL, "a writer's name is null, or from 1 to %d bytes", NAME_BYTES_MAX);
        return embed_fail(&error);
    }

    struct keel_log_writer *writer = NEW(struct keel_log_writer);
    writer->log = log;
    writer->name = must_strdup(name ? name : "");
    writer->job.run = attend;
    writer->publish.run = run_publish;
    writer->next_slice.fire = on_next_slice;
    bridge_lock(&log->bridge);
    issue(writer, (struct ticket){0});
    bridge_post(&log->bridge, &writer->job);
    bridge_unlock(&log->bridge);
    *joined = writer;
    return 0;
}

uint64_t keel_log_epoch(struct keel_log_writer *writer)
{
    CHECK(writer);
    bridge_lock(&writer->log->bridge);
    const uint64_t epoch = writer->epoch;
    bridge_unlock(&writer->log->bridge);
    return epoch;
}

int keel_log_submit(struct keel_log_writer *writer, const void *data, size_t size, int timeout_ms,
                    keel_log_done *done, void *context)
{
    CHECK(writer && (data || size == 0));
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(&writer->log->bridge);
    int status = check_append(writer, size, done != NULL);
    if (status == 0)
        status = await_room(writer, &limit);
    if (status == 0)
        stage(writer, JOURNAL_APPEND, bytes_of(data, size),
              (struct ticket){.done = done, .context = context});
    bridge_unlock(&writer->log->bridge);
    return status;
}

int keel_log_append(struct keel_log_writer *writer, const void *data, size_t size, int timeout_ms,
                    uint64_t *position)
{
    CHECK(writer && (data || size == 0));
    if (timeout_ms == 0) {
        struct error error;
        fail(&error, -EINVAL, "keel_log_append() has to wait; use keel_log_submit() not to");
        return embed_fail(&error);
    }

    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(&writer->log->bridge);
    int status = check_append(writer, size, false);
    if (status == 0)
        status = await_room(writer, &limit);
    if (status == -ETIMEDOUT) {
        status = -EAGAIN; /* -ETIMEDOUT would say that the record is queued. */
    } else if (status == 0) {
        const uint64_t number = writer->issued;
        stage(writer, JOURNAL_APPEND, bytes_of(data, size), (struct ticket){.position = position});
        status = await_settled(writer, number + 1, &limit);
        if (status < 0)
            ticket_at(writer, number)->position = NULL;
    }
    bridge_unlock(&writer->log->bridge);
    return status;
}

static int check_checkpoint(const struct keel_log_writer *writer, uint64_t position, size_t size)
{
    const uint64_t last = max_u64(writer->log->last, writer->last);
    struct error error;
    if (size > JOURNAL_CHECKPOINT_MAX)
        fail(&error, -EMSGSIZE,
             "a checkpoint of %zu bytes is over the limit of 1 GiB; store it elsewhere, and its "
             "name here",
             size);
    else if (position > last)
        fail(&error, -EINVAL,
             "position %" PRIu64 " is past the last record, %" PRIu64
             "; give that of a record that was appended or read",
             position, last);
    else
        return 0;
    return embed_fail(&error);
}

int keel_log_checkpoint(struct keel_log_writer *writer, uint64_t position, const void *state,
                        size_t size, int timeout_ms)
{
    CHECK(writer && (state || size == 0));
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(&writer->log->bridge);
    int status = check_checkpoint(writer, position, size);
    if (status == 0)
        status = await_room(writer, &limit);
    if (status == 0) {
        uint8_t seal[sizeof position];
        store_u64(seal, position);
        stage(writer, JOURNAL_BEGIN, (struct bytes){0}, (struct ticket){0});
        for (size_t offset = 0; offset < size; offset += JOURNAL_PIECE_BYTES) {
            const size_t piece = min_u64(size - offset, JOURNAL_PIECE_BYTES);
            stage(writer, JOURNAL_PIECE, bytes_slice(bytes_of(state, size), offset, piece),
                  (struct ticket){0});
        }
        stage(writer, JOURNAL_SEAL, bytes_of(seal, sizeof seal), (struct ticket){0});
    }
    bridge_unlock(&writer->log->bridge);
    return status;
}

int keel_log_flush(struct keel_log_writer *writer, int timeout_ms, uint64_t *position)
{
    CHECK(writer);
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(&writer->log->bridge);
    const int status = await_settled(writer, writer->issued, &limit);
    if (position)
        *position = writer->last;
    bridge_unlock(&writer->log->bridge);
    return status;
}

int keel_log_leave(struct keel_log_writer *writer, int timeout_ms)
{
    if (!writer)
        return 0;
    struct bridge *bridge = &writer->log->bridge;
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(bridge);
    writer->leaving = true;
    bridge_post(bridge, &writer->job);

    /* The result is about the records. A writer that fails to say goodbye is merely evicted. */
    const int status = await_settled(writer, writer->issued, &limit);
    while (!writer->ended && bridge_wait(bridge, &limit) == 0) {
    }
    writer->abandoned = true;
    bridge_post(bridge, &writer->job);
    bridge_unlock(bridge);
    return status;
}
