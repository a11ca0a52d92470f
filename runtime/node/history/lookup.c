/* A lookup goes back through an application's files, and passes over those whose summaries rule its
 * subject out. From each of the others it takes the steps that it wants, and then reads on through
 * later files until those steps have ended. A turn of the loop handles at most one file. */
#include "runtime/node/history/lookup.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/flow.h"
#include "runtime/node/history/books.h"
#include "runtime/node/history/findings.h"

enum { LOOKUPS_MAX = 8 };

struct source {
    uint64_t number, bytes;
    struct history_range range; /* Known once the search has passed it. */
};

struct history_lookup {
    struct history *history;
    history_answer *done;
    void *context;
    struct buffer question;
    struct flow_query query;
    struct error refusal;
    struct findings findings;
    uint64_t since;

    /* The book, as it was when its search began. */
    struct buffer application;
    struct history_barrier barrier;
    struct source *sources;
    size_t source_count;
    size_t searched; /* The sources from here on have been. */
    size_t current;

    struct file_op op;
    void (*then)(struct history_lookup *lookup);
    char *path;
    int file;
    struct buffer bytes;

    struct service_scan scan;
    struct kept_body *fetching;
};

static void close_file(struct history_lookup *lookup)
{
    if (lookup->file >= 0)
        file_execute(lookup->history->writer.loop,
                     (struct file_op){.kind = FILE_CLOSE, .file = lookup->file});
    lookup->file = -1;
}

void history_lookup_cancel(struct history_lookup *lookup)
{
    if (lookup->op.pending) {
        file_settle(lookup->history->writer.loop, &lookup->op);
        if (lookup->op.kind == FILE_OPEN)
            lookup->file = (int)lookup->op.result;
    }
    close_file(lookup);
    service_scan_cancel(&lookup->scan);
    list_remove(&lookup->barrier.link);
    lookup->history->lookup_count--;
    findings_free(&lookup->findings);
    buffer_free(&lookup->question);
    buffer_free(&lookup->application);
    buffer_free(&lookup->bytes);
    free(lookup->sources);
    free(lookup->path);
    free(lookup);
}

static void finish(struct history_lookup *lookup, int status, struct bytes answer)
{
    lookup->done(lookup->context, status, answer);
    history_lookup_cancel(lookup);
}

static void refuse(struct history_lookup *lookup)
{
    finish(lookup, lookup->refusal.code, bytes_of_text(lookup->refusal.message));
}

/* ---- Arguments that were not at hand, and that the log may still have ---- */

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct kept_body *body = CONTAINER_OF(scan, struct history_lookup, scan)->fetching;
    const struct excerpt excerpt = body->excerpt;
    if ((uint64_t)excerpt.offset + excerpt.size <= record->body.size)
        put_bytes(&body->bytes, bytes_slice(record->body, excerpt.offset,
                                            min_u64(excerpt.size, HISTORY_BODY_BYTES)));
    return false;
}

static void fetch_and_answer(struct history_lookup *lookup);

static void on_scanned(struct service_scan *scan, int status)
{
    fetch_and_answer(CONTAINER_OF(scan, struct history_lookup, scan));
}

static void fetch_and_answer(struct history_lookup *lookup)
{
    struct service *service = lookup->history->service;
    while ((lookup->fetching = findings_find_unfetched(&lookup->findings))) {
        const uint64_t position = lookup->fetching->excerpt.position;
        lookup->fetching->excerpt.position = 0;
        if (position > service_applied(service))
            continue;
        lookup->scan = (struct service_scan){
            .first = position, .last = position, .record = on_record, .done = on_scanned};
        service_scan(service, &lookup->scan);
        return;
    }
    lookup->bytes.size = 0;
    findings_put_json(&lookup->bytes, &lookup->findings, lookup->since);
    finish(lookup, 0, buffer_bytes(&lookup->bytes));
}

/* ---- Reading. A file that has been removed meanwhile reads as an empty one. ---- */

