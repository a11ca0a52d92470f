#include "runtime/node/answer.h"

#include <errno.h>
#include <stdlib.h>

/* A query whose answer waits for records from storage. */
struct slow_query {
    struct service *service;
    struct flow *flow;
    struct service_query *query;
    struct buffer question;
    struct flow_answer answer;
    size_t filled; /* Of its holes. */
    struct service_scan scan;
    bool found, lost;
    unsigned restarts;
};

/* A record is trimmed only once nothing names it, so asking again soon stops finding such. */
enum { RESTARTS_MAX = 8 };

static int inspect(struct service *service, struct flow *flow, uint64_t member,
                   struct bytes question, struct flow_answer *answer, struct error *error)
{
    struct flow_query query;
    if (!flow_take_query(question, &query))
        return fail(error, -EINVAL, "the query is malformed");
    if (member && !flow_member_may_read(flow, member, query.application))
        return fail(error, -EACCES, "%s", flow_outcome_text(FLOW_DENIED));
    const bool has_ages = query.type == FLOW_QUERY_REQUESTS || query.type == FLOW_QUERY_STACK;
    const uint64_t wall = has_ages ? replica_time(service_replica(service)).wall : 0;
    return flow_inspect(flow, &query, wall, answer, error);
}

static void release(struct slow_query *slow)
{
    buffer_free(&slow->question);
    flow_answer_free(&slow->answer);
    free(slow);
}

static void cancel(struct service_query *query)
{
    struct slow_query *slow = query->context;
    service_scan_cancel(&slow->scan);
    release(slow);
}

static void finish(struct slow_query *slow, int status, struct bytes answer)
{
    service_answer(slow->query, status, answer);
    release(slow);
}

static void fill(struct slow_query *slow, struct bytes bytes)
{
    bytes_copy(slow->answer.page.data + slow->answer.holes[slow->filled++].offset, bytes);
}

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct slow_query *slow = CONTAINER_OF(scan, struct slow_query, scan);
    const struct excerpt excerpt = slow->answer.holes[slow->filled].excerpt;
    fill(slow, bytes_slice(record->body, excerpt.offset, excerpt.size));
    slow->found = true;
    return false;
}

static void on_lost(struct service_scan *scan, uint64_t first, uint64_t last)
{
    CONTAINER_OF(scan, struct slow_query, scan)->lost = true;
}

static void on_scanned(struct service_scan *scan, int status);

static void fill_holes(struct slow_query *slow)
{
    while (slow->filled < slow->answer.hole_count) {
        const struct excerpt excerpt = slow->answer.holes[slow->filled].excerpt;
        struct bytes bytes;
        if (service_peek(slow->service, excerpt, &bytes)) {
            fill(slow, bytes);
            continue;
        }
        slow->found = false;
        slow->scan = (struct service_scan){
            .first = excerpt.position,
            .last = excerpt.position,
            .record = on_record,
            .lost = on_lost,
            .done = on_scanned,
        };
        service_scan(slow->service, &slow->scan);
        return;
    }
    finish(slow, 0, buffer_bytes(&slow->answer.page));
}

static void on_scanned(struct service_scan *scan, int status)
{
    struct slow_query *slow = CONTAINER_OF(scan, struct slow_query, scan);
    if (slow->found) {
        fill_holes(slow);
        return;
    }
    struct error error;
    if (slow->lost) {
        status = fail(&error, -ENODATA,
                      "a salvage gave up record %ju, which held part of the answer; drop or cancel "
                      "what refers to it",
                      (uintmax_t)scan->first);
    } else if (status == -ENOENT && slow->restarts++ < RESTARTS_MAX) {
        flow_answer_free(&slow->answer);
        slow->filled = 0;
        status = inspect(slow->service, slow->flow, 0, buffer_bytes(&slow->question), &slow->answer,
                         &error);
    } else {
        status = fail(&error, -EIO, "this node cannot read record %ju; try again, or another node",
                      (uintmax_t)scan->first);
    }
    if (status)
        finish(slow, status, bytes_of_text(error.message));
    else
        fill_holes(slow);
}

void node_answer(struct service *service, struct flow *flow, struct service_query *query)
{
    struct error error;
    struct flow_answer answer = {0};
    const int status = inspect(service, flow, query->member, query->question, &answer, &error);
    if (status || !answer.hole_count) {
        service_answer(query, status,
                       status ? bytes_of_text(error.message) : buffer_bytes(&answer.page));
        flow_answer_free(&answer);
        return;
    }
    struct slow_query *slow = NEW(struct slow_query);
    *slow = (struct slow_query){service, flow, query, .answer = answer};
    put_bytes(&slow->question, query->question);
    query->cancel = cancel;
    query->context = slow;
    fill_holes(slow);
}
