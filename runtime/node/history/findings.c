#include "runtime/node/history/findings.h"

#include <inttypes.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/utf8.h"
#include "runtime/protocol/query.h"

#define INVOCATION_OF(pointer, field) CONTAINER_OF(pointer, struct invocation, field)

/* ---- JSON. Each of these writes a comma and a field. ---- */

static void put_string(struct buffer *out, const char *name, struct bytes text)
{
    struct buffer valid = {0};
    put_valid_utf8(&valid, text);
    buffer_printf(out, ", \"%s\": \"", name);
    for (size_t i = 0; i < valid.size; i++) {
        if (valid.data[i] < ' ' || valid.data[i] == '"' || valid.data[i] == '\\')
            buffer_printf(out, "\\u%04x", valid.data[i]);
        else
            put_u8(out, valid.data[i]);
    }
    put_text(out, "\"");
    buffer_free(&valid);
}

static void put_number(struct buffer *out, const char *name, uint64_t number)
{
    buffer_printf(out, ", \"%s\": %" PRIu64, name, number);
}

static void put_null(struct buffer *out, const char *name)
{
    buffer_printf(out, ", \"%s\": null", name);
}

static void put_time(struct buffer *out, const char *name, uint64_t wall)
{
    const time_t seconds = (time_t)(wall / SECOND);
    struct tm parts;
    char date[32];
    CHECK(strftime(date, sizeof date, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &parts)));
    if (wall)
        buffer_printf(out, ", \"%s\": \"%s.%06" PRIu64 "Z\"", name, date,
                      wall % SECOND / MICROSECOND);
    else
        put_null(out, name);
}

static void put_callee(struct buffer *out, const struct flow_callee *callee)
{
    const bool actor = callee->target.kind == FLOW_ACTOR;
    put_string(out, actor ? "type" : "service", callee->target.type);
    if (actor)
        put_string(out, "id", callee->target.id);
    put_string(out, "method", callee->method);
}

static void put_head(struct buffer *out, struct bytes application,
                     const struct history_entry *entry)
{
    const struct flow_step *step = &entry->step;
    put_string(out, "application", application);
    put_callee(out, &step->callee);
    put_string(out, "origin", bytes_of_text(flow_origin_name(step->origin)));
    buffer_printf(out, ", \"tail_step\": %s", step->tail ? "true" : "false");
    if (!step->member) {
        put_null(out, "caller");
        return;
    }
    buffer_printf(out, ", \"caller\": {\"member\": %" PRIu64, step->member);
    put_string(out, "name", step->member_name);
    if (step->parent || step->tail) {
        put_number(out, "request", step->tail ? entry->request : step->parent);
        put_callee(out, &step->caller);
    }
    put_text(out, "}");
}

static void put_body(struct buffer *out, const char *name, const struct kept_body *body)
{
    if (body->excerpt.size && !body->bytes.size)
        put_null(out, name);
    else
        put_string(out, name, buffer_bytes(&body->bytes));
}

/* The method's own words, or else what the outcome means. */
static void put_error(struct buffer *out, enum flow_outcome outcome, const struct kept_body *error)
{
    if (error->excerpt.size || outcome == FLOW_OK)
        put_body(out, "error", error);
    else
        put_string(out, "error", bytes_of_text(flow_outcome_text(outcome)));
}

static void put_end(struct buffer *out, const struct invocation *it)
{
    if (!it->ended) {
        put_null(out, "duration_us");
        put_null(out, "outcome");
        return;
    }
    put_number(out, "duration_us", (it->ended - min_u64(it->ended, it->issued)) / MICROSECOND);
    if (it->tail_call.size) {
        put_text(out, ", \"outcome\": \"tail-call\", \"tail_call\": {");
        put_bytes(out, bytes_after(buffer_bytes(&it->tail_call), strlen(", ")));
        put_text(out, "}");
        return;
    }
    put_string(out, "outcome", bytes_of_text(flow_outcome_name(it->outcome)));
    if (it->outcome == FLOW_OK)
        put_body(out, "result", &it->result);
    else
        put_error(out, it->outcome, &it->result);
    put_number(out, "result_bytes", it->result.excerpt.size);
}