static void on_file(struct file_op *op, int64_t result)
{
    struct history_lookup *lookup = CONTAINER_OF(op, struct history_lookup, op);
    if (result < 0 && result != -ENOENT) {
        fail(&lookup->refusal, (int)result, "cannot read %s: %s", lookup->path,
             strerror((int)-result));
        refuse(lookup);
    } else if (op->kind == FILE_OPEN && result >= 0) {
        lookup->file = (int)result;
        *op = (struct file_op){FILE_READ,
                               lookup->file,
                               .offset = op->offset,
                               .size = op->size,
                               .into = buffer_reserve(&lookup->bytes, op->size),
                               .done = on_file};
        file_submit(lookup->history->writer.loop, op);
    } else {
        close_file(lookup);
        lookup->bytes.size = result < 0 ? 0 : (size_t)result;
        lookup->then(lookup);
    }
}

/* Reads the current source from `offset` to its end. */
static void read_source(struct history_lookup *lookup, uint64_t offset,
                        void (*then)(struct history_lookup *lookup))
{
    const struct source *source = &lookup->sources[lookup->current];
    free(lookup->path);
    lookup->path = history_path(&lookup->history->writer, source->number);
    lookup->bytes.size = 0;
    lookup->then = then;
    lookup->op = (struct file_op){FILE_OPEN, .path = lookup->path, .offset = offset,
                                  .size = source->bytes - offset, .done = on_file};
    file_submit(lookup->history->writer.loop, &lookup->op);
}

/* ---- Searching ---- */

static void search_earlier(struct history_lookup *lookup);
static void follow_later(struct history_lookup *lookup);
static void open_next_book(struct history_lookup *lookup);

static struct history_cursor cursor_of(const struct history_lookup *lookup)
{
    return (struct history_cursor){.rest = buffer_bytes(&lookup->bytes)};
}

static bool is_wanted(const struct flow_query *query, const struct history_entry *entry)
{
    if (entry->kind != HISTORY_ISSUE)
        return false;
    if (query->request)
        return entry->request == query->request;
    const struct flow_target *target = &entry->step.callee.target;
    return bytes_equal(target->id, query->target.id) && target->kind == query->target.kind &&
           bytes_equal(target->type, query->target.type);
}

static void follow_file(struct history_lookup *lookup)
{
    struct history_cursor cursor = cursor_of(lookup);
    struct history_entry entry;
    while (!list_empty(&lookup->findings.following) && history_next_entry(&cursor, &entry))
        findings_follow(&lookup->findings, cursor.header.application, &entry);
    follow_later(lookup);
}

static void follow_later(struct history_lookup *lookup)
{
    while (!list_empty(&lookup->findings.following) && ++lookup->current < lookup->source_count) {
        if (findings_concern(&lookup->findings, lookup->sources[lookup->current].range)) {
            read_source(lookup, 0, follow_file);
            return;
        }
    }
    findings_stop_following(&lookup->findings);
    search_earlier(lookup);
}

/* Also learns the file's range, in case it has no summary. */
static uint64_t count_wanted(struct history_lookup *lookup)
{
    struct history_range range = HISTORY_RANGE_EMPTY;
    struct history_cursor cursor = cursor_of(lookup);
    uint64_t count = 0;
    for (struct history_entry entry; history_next_entry(&cursor, &entry);) {
        history_range_add(&range, entry.request);
        if (entry.kind == HISTORY_ISSUE && entry.step.parent)
            history_range_add(&range, entry.step.parent);
        count += is_wanted(&lookup->query, &entry);
    }
    lookup->sources[lookup->current].range = range;
    return count;
}

static void search_file(struct history_lookup *lookup)
{
    struct findings *all = &lookup->findings;
    struct list *newer = all->found.previous;
    const uint64_t room = lookup->query.limit - all->count;
    uint64_t left = count_wanted(lookup);
    struct history_cursor cursor = cursor_of(lookup);
    struct history_entry entry;
    while ((left || !list_empty(&all->following)) && history_next_entry(&cursor, &entry)) {
        findings_follow(all, cursor.header.application, &entry);
        if (is_wanted(&lookup->query, &entry) && left-- <= room)
            findings_add(all, newer, cursor.header.application, &entry);
    }
    follow_later(lookup);
}

static void consult_summary(struct history_lookup *lookup)
{
    const struct flow_query *query = &lookup->query;
    struct history_range *range = &lookup->sources[lookup->current].range;
    bool admits = true;
    if (history_take_summary(buffer_bytes(&lookup->bytes), history_probe_of(&query->target), range,
                             &admits) &&
        query->request)
        admits = query->request >= range->lowest && query->request <= range->highest;
    if (admits)
        read_source(lookup, 0, search_file);
    else
        search_earlier(lookup);
}

