#include "runtime/node/answer.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/moves.h"

/* A damaged record that the other nodes have trimmed is about to be needless here too. */
#define DAMAGE_PAUSE (250 * MILLISECOND)

enum {
    RESTARTS_MAX = 8, /* A record is trimmed only once nothing names it, so these are few. */
    HOLES_AHEAD = 16,
    HELD_BYTES_ENOUGH = 8 << 20,
    PAGES_CACHED_LEAST = 4, /* With less room, what was read ahead would be gone before its turn. */
};

/* A query whose answer waits for records. It shows the state as it was when it was inspected. */
struct slow_query {
    struct answers *answers;
    struct record_cache *cache;
    struct service_query *query;
    struct buffer question;
    struct flow_query decoded;
    struct flow_answer answer; /* Its holes are in the order of the log. */
    uint64_t applied, resets;  /* When it was. */
    size_t filled, ahead;      /* Of its holes. */
    struct record_read read;
    struct timer pause;
    unsigned restarts;
    size_t held_bytes;
    struct list link; /* While it waits for its turn. */
    bool had_turn;
};

static int inspect(const struct record_cache *cache, uint64_t member, struct bytes question,
                   struct flow_answer *answer, struct error *error)
{
    struct flow *flow = cache->runtime->flow;
    struct flow_query query;
    if (!flow_take_query(question, &query))
        return fail(error, -EINVAL, "the query is malformed");
    if (member && !flow_member_may_read(flow, member, query.application))
        return fail(error, -EACCES, "%s", flow_outcome_text(FLOW_DENIED));
    const bool has_ages = query.type == FLOW_QUERY_REQUESTS || query.type == FLOW_QUERY_STACK;
    const uint64_t wall = has_ages ? replica_time(service_replica(cache->service)).wall : 0;
    return flow_inspect(flow, &query, wall, answer, error);
}

/* ---- Turns. Without them, many askers of large values would each hold a page at once. ---- */

static bool has_room(const struct answers *answers)
{
    return answers->held_bytes < min_u64(HELD_BYTES_ENOUGH, answers->cache->bytes_max);
}

static void pass_turn(struct answers *answers)
{
    if (list_empty(&answers->waiting) || !has_room(answers))
        return;
    struct slow_query *first = CONTAINER_OF(answers->waiting.next, struct slow_query, link);
    timer_start(answers->loop, &first->pause, 0);
}

static void drop_page(struct slow_query *slow)
{
    slow->answers->held_bytes -= slow->held_bytes;
    slow->held_bytes = 0;
    flow_answer_free(&slow->answer);
}

/* False if it has to wait, and then start afresh. */
static bool hold_page(struct slow_query *slow)
{
    struct answers *answers = slow->answers;
    if (slow->held_bytes)
        return true;
    if (!slow->had_turn && (!has_room(answers) || !list_empty(&answers->waiting))) {
        drop_page(slow);
        list_append(&answers->waiting, &slow->link);
        return false;
    }
    slow->had_turn = true;
    slow->held_bytes = slow->answer.page.size;
    answers->held_bytes += slow->held_bytes;
    pass_turn(answers);
    return true;
}

static void release(struct slow_query *slow)
{
    record_read_cancel(&slow->read);
    timer_stop(slow->answers->loop, &slow->pause);
    list_remove(&slow->link);
    drop_page(slow);
    pass_turn(slow->answers);
    buffer_free(&slow->question);
    free(slow);
}

static void cancel(struct service_query *query)
{
    release(query->context);
}

static void finish(struct slow_query *slow, int status, struct bytes answer)
{
    service_answer(slow->query, status, answer);
    release(slow);
}

static bool is_for_state(const struct slow_query *slow)
{
    return slow->decoded.type == FLOW_QUERY_GET || slow->decoded.type == FLOW_QUERY_SCAN;
}

/* ---- Reading ahead ---- */

static bool may_read_ahead(const struct slow_query *slow)
{
    return slow->decoded.type == FLOW_QUERY_SCAN &&
           record_cache_capacity(slow->cache) >= PAGES_CACHED_LEAST * slow->answer.page.size;
}

static void read_ahead_in_page(struct slow_query *slow)
{
    const size_t end = min_u64(slow->answer.hole_count, slow->filled + HOLES_AHEAD);
    for (slow->ahead = max_u64(slow->ahead, slow->filled + 1); slow->ahead < end; slow->ahead++)
        record_cache_read_ahead(slow->cache, slow->answer.holes[slow->ahead].excerpt.position);
}

/* The disk works on it while the asker goes through this one. */
static void read_ahead_next_page(const struct slow_query *slow)
{
    struct flow_page page;
    CHECK(flow_take_page(buffer_bytes(&slow->answer.page), &page));
    struct flow_query query = slow->decoded;
    query.from = page.next;
    struct flow_answer next = {0};
    if (page.next.size && flow_inspect(slow->cache->runtime->flow, &query, 0, &next, NULL) == 0)
        for (size_t i = 0; i < next.hole_count; i++)
            record_cache_read_ahead(slow->cache, next.holes[i].excerpt.position);
    flow_answer_free(&next);
}