static const char *cause_name(const struct setback *setback)
{
    if (setback->cause == FLOW_SETBACK_FAILED)
        return flow_outcome_name(setback->outcome);
    return setback->cause == FLOW_SETBACK_DECLINED ? "declined" : "interrupted";
}

static void put_setbacks(struct buffer *out, const struct invocation *it)
{
    put_text(out, ", \"setbacks\": [");
    for (size_t i = 0; i < it->setback_count; i++) {
        const struct setback *setback = &it->setbacks[i];
        buffer_printf(out, "%s{\"attempt\": %" PRIu64, i ? ", " : "", setback->attempt);
        put_number(out, "host", setback->host);
        put_time(out, "ended", setback->wall);
        put_string(out, "cause", bytes_of_text(cause_name(setback)));
        put_error(out, setback->outcome, &setback->error);
        put_text(out, "}");
    }
    put_text(out, "]");
}

/* Leaves the object open. */
static void put_invocation(struct buffer *out, const struct invocation *it, bool first)
{
    buffer_printf(out, "%s{\"request\": %" PRIu64, first ? "" : ", ", it->request);
    put_bytes(out, buffer_bytes(&it->head));
    put_body(out, "arguments", &it->arguments);
    put_number(out, "arguments_bytes", it->arguments.excerpt.size);
    put_time(out, "issued", it->issued);
    put_time(out, "started", it->started);
    put_time(out, "ended", it->ended);
    put_end(out, it);
    put_number(out, "attempts", it->attempts);
    put_setbacks(out, it);
    if (it->host)
        put_number(out, "host", it->host);
    else
        put_null(out, "host");
    put_number(out, "call_count", it->call_count);
}

void findings_put_json(struct buffer *out, const struct findings *all, uint64_t since)
{
    put_text(out, "{\"invocations\": [");
    bool cut = false;
    LIST_EACH(link, &all->found) {
        const struct invocation *it = INVOCATION_OF(link, sibling);
        if ((cut = out->size >= HISTORY_ANSWER_BYTES))
            break;
        put_invocation(out, it, link == all->found.next);
        put_text(out, ", \"calls\": [");
        LIST_EACH(call, &it->calls) {
            put_invocation(out, INVOCATION_OF(call, sibling), call == it->calls.next);
            put_text(out, "}");
        }
        put_text(out, "]}");
    }
    buffer_printf(out, "], \"cut_short\": %s", cut ? "true" : "false");
    put_time(out, "since", since);
    put_text(out, "}");
}

/* ---- Following ---- */

static void keep_body(struct kept_body *kept, const struct flow_body *body)
{
    kept->excerpt = body->excerpt;
    put_bytes(&kept->bytes, body->bytes);
}

static struct invocation *begin(struct findings *all, struct bytes application,
                                const struct history_entry *entry)
{
    struct invocation *it = NEW(struct invocation);
    it->request = entry->request;
    it->issued = entry->wall;
    put_head(&it->head, application, entry);
    keep_body(&it->arguments, &entry->step.arguments);
    all->text_bytes += it->head.size + it->arguments.bytes.size;
    list_init(&it->calls);
    table_insert(&all->by_request, &it->entry, hash_counter(it->request));
    list_append(&all->following, &it->following);
    return it;
}

void findings_add(struct findings *all, struct list *newer, struct bytes application,
                  const struct history_entry *entry)
{
    list_prepend(newer, &begin(all, application, entry)->sibling);
    all->count++;
}

static void stop_following(struct findings *all, struct invocation *it)
{
    table_remove(&all->by_request, &it->entry);
    list_remove(&it->following);
}

static void add_setback(struct invocation *it, const struct history_entry *entry)
{
    if (it->setback_count == HISTORY_SETBACKS_MAX) {
        buffer_free(&it->setbacks[0].error.bytes);
        memmove(it->setbacks, it->setbacks + 1, --it->setback_count * sizeof *it->setbacks);
    }
    it->setbacks = must_realloc(it->setbacks, it->setback_count + 1, sizeof *it->setbacks);
    struct setback *setback = &it->setbacks[it->setback_count++];
    *setback = (struct setback){it->attempts, it->host, entry->wall, entry->setback,
                                .outcome = entry->outcome};
    keep_body(&setback->error, &entry->body);
    if (entry->setback == FLOW_SETBACK_DECLINED && it->attempts > 0 && --it->attempts == 0)
        it->started = 0;
}

