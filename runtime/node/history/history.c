/* Writes down what the flow reports, and keeps that within its age and its room. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/node/history/books.h"

#define UPKEEP_INTERVAL (500 * MILLISECOND)
#define COMPLAINT_INTERVAL (60 * SECOND)
#define SPACE_LEAST (256 * MIB) /* With less, the log gets all of it. */

enum { SPACE_PART = 10, FILES_PER_AGE = 24 };

static struct history *history_of(struct flow_witness *witness)
{
    return CONTAINER_OF(witness, struct history, witness);
}

/* ---- Entries ---- */

/* Null if the entry is not to be written. */
HOT struct book *begin_entry(struct history *history, const struct flow_subject *subject)
{
    if (history->room == 0)
        return NULL;
    struct book *book = history->latest;
    if (!book || !bytes_equal(tree_key(&book->name), subject->application))
        book = history->latest = books_get(history, subject->application);
    if (history->through && service_applied(history->service) <= book->through)
        return NULL;
    if (history->draft_bytes + history->writer.backlog_bytes >= HISTORY_MEMORY_MAX) {
        history->dropped++;
        history->has_full_draft = true;
        return NULL;
    }
    if (book->draft.bytes.size == 0)
        book_begin_draft(history, book);
    history_range_add(&book->range, subject->request);
    history->draft_bytes -= book->draft.bytes.capacity;
    return book;
}

static inline void end_entry(struct history *history, const struct book *book)
{
    history->draft_bytes += book->draft.bytes.capacity;
    history->has_full_draft |= book->draft.bytes.size >= HISTORY_CHUNK_BYTES;
}

static void on_issued(struct flow_witness *witness, const struct flow_subject *subject,
                      struct flow_step *step)
{
    struct history *history = history_of(witness);
    struct book *book = begin_entry(history, subject);
    if (!book)
        return;
    if (step->parent)
        history_range_add(&book->range, step->parent);
    /* The filter has often left the cache, so its word is fetched while the entry is written. */
    const struct history_probe probe = history_probe_of(&step->callee.target);
    if (book->filter)
        __builtin_prefetch(&book->filter[probe.word], 1);
    /* An event's or a reminder's arguments lie in an earlier record, which may be in memory. */
    if (!step->arguments.bytes.size && step->arguments.excerpt.size)
        service_peek(history->service, step->arguments.excerpt, &step->arguments.bytes);
    history_put_issue(&book->draft, subject, step);
    if (book->filter)
        book->filter[probe.word] |= probe.bits;
    end_entry(history, book);
}

static void on_started(struct flow_witness *witness, const struct flow_subject *subject,
                       uint64_t host)
{
    struct history *history = history_of(witness);
    struct book *book = begin_entry(history, subject);
    if (!book)
        return;
    history_put_start(&book->draft, subject, host);
    end_entry(history, book);
}

static void on_set_back(struct flow_witness *witness, const struct flow_subject *subject,
                        enum flow_setback setback, enum flow_outcome outcome,
                        const struct flow_body *error)
{
    struct history *history = history_of(witness);
    struct book *book = begin_entry(history, subject);
    if (!book)
        return;
    history_put_setback(&book->draft, subject, setback, outcome, error);
    end_entry(history, book);
}

static void on_ended(struct flow_witness *witness, const struct flow_subject *subject,
                     enum flow_outcome outcome, const struct flow_body *result)
{
    struct history *history = history_of(witness);
    struct book *book = begin_entry(history, subject);
    if (!book)
        return;
    history_put_end(&book->draft, subject, outcome, result);
    end_entry(history, book);
}

/* A purge that is applied again after a restart leaves the files that were begun since. */
static void on_purged(struct flow_witness *witness, struct bytes application)
{
    struct history *history = history_of(witness);
    struct book *book = books_find(history, application);
    const uint64_t position = service_applied(history->service);
    if (!book)
        return;
    if (position >= book->through) {
        book_clear(history, book);
        book->through = position;
    }
    while (book->file_count && book->files[0].position <= position)
        book_remove_oldest(history, book);
    history->through = max_u64(history->through, position);
}

/* A purge may be among the records that this node will never see. */
static void on_reset(struct flow_witness *witness)
{
    books_clear(history_of(witness));
}

/* ---- Room ---- */

static void set_room(struct history *history, int64_t free_bytes)
{
    const uint64_t space = free_bytes < 0 ? 0 : (uint64_t)free_bytes + history->charge;
    struct replica_status status;
    replica_status(service_replica(history->service), &status);
    const bool tight = space < SPACE_LEAST || status_own_disk_full(&status);
    if (tight && history->charge)
        report(REPORT_WARNING,
               "dropped the history of invocations, because the disk of %s is "
               "nearly full",
               history->writer.directory);
    history->room = tight ? 0 : min_u64(history->options.bytes, space / SPACE_PART);
    books_make_room(history);
}

