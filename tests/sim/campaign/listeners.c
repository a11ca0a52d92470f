/* The actors that get events and periodic firings, and whose state is written and deleted. */
#include "tests/sim/campaign/workload_internal.h"

#include <stdlib.h>

/* ---- State and deletion ---- */

uint32_t deletion_name(uint64_t member, uint64_t sequence)
{
    return (uint32_t)hash_bytes(bytes_of(&sequence, sizeof sequence), member);
}

static void deleted(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status < 0)
        trial_fail(trial, "a deletion failed: %.*s", BYTES_ARGS(reply->body));
    trial->tally->deletions++;
    about.value = deletion_name(reply->host->id, reply->sequence);
    observe_that(trial, about);
}

static void got_state(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status < 0)
        trial_fail(trial, "a read of state failed with error %d", -reply->status);
    about.value = value_of_page(trial, reply->page);
    observe_that(trial, about);
}

static void write_state(struct host *host, uint32_t actor)
{
    struct trial *trial = host->trial;
    struct buffer changes = {0};
    flow_put_change(&changes,
                    &(struct flow_change){FLOW_SET, bytes_of_text(STATE_KEY),
                                          message_of_number(trial, ++trial->workloads->values)});
    const struct flow_record record = {FLOW_UPDATE, .target = listener_of(actor),
                                       .message.body = buffer_bytes(&changes)};
    send_to_flow(host, &record, (struct observation){0}, NULL);
    buffer_free(&changes);
}

void use_state(struct host *host)
{
    const uint32_t actor = pick(host->trial, ORACLE_ACTORS), roll = pick(host->trial, 100);
    if (roll < 35) {
        write_state(host, actor);
    } else if (roll < 50) {
        const struct flow_record record = {FLOW_DELETE, FLOW_WANTS_ANSWER | FLOW_DETACHED,
                                           .target = listener_of(actor)};
        send_to_flow(host, &record,
                     (struct observation){.kind = SEEN_ACTOR_DELETED, .actor = actor}, deleted);
    } else {
        const struct flow_query query = {FLOW_QUERY_GET, .application = bytes_of_text(APPLICATION),
                                         listener_of(actor), bytes_of_text(STATE_KEY)};
        ask_flow(host, &query, (struct observation){.kind = SEEN_STATE, .actor = actor}, got_state);
    }
}

/* ---- Periodic reminders. Each belongs to the listener with its number. ---- */

void use_reminder(struct host *host)
{
    struct trial *trial = host->trial;
    const uint32_t reminder = pick(trial, ORACLE_REMINDERS);
    struct flow_record record = {
        .type = FLOW_UNREMIND, .target = listener_of(reminder), .key = reminder_name(reminder)};
    if (chance(trial, 75)) {
        record.type = FLOW_REMIND;
        record.flags = FLOW_RELATIVE;
        record.name = record.key;
        record.due = pick_scaled(trial->random, MILLISECOND, 500 * MILLISECOND);
        record.period = pick_scaled(trial->random, 5 * MILLISECOND, 500 * MILLISECOND);
        record.message.body = message_of_number(trial, ++trial->workloads->values);
    }
    send_to_flow(host, &record, (struct observation){0}, NULL);
}

/* ---- Methods ---- */

/* A method that takes a while, so that events and beats come meanwhile. */
struct pause {
    struct host *host;
    struct invocation *invocation;
    struct timer timer;
    struct list link;
};

static void pause_free(struct pause *pause)
{
    timer_stop(computer_loop(pause->host->computer), &pause->timer);
    list_remove(&pause->link);
    free(pause);
}

static void end_method(struct host *host, struct invocation *invocation)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    /* After the faults every firing cancels its reminder, so one that stays set is not firing. */
    if (delivery->origin == FLOW_FROM_REMINDER && (host->trial->calm || chance(host->trial, 10))) {
        const struct flow_record record = {
            .type = FLOW_UNREMIND, .target = delivery->target, .key = delivery->method};
        send_to_flow(host, &record, (struct observation){0}, NULL);
    }
    member_return(invocation, chance(host->trial, 5) ? FLOW_FAILED : FLOW_OK,
                  (struct flow_message){0});
}

static void pause_over(struct timer *timer)
{
    struct pause *pause = CONTAINER_OF(timer, struct pause, timer);
    end_method(pause->host, pause->invocation);
    pause_free(pause);
}

static void pause_method(struct host *host, struct invocation *invocation)
{
    struct trial *trial = host->trial;
    struct loop *loop = computer_loop(host->computer);
    struct pause *pause = NEW(struct pause);
    *pause = (struct pause){host, invocation, .timer.fire = pause_over};
    list_append(&trial->workloads->pauses[host->index], &pause->link);
    timer_start(loop, &pause->timer,
                loop_now(loop) + pick_scaled(trial->random, 100 * MICROSECOND, 200 * MILLISECOND));
}

struct observation listener_meaning(struct trial *trial, const struct flow_delivery *delivery)
{
    if (delivery->origin == FLOW_FROM_REMINDER)
        return (struct observation){.kind = SEEN_FIRING_HANDLED,
                                    .value = number_of_message(trial, delivery->message.body)};
    return (struct observation){.kind = SEEN_EVENT_HANDLED,
                                .group = number_in_name(delivery->method),
                                .actor = number_in_name(delivery->target.id),
                                .event = event_of_value(trial, delivery->message.body)};
}

void listener_invoke(struct host *host, struct invocation *invocation)
{
    struct trial *trial = host->trial;
    struct workloads *workloads = trial->workloads;
    invocation->user = host;
    if (invocation->step != INVOCATION_METHOD) {
        member_return(invocation, FLOW_OK, (struct flow_message){0});
        return;
    }
    workloads->handlings = must_grow(workloads->handlings, &workloads->handling_capacity,
                                     workloads->handling_count + 1, sizeof *workloads->handlings);
    workloads->handlings[workloads->handling_count++] = (struct handling){
        {host->id, invocation->delivery.ticket}, listener_meaning(trial, &invocation->delivery)};
    if (!trial->calm && chance(trial, 10))
        pause_method(host, invocation);
    else
        end_method(host, invocation);
}

void listeners_abandon(struct host *host)
{
    LIST_EACH(link, &host->trial->workloads->pauses[host->index])
        pause_free(CONTAINER_OF(link, struct pause, link));
}