static void advance(struct findings *all, struct invocation *it, const struct history_entry *entry)
{
    if (entry->kind == HISTORY_START) {
        it->started = it->started ? it->started : entry->wall;
        it->host = entry->host;
        it->attempts++;
        return;
    }
    if (entry->kind == HISTORY_SETBACK) {
        add_setback(it, entry);
        return;
    }
    if (entry->kind == HISTORY_END) {
        it->outcome = entry->outcome;
        keep_body(&it->result, &entry->body);
    } else {
        put_callee(&it->tail_call, &entry->step.callee);
    }
    it->ended = entry->wall;
    stop_following(all, it);
}

static void add_call(struct findings *all, struct invocation *parent, struct bytes application,
                     const struct history_entry *entry)
{
    if (parent->call_count++ >= HISTORY_CALLS_MAX || parent->parent ||
        all->call_count >= HISTORY_ANSWER_CALLS_MAX || all->text_bytes >= HISTORY_ANSWER_BYTES)
        return;
    struct invocation *call = begin(all, application, entry);
    call->parent = parent;
    list_append(&parent->calls, &call->sibling);
    all->call_count++;
}

static struct invocation *invocation_of(struct table_entry *entry)
{
    return entry ? INVOCATION_OF(entry, entry) : NULL;
}

/* An actor that calls itself has the request twice: by itself, and as a nested call. */
static size_t find(const struct findings *all, uint64_t request, struct invocation *found[2])
{
    found[0] = invocation_of(table_find(&all->by_request, hash_counter(request)));
    found[1] = found[0] ? invocation_of(table_find_next(&found[0]->entry)) : NULL;
    return (found[0] != NULL) + (found[1] != NULL);
}

void findings_follow(struct findings *all, struct bytes application,
                     const struct history_entry *entry)
{
    struct invocation *found[2];
    if (list_empty(&all->following))
        return;
    if (entry->kind != HISTORY_ISSUE || entry->step.tail) {
        for (size_t i = 0, count = find(all, entry->request, found); i < count; i++)
            advance(all, found[i], entry);
    } else if (entry->step.parent) {
        for (size_t i = 0, count = find(all, entry->step.parent, found); i < count; i++)
            add_call(all, found[i], application, entry);
    }
}

bool findings_concern(const struct findings *all, struct history_range range)
{
    LIST_EACH(link, &all->following) {
        const uint64_t request = INVOCATION_OF(link, following)->request;
        if (request >= range.lowest && request <= range.highest)
            return true;
    }
    return false;
}

void findings_stop_following(struct findings *all)
{
    LIST_EACH(link, &all->following)
        stop_following(all, INVOCATION_OF(link, following));
}

/* Only events and firings have such arguments, and those are nobody's nested calls. */
struct kept_body *findings_find_unfetched(const struct findings *all)
{
    LIST_EACH(link, &all->found)
        if (INVOCATION_OF(link, sibling)->arguments.excerpt.position)
            return &INVOCATION_OF(link, sibling)->arguments;
    return NULL;
}

/* ---- Life cycle ---- */

void findings_init(struct findings *all)
{
    *all = (struct findings){0};
    list_init(&all->found);
    list_init(&all->following);
}

static void free_invocation(struct invocation *it)
{
    for (size_t i = 0; i < it->setback_count; i++)
        buffer_free(&it->setbacks[i].error.bytes);
    free(it->setbacks);
    buffer_free(&it->head);
    buffer_free(&it->arguments.bytes);
    buffer_free(&it->result.bytes);
    buffer_free(&it->tail_call);
    free(it);
}

void findings_free(struct findings *all)
{
    LIST_EACH(link, &all->found) {
        LIST_EACH(call, &INVOCATION_OF(link, sibling)->calls)
            free_invocation(INVOCATION_OF(call, sibling));
        free_invocation(INVOCATION_OF(link, sibling));
    }
    table_free(&all->by_request);
}