static void on_measured(struct file_op *op, int64_t free_bytes)
{
    set_room(CONTAINER_OF(op, struct history, measure), free_bytes);
}

static struct file_op measurement(const struct history *history)
{
    return (struct file_op){
        .kind = FILE_SPACE, .path = history->writer.directory, .done = on_measured};
}

/* ---- Upkeep ---- */

/* A file is closed one span after its start, so that much later all of it has reached the age. */
static void age_book(struct history *history, struct book *book, uint64_t wall)
{
    const uint64_t span = history->options.age / FILES_PER_AGE;
    if (book->open && book->files[book->file_count - 1].wall + span <= wall)
        book_close_file(history, book);
    while (book->file_count && book->files[0].wall + span + history->options.age <= wall)
        book_remove_oldest(history, book);
    if (book->file_count == 0 && book->through <= service_applied(history->service))
        book_free(history, book);
}

static void complain(struct history *history)
{
    const uint64_t now = loop_now(history->writer.loop);
    const int error = history->writer.error;
    if ((!error && !history->dropped) ||
        (history->complained_at && now - history->complained_at < COMPLAINT_INTERVAL))
        return;
    report(REPORT_WARNING, "the history of invocations in %s has gaps: %s",
           history->writer.directory, error ? strerror(-error) : "the disk did not keep up");
    history->complained_at = now;
    history->writer.error = 0;
    history->dropped = 0;
}

static void do_upkeep(struct timer *timer)
{
    struct history *history = CONTAINER_OF(timer, struct history, upkeep);
    struct loop *loop = history->writer.loop;
    const uint64_t wall = replica_time(service_replica(history->service)).wall;
    for (struct book *book = books_after(history, (struct bytes){0}), *next; book; book = next) {
        next = books_after(history, tree_key(&book->name));
        book_flush(history, book);
        age_book(history, book, wall);
    }
    complain(history);
    if (!history->measure.pending && (history->books || history->room == 0)) {
        history->measure = measurement(history);
        file_submit(loop, &history->measure);
    }
    timer_start(loop, timer, loop_now(loop) + UPKEEP_INTERVAL);
}

static void flush_books(struct history *history, size_t least_bytes)
{
    for (struct book *book = books_after(history, (struct bytes){0}); book;
         book = books_after(history, tree_key(&book->name)))
        if (book->draft.bytes.size >= least_bytes)
            book_flush(history, book);
}

void history_applied(struct history *history)
{
    if (history->through && service_applied(history->service) >= history->through)
        history->through = 0;
    const bool crowded = history->draft_bytes >= HISTORY_MEMORY_MAX / 2;
    if (!history->has_full_draft && !crowded)
        return;
    history->has_full_draft = false;
    flush_books(history, crowded ? 0 : HISTORY_CHUNK_BYTES);
    books_make_room(history);
}

/* ---- Opening and closing ---- */

struct history *history_open(struct loop *loop, const char *directory, struct service *service,
                             struct flow *flow, struct history_options options)
{
    struct history *history = NEW(struct history);
    *history = (struct history){
        .witness = {on_issued, on_started, on_set_back, on_ended, on_purged, on_reset},
        .options = options,
        .service = service,
        .flow = flow,
        .upkeep.fire = do_upkeep,
    };
    history_writer_open(&history->writer, loop, directory);
    books_load(history);

    /* A log that has lost its end may give the same numbers to other requests. */
    struct replica_status status;
    replica_status(service_replica(service), &status);
    if (!options.age || !options.bytes || history->through > status.last)
        books_clear(history);
    if (!options.age || !options.bytes)
        return history;
    set_room(history, file_execute(loop, measurement(history)));
    flow_set_witness(flow, &history->witness);
    timer_start(loop, &history->upkeep, loop_now(loop) + UPKEEP_INTERVAL);
    return history;
}

void history_stop(struct history *history)
{
    flow_set_witness(history->flow, NULL);
    timer_stop(history->writer.loop, &history->upkeep);
    file_settle(history->writer.loop, &history->measure);
    for (struct book *book; (book = books_after(history, (struct bytes){0}));) {
        book_flush(history, book);
        book_close_file(history, book);
        book_free(history, book);
    }
}

void history_close(struct history *history)
{
    CHECK(history->lookup_count == 0);
    history_writer_close(&history->writer);
    free(history);
}
