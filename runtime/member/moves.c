#include "runtime/member/moves.h"

#include <stdlib.h>

#include "runtime/member/copy.h"

/* Hosts that start together are all there by then, so an actor moves once. One that crashes as it
 * starts gets none. */
#define BALANCE_DELAY_DEFAULT (2 * SECOND)
#define BALANCE_INTERVAL (50 * MILLISECOND)

/* A move that takes longer, behind a long method, no longer holds up the others. */
#define MOVE_PATIENCE (500 * MILLISECOND)

/* For actors that are held by a request which runs nowhere. That may last for ever, and an idle
 * member gives up on leaving after twice as long. */
#define HELD_PATIENCE (5 * SECOND)

enum {
    /* One instance in MOVING_PART moves at once, so that a balance takes as long at any size. */
    MOVING_PART = 256,
    MOVING_MIN = 4,
    MOVING_MAX = 1024,
    VISITS_MAX = 16 * 1024, /* In one turn. */

    /* Deactivations may call each other's actors back to life for ever, so a drain stops after this
     * many, and twice the number of instances that it began with. */
    DRAIN_SPARE_DEACTIVATIONS = 1024,
};

/* ---- Balancing ---- */

struct shedding {
    struct member_request request;
    struct flow_target target;
    struct buffer names;
    uint64_t pass;
};

static void forget_settled_types(struct moves *moves)
{
    for (struct tree *node; (node = tree_dismantle(&moves->settled));)
        free(node);
}

static void shed_answered(struct member_request *request, const struct member_answer *answer)
{
    struct shedding *shedding = CONTAINER_OF(request, struct shedding, request);
    struct hosting *hosting = &request->member->hosting;
    struct moves *moves = &hosting->moves;
    if (answer->outcome != FLOW_OK && shedding->pass == moves->pass && !request->member->draining) {
        struct hosted_instance *hosted = instances_find(hosting, &shedding->target);
        if (hosted)
            list_remove(&hosted->move);
        if (answer->outcome == FLOW_NO_HOST)
            free(tree_insert(&moves->settled,
                             NEW_NAMED(struct tree, shedding->target.type, (struct bytes){0})));
    }
    buffer_free(&shedding->names);
    free(shedding);
}

static bool shed(struct member *member, struct hosted_instance *hosted)
{
    const struct flow_record record = {FLOW_SHED, FLOW_WANTS_ANSWER,
                                       .target = hosted->instance.target};
    if (session_admit(member->session, flow_record_bytes(&record), ADMIT_RESERVE) < 0)
        return false;
    struct shedding *shedding = NEW(struct shedding);
    *shedding = (struct shedding){
        .request.done = shed_answered, .target = record.target, .pass = member->hosting.moves.pass};
    struct bytes *const parts[] = {&shedding->target.type, &shedding->target.id};
    copy_parts(&shedding->names, parts, COUNT_OF(parts));
    requests_put(member, &record, &shedding->request);
    return true;
}

static size_t count_moving(struct moves *moves, uint64_t now)
{
    size_t count = 0;
    LIST_EACH(link, &moves->moving) {
        if (CONTAINER_OF(link, struct hosted_instance, move)->shed_at + MOVE_PATIENCE <= now)
            list_remove(link);
        else
            count++;
    }
    return count;
}

/* The table's order is random, so busy and idle actors move in proportion. */
static void begin_pass(struct hosting *hosting)
{
    struct moves *moves = &hosting->moves;
    moves->pass++;
    moves->pass_due = false;
    forget_settled_types(moves);
    for (struct table_entry *at = NULL; (at = table_next(&hosting->instances, at));) {
        struct hosted_instance *hosted = CONTAINER_OF(at, struct hosted_instance, entry);
        if (!list_linked(&hosted->move))
            list_append(&moves->candidates, &hosted->move);
    }
}

static void balance(struct member *member)
{
    struct moves *moves = &member->hosting.moves;
    const uint64_t now = loop_now(member->loop);
    if (moves->pass_due && moves->pass_at <= now)
        begin_pass(&member->hosting);
    const size_t most =
        min_u64(max_u64(member->hosting.instances.count / MOVING_PART, MOVING_MIN), MOVING_MAX);
    size_t moving = count_moving(moves, now);
    for (size_t visits = 0; visits < VISITS_MAX && moving < most && !list_empty(&moves->candidates);
         visits++) {
        struct hosted_instance *hosted =
            CONTAINER_OF(moves->candidates.next, struct hosted_instance, move);
        const bool settled = tree_find(moves->settled, hosted->instance.target.type);
        if (!settled && !shed(member, hosted))
            break;
        list_remove(&hosted->move);
        if (settled)
            continue;
        hosted->shed_at = now;
        list_append(&moves->moving, &hosted->move);
        moving++;
    }
    if (!list_empty(&moves->candidates))
        timer_start(member->loop, &moves->timer, now + BALANCE_INTERVAL);
    else if (moves->pass_due)
        timer_start(member->loop, &moves->timer, moves->pass_at);
}