static void search_earlier(struct history_lookup *lookup)
{
    if (lookup->findings.count == lookup->query.limit) {
        fetch_and_answer(lookup);
    } else if (lookup->searched == 0) {
        open_next_book(lookup);
    } else {
        lookup->current = --lookup->searched;
        const uint64_t bytes = lookup->sources[lookup->current].bytes;
        read_source(lookup, bytes - min_u64(bytes, HISTORY_SUMMARY_BYTES), consult_summary);
    }
}

static void on_written(struct history_barrier *barrier)
{
    struct history_lookup *lookup = CONTAINER_OF(barrier, struct history_lookup, barrier);
    if (lookup->refusal.code)
        refuse(lookup);
    else
        search_earlier(lookup);
}

/* A request's number is looked for in every application, unless the query names one. */
static struct book *next_book(const struct history_lookup *lookup)
{
    const struct bytes application = lookup->query.application;
    if (lookup->findings.count || (application.size && lookup->application.size))
        return NULL;
    return application.size ? books_find(lookup->history, application)
                            : books_after(lookup->history, buffer_bytes(&lookup->application));
}

static void open_next_book(struct history_lookup *lookup)
{
    struct book *book = next_book(lookup);
    if (!book) {
        fetch_and_answer(lookup);
        return;
    }
    book_flush(lookup->history, book);
    lookup->application.size = 0;
    put_bytes(&lookup->application, tree_key(&book->name));
    lookup->sources = must_realloc(lookup->sources, book->file_count + 1, sizeof *lookup->sources);
    lookup->source_count = lookup->searched = book->file_count;
    for (size_t i = 0; i < book->file_count; i++)
        lookup->sources[i] =
            (struct source){book->files[i].number, book->files[i].bytes, HISTORY_RANGE_EMPTY};
    lookup->since = book->file_count ? book->files[0].wall : 0;
    history_await(&lookup->history->writer, &lookup->barrier);
}

/* ---- Asking ---- */

static void check_query(const struct history *history, const struct flow_query *query,
                        struct error *refusal)
{
    if (!history->options.age || !history->options.bytes)
        fail(refusal, -EOPNOTSUPP, "this node keeps no history; see `keel serve --history`");
    else if (!query->request && (!query->application.size || !query->target.type.size))
        fail(refusal, -EINVAL, "history needs a request, or an application and a type");
    else if (query->limit > FLOW_HISTORY_ROWS_MAX)
        fail(refusal, -EINVAL, "history shows at most %d invocations", FLOW_HISTORY_ROWS_MAX);
    else if (history->lookup_count >= LOOKUPS_MAX)
        fail(refusal, -EBUSY, "this node is searching its history for %d others; try again",
             LOOKUPS_MAX);
}

struct history_lookup *history_look_up(struct history *history, const struct flow_query *query,
                                       history_answer *done, void *context)
{
    struct history_lookup *lookup = NEW(struct history_lookup);
    *lookup = (struct history_lookup){.history = history,
                                      .done = done,
                                      .context = context,
                                      .barrier.reached = on_written,
                                      .file = -1};
    findings_init(&lookup->findings);
    flow_put_query(&lookup->question, query);
    if (flow_take_query(buffer_bytes(&lookup->question), &lookup->query))
        check_query(history, &lookup->query, &lookup->refusal);
    else
        fail(&lookup->refusal, -EINVAL, "the query is malformed");
    if (!lookup->query.limit)
        lookup->query.limit = FLOW_HISTORY_ROWS_USUAL;
    history->lookup_count++;
    history_await(&history->writer, &lookup->barrier);
    return lookup;
}

static void answer_client(void *context, int status, struct bytes answer)
{
    service_answer(context, status, answer);
}

static void forget_client(struct service_query *query)
{
    history_lookup_cancel(query->context);
}

void history_serve(struct history *history, struct service_query *query)
{
    struct flow_query question;
    if (!flow_take_query(query->question, &question)) {
        service_answer(query, -EINVAL, bytes_of_text("the query is malformed"));
    } else if (query->member &&
               !flow_member_may_read(history->flow, query->member, question.application)) {
        service_answer(query, -EACCES, bytes_of_text(flow_outcome_text(FLOW_DENIED)));
    } else {
        query->cancel = forget_client;
        query->context = history_look_up(history, &question, answer_client, query);
    }
}