/* ---- Filling ---- */

/* Fills all the holes that the next hole's record is for. */
static void fill(struct slow_query *slow, struct bytes body)
{
    const struct flow_answer *answer = &slow->answer;
    const uint64_t position = answer->holes[slow->filled].excerpt.position;
    for (; slow->filled < answer->hole_count; slow->filled++) {
        const struct flow_hole *hole = &answer->holes[slow->filled];
        if (hole->excerpt.position != position)
            break;
        bytes_copy(answer->page.data + hole->offset,
                   bytes_slice(body, hole->excerpt.offset, hole->excerpt.size));
    }
}

static void fill_holes(struct slow_query *slow)
{
    while (slow->filled < slow->answer.hole_count) {
        slow->read.position = slow->answer.holes[slow->filled].excerpt.position;
        struct bytes body;
        if (!record_cache_peek(slow->cache, slow->read.position, &body)) {
            if (!hold_page(slow))
                return;
            record_cache_read(slow->cache, &slow->read);
            if (may_read_ahead(slow))
                read_ahead_in_page(slow);
            return;
        }
        fill(slow, body);
    }
    if (may_read_ahead(slow))
        read_ahead_next_page(slow);
    finish(slow, 0, buffer_bytes(&slow->answer.page));
}

static int by_position(const void *left, const void *right)
{
    const uint64_t a = ((const struct flow_hole *)left)->excerpt.position;
    const uint64_t b = ((const struct flow_hole *)right)->excerpt.position;
    return (a > b) - (a < b);
}

static void begin(struct slow_query *slow)
{
    if (slow->answer.hole_count > 1)
        qsort(slow->answer.holes, slow->answer.hole_count, sizeof *slow->answer.holes, by_position);
    slow->filled = slow->ahead = 0;
    slow->applied = service_applied(slow->cache->service);
    slow->resets = flow_resets(slow->cache->runtime->flow);
    fill_holes(slow);
}

static void give_up(struct slow_query *slow, int status)
{
    struct error error;
    const uintmax_t position = slow->read.position;
    if (status == -ENODATA)
        fail(&error, status, "a salvage gave up record %ju, which held %s", position,
             is_for_state(slow) ? "a value that was asked for; remove its key or set it again"
                                : "part of the answer; drop or cancel what refers to it");
    else
        fail(&error, -EIO, "this node cannot read record %ju; try again, or another node",
             position);
    finish(slow, error.code, bytes_of_text(error.message));
}

static void restart(struct timer *timer)
{
    struct slow_query *slow = CONTAINER_OF(timer, struct slow_query, pause);
    struct error error;
    list_remove(&slow->link);
    slow->had_turn = true;
    drop_page(slow);
    if (service_applied(slow->cache->service) < slow->applied)
        give_up(slow, -EIO); /* The node has set damaged files aside, and its state is older. */
    else if (inspect(slow->cache, 0, buffer_bytes(&slow->question), &slow->answer, &error) < 0)
        finish(slow, error.code, bytes_of_text(error.message));
    else
        begin(slow);
}

static void on_read(struct record_read *read, int status, struct bytes body)
{
    struct slow_query *slow = CONTAINER_OF(read, struct slow_query, read);
    if (slow->resets != flow_resets(slow->cache->runtime->flow))
        status = -ENOENT;
    const bool may_pass = status == -ENOENT || (status == -EIO && is_for_state(slow));
    if (!status) {
        fill(slow, body);
        fill_holes(slow);
    } else if (may_pass && slow->restarts++ < RESTARTS_MAX) {
        struct loop *loop = slow->answers->loop;
        timer_start(loop, &slow->pause, loop_now(loop) + (status == -EIO ? DAMAGE_PAUSE : 0));
    } else {
        give_up(slow, status);
    }
}

void answers_open(struct answers *answers, struct loop *loop, struct record_cache *cache)
{
    *answers = (struct answers){.loop = loop, .cache = cache};
    list_init(&answers->waiting);
}

void answers_serve(struct answers *answers, struct service_query *query)
{
    struct record_cache *cache = answers->cache;
    struct error error;
    struct flow_answer answer = {0};
    const int status = inspect(cache, query->member, query->question, &answer, &error);
    if (status || !answer.hole_count) {
        service_answer(query, status,
                       status ? bytes_of_text(error.message) : buffer_bytes(&answer.page));
        flow_answer_free(&answer);
        return;
    }
    struct slow_query *slow = NEW(struct slow_query);
    *slow = (struct slow_query){answers, cache, query, .answer = answer, .pause.fire = restart};
    put_bytes(&slow->question, query->question);
    CHECK(flow_take_query(buffer_bytes(&slow->question), &slow->decoded));
    slow->read.has_values = slow->read.keep = is_for_state(slow);
    slow->read.done = on_read;
    query->cancel = cancel;
    query->context = slow;
    service_expect_answer(query, answer.page.size);
    begin(slow);
}