void moves_balance(struct member *member)
{
    struct moves *moves = &member->hosting.moves;
    if (member->draining || member->phase >= MEMBER_LEAVING || moves->pass_due)
        return;
    const uint64_t delay = member->options.balance_delay;
    moves->pass_due = true;
    moves->pass_at = loop_now(member->loop) + (delay ? delay : BALANCE_DELAY_DEFAULT);
    if (!timer_running(&moves->timer))
        timer_start(member->loop, &moves->timer, moves->pass_at);
}

/* ---- Draining. The candidates are then the idle instances that are yet to be deactivated. ---- */

void moves_continue_drain(struct member *member)
{
    struct moves *moves = &member->hosting.moves;
    if (moves->vacating && serving(member) && !timer_running(&moves->timer))
        timer_start(member->loop, &moves->timer, 0);
}

void moves_note_idle(struct member *member, struct hosted_instance *hosted)
{
    struct moves *moves = &member->hosting.moves;
    list_remove(&hosted->move);
    if (moves->vacating && hosted->instance.active && !hosted->instance.has_no_deactivation)
        list_append(&moves->candidates, &hosted->move);
}

void moves_note_held(struct member *member, struct hosted_instance *hosted)
{
    struct moves *moves = &member->hosting.moves;
    moves->deactivations_left++;
    list_remove(&hosted->move);
    list_append(&moves->moving, &hosted->move);
}

static void begin_vacating(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    hosting->moves.vacating = true;
    for (struct table_entry *at = NULL; (at = table_next(&hosting->instances, at));)
        moves_note_idle(member, CONTAINER_OF(at, struct hosted_instance, entry));
    moves_continue_drain(member);
}

static void last_drain_answered(struct member_request *request, const struct member_answer *answer)
{
    if (answer->outcome == FLOW_BUSY) /* An invocation crossed it. */
        begin_vacating(request->member);
}

static void vacate(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    struct moves *moves = &hosting->moves;
    while (!list_empty(&moves->candidates) && moves->deactivations_left &&
           hosting->proposals + hosting->executions.count < MOVING_MAX + moves->running_at_drain) {
        struct hosted_instance *hosted =
            CONTAINER_OF(moves->candidates.next, struct hosted_instance, move);
        if (!hosted->executions && !hosted->proposal.sequence) {
            if (!instances_propose(member, hosted)) {
                timer_start(member->loop, &moves->timer, loop_now(member->loop) + RETRY_INTERVAL);
                return;
            }
            moves->deactivations_left--;
        }
        list_remove(&hosted->move);
    }
    if (hosting->proposals || hosting->executions.count)
        return;
    if (!moves->held_until)
        moves->held_until = loop_now(member->loop) + HELD_PATIENCE;
    if (!list_empty(&moves->moving) && loop_now(member->loop) < moves->held_until) {
        LIST_EACH(link, &moves->moving)
            moves_note_idle(member, CONTAINER_OF(link, struct hosted_instance, move));
        timer_start(member->loop, &moves->timer, loop_now(member->loop) + RETRY_INTERVAL);
        return;
    }
    moves->vacating = false;
    moves->drain = (struct member_request){.done = last_drain_answered};
    requests_put(member, &(struct flow_record){FLOW_DRAIN, .flags = FLOW_WANTS_ANSWER},
                 &moves->drain);
}

/* Every invocation that was sent before the drain has arrived. */
static void drain_answered(struct member_request *request, const struct member_answer *answer)
{
    struct member *member = request->member;
    struct hosting *hosting = &member->hosting;
    hosting->moves.running_at_drain = hosting->executions.count;
    hosting->moves.deactivations_left = 2 * hosting->instances.count + DRAIN_SPARE_DEACTIVATIONS;
    begin_vacating(member);
}

void moves_drain(struct member *member)
{
    struct moves *moves = &member->hosting.moves;
    if (migration_v1(member->options.session.version)) {
        requests_put(member, &(struct flow_record){.type = FLOW_DRAIN}, NULL);
        return;
    }
    moves_stop(member);
    moves->drain.done = drain_answered;
    requests_put(member,
                 &(struct flow_record){FLOW_DRAIN, .flags = FLOW_VACATING | FLOW_WANTS_ANSWER},
                 &moves->drain);
}

/* ---- Life ---- */

static void timer_fired(struct timer *timer)
{
    struct member *member = CONTAINER_OF(timer, struct member, hosting.moves.timer);
    if (member->draining)
        vacate(member);
    else
        balance(member);
}

void moves_init(struct member *member)
{
    struct moves *moves = &member->hosting.moves;
    list_init(&moves->candidates);
    list_init(&moves->moving);
    moves->timer.fire = timer_fired;
}

void moves_stop(struct member *member)
{
    timer_stop(member->loop, &member->hosting.moves.timer);
}

void moves_free(struct member *member)
{
    forget_settled_types(&member->hosting.moves);
}
