/* Random actor programs. A method takes a few steps, each chosen as it goes, so that a retry need
 * not do what the attempt before it did; then it returns or makes a tail call.
 *
 * No program deadlocks. Actors are ranked by number, and a nested call goes to the service, to an
 * actor in its own stack, or to one that outranks all of those. A call that its caller does not
 * wait for can lose its stack at any moment, so it is a leaf. */
#include "tests/sim/campaign/internal.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/member/member.h"
#include "tests/sim/campaign/budgets.h"

enum { ROOT_FUEL = 4, STEPS_MAX = 3, PARALLEL_MAX = 3 };

/* One attempt at a method, with the activation before it. */
struct run {
    struct host *host;
    struct list link;
    struct invocation *invocation;
    uint32_t id, actor;
    struct job job;
    unsigned steps_left;
    unsigned waits;
    bool has_called;
    struct timer thinking;
};

/* What an instance remembers of its actor's state. It is stale if the actor ever ran elsewhere
 * meanwhile, so every method shows it to the judge as a read. */
struct memory {
    bool known;
    uint32_t value;
};

enum errand_kind { ERRAND_CALL, ERRAND_TELL, ERRAND_WRITE, ERRAND_READ };

struct errand {
    struct member_request request;
    struct host *host;
    struct run *waiter; /* Or null. */
    enum errand_kind kind;
    uint32_t number; /* Of the call, value or read. */
};

static void proceed(struct run *run);

static void hear(struct host *host, struct fact fact)
{
    fact.member = host->id;
    fact.position = audit_last(host->trial->audit);
    trial_hear(host->trial, fact);
}

static struct memory *memory_of(const struct run *run)
{
    struct instance *instance = run->invocation->instance;
    if (!instance->user)
        instance->user = NEW(struct memory);
    return instance->user;
}

void program_dropped(void *context, struct instance *instance)
{
    free(instance->user);
}

/* ---- Requests ---- */

static void hear_failure(const struct errand *errand, const struct member_answer *answer)
{
    struct trial *trial = errand->host->trial;
    if (answer->status == -ESHUTDOWN || answer->status == -ESTALE)
        return;
    if (answer->outcome == FLOW_NO_SPACE || budgets_excuse(trial, answer)) {
        const bool wrote = errand->kind == ERRAND_WRITE;
        trial->tally->late_refusals += answer->outcome == FLOW_NO_SPACE;
        hear(errand->host, (struct fact){.kind = FACT_REFUSED,
                                         .call = wrote ? 0 : errand->number,
                                         .value = wrote ? errand->number : 0});
    } else if (errand->kind == ERRAND_CALL && answer->outcome >= FLOW_TIMED_OUT &&
               answer->outcome <= FLOW_PREEMPTED) {
        trial->tally->timeouts += answer->outcome <= FLOW_NO_HOST;
        hear(errand->host, (struct fact){.kind = FACT_WITHDRAWN, .call = errand->number});
    } else {
        trial_fail(trial, "a request failed: %.*s", BYTES_ARGS(answer->message.body));
    }
}

static void hear_success(const struct errand *errand, const struct member_answer *answer)
{
    struct host *host = errand->host;
    const uint32_t number = errand->number;
    if (errand->kind == ERRAND_CALL) {
        const uint32_t run = number_of_message(host->trial, answer->message.body);
        const enum fact_kind kind = run ? FACT_ANSWERED : FACT_WITHDRAWN; /* See outages.c. */
        hear(host, (struct fact){.kind = kind, .call = number, .run = run});
    } else if (errand->kind == ERRAND_TELL) {
        hear(host, (struct fact){.kind = FACT_TELL_DONE, .call = number});
    } else if (errand->kind == ERRAND_WRITE) {
        hear(host, (struct fact){.kind = FACT_WRITE_DONE, .value = number});
    } else {
        const uint32_t value = value_of_page(host->trial, answer->page);
        hear(host, (struct fact){.kind = FACT_READ, .read = number, .value = value});
        if (errand->waiter && !memory_of(errand->waiter)->known)
            *memory_of(errand->waiter) = (struct memory){true, value};
    }
}

static void errand_done(struct member_request *request, const struct member_answer *answer)
{
    struct errand *errand = CONTAINER_OF(request, struct errand, request);
    struct run *waiter = errand->waiter;
    errand->host->errands--;
    if (answer->status == 0 || answer->status == -EREMOTEIO)
        hear_success(errand, answer);
    else
        hear_failure(errand, answer);
    free(errand);
    if (waiter && --waiter->waits == 0)
        proceed(waiter);
}

static struct errand *errand_make(struct host *host, struct run *waiter, enum errand_kind kind,
                                  uint32_t number)
{
    struct errand *errand = NEW(struct errand);
    *errand = (struct errand){{.done = errand_done}, host, waiter, kind, number};
    return errand;
}

/* `status` is the member's word on the errand's request. */
static int errand_launch(struct errand *errand, int status)
{
    struct trial *trial = errand->host->trial;
    if (status == 0) {
        errand->host->errands++;
        if (errand->waiter)
            errand->waiter->waits++;
        return 0;
    }
    trial->tally->refusals += status == -ENOSPC;
    if (status != -EAGAIN && status != -ENOSPC && status != -ECANCELED && status != -ESHUTDOWN &&
        status != -ESTALE)
        trial_fail(trial, "a request was refused with error %d", -status);
    free(errand);
    return status;
}

/* A call or a tell, by the record's flags, unless it sets a reminder. */
static int send_job(struct host *host, struct run *from, struct flow_record record, struct job job)
{
    struct trial *trial = host->trial;
    const bool is_call = record.flags & FLOW_WANTS_ANSWER;
    const bool waits = is_call ? !job.leaf : chance(trial, 50);
    record.name = bytes_of_text("run");
    record.message.body = message_of_job(trial, &job);
    struct errand *errand =
        errand_make(host, waits ? from : NULL, is_call ? ERRAND_CALL : ERRAND_TELL, job.call);
    return errand_launch(errand, member_send(host->member, from ? from->invocation : NULL, &record,
                                             &errand->request, NULL));
}

static int send_call(struct host *host, struct run *from, uint32_t actor, struct job job)
{
    struct trial *trial = host->trial;
    struct flow_record record = {
        .type = FLOW_REQUEST, .flags = FLOW_WANTS_ANSWER, .target = target_of(actor)};
    if (chance(trial, 7))
        record.timeout = (1 + pick(trial, 30)) * MILLISECOND;
    if (chance(trial, 3))
        record.host_timeout = (1 + pick(trial, 30)) * MILLISECOND;
    job.call = ++trial->calls;
    return send_job(host, from, record, job);
}

static int send_tell(struct host *host, struct run *from, uint32_t actor, struct job job)
{
    struct trial *trial = host->trial;
    struct flow_record record = {.type = FLOW_REQUEST, .target = target_of(actor)};
    job.call = ++trial->calls;
    if (actor && chance(trial, 30)) {
        record.type = FLOW_REMIND;
        record.flags = FLOW_RELATIVE;
        record.key = bytes_of(&job.call, sizeof job.call);
        record.due = pick_scaled(trial->random, MILLISECOND, 2 * SECOND);
    }
    trial->tally->tells += record.type == FLOW_REQUEST;
    trial->tally->reminders += record.type == FLOW_REMIND;
    return send_job(host, from, record, job);
}

/* Often a repeat, by any member and perhaps long after the result was trimmed around. */
static int send_keyed_call(struct host *host, uint32_t actor, struct job job)
{
    struct trial *trial = host->trial;
    uint32_t *key = &trial->keys[pick(trial, COUNT_OF(trial->keys))];
    if (*key && chance(trial, 70))
        trial->tally->repeats++;
    else
        *key = ++trial->calls;
    job.call = *key;
    job.keyed = true;
    const struct flow_record record = {.type = FLOW_REQUEST,
                                       .flags = FLOW_WANTS_ANSWER,
                                       .target = target_of(actor),
                                       .key = bytes_of(key, sizeof *key)};
    return send_job(host, NULL, record, job);
}

static int read_state(struct host *host, struct run *from, uint32_t actor)
{
    const struct flow_query query = {
        .type = FLOW_QUERY_GET, .target = target_of(actor), .key = bytes_of_text(STATE_KEY)};
    struct errand *errand = errand_make(host, from, ERRAND_READ, ++host->trial->reads);
    hear(host, (struct fact){.kind = FACT_READING, .read = errand->number, .actor = actor});
    host->trial->tally->reads++;
    return errand_launch(errand, member_query(host->member, from ? from->invocation : NULL, &query,
                                              &errand->request, NULL));
}

static void write_state(struct run *run)
{
    struct host *host = run->host;
    struct trial *trial = host->trial;
    const uint32_t value = ++trial->values;
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){FLOW_SET, bytes_of_text(STATE_KEY),
                                                    message_of_number(trial, value)});
    const struct flow_record record = {.type = FLOW_UPDATE,
                                       .target = target_of(run->actor),
                                       .message.body = buffer_bytes(&changes)};
    struct errand *errand = errand_make(host, chance(trial, 50) ? run : NULL, ERRAND_WRITE, value);
    const int status = member_send(host->member, run->invocation, &record, &errand->request, NULL);
    buffer_free(&changes);
    if (errand_launch(errand, status) < 0)
        return;
    trial->tally->writes++;
    *memory_of(run) = (struct memory){true, value};
    hear(host, (struct fact){.kind = FACT_WRITING, .actor = run->actor, .value = value});
}

static uint32_t bit_of(uint32_t actor)
{
    return actor ? 1u << actor : 0;
}

/* A target that a stack with these locks can wait for. */
static uint32_t pick_target(struct trial *trial, uint32_t held)
{
    for (;;) {
        const uint32_t actor = pick(trial, trial->plan.actors + 1);
        if (!actor || (held & bit_of(actor)) || bit_of(actor) > held)
            return actor;
    }
}

bool program_request(struct host *host)
{
    struct trial *trial = host->trial;
    const uint32_t actor = pick_target(trial, 0);
    const uint32_t roll = pick(trial, 10);
    const struct job job = {.fuel = 1 + pick(trial, ROOT_FUEL)};
    int status;
    if (roll == 0 && actor)
        status = read_state(host, NULL, actor);
    else if (roll < 3)
        status = send_tell(host, NULL, actor, job);
    else if (roll < 5)
        status = send_keyed_call(host, actor, job);
    else
        status = send_call(host, NULL, actor, job);
    return status != -EAGAIN;
}

/* ---- Methods ---- */

static void call_nested(struct run *run, bool leaf)
{
    struct trial *trial = run->host->trial;
    const struct job job = {.held = run->job.held | bit_of(run->actor),
                            .fuel = pick(trial, run->job.fuel),
                            .leaf = leaf};
    const uint32_t actor = pick_target(trial, job.held);
    run->has_called = true;
    trial->tally->nested_calls++;
    trial->tally->outliving_calls += leaf;
    trial->tally->reentries += (job.held & bit_of(actor)) != 0;
    send_call(run->host, run, actor, job);
}

static void thought_over(struct timer *timer)
{
    struct run *run = CONTAINER_OF(timer, struct run, thinking);
    run->waits--;
    proceed(run);
}

static void think(struct run *run)
{
    struct trial *trial = run->host->trial;
    struct loop *loop = computer_loop(run->host->computer);
    const uint64_t longest = chance(trial, 95) ? 20 * MILLISECOND : 2 * SECOND;
    run->waits++;
    timer_start(loop, &run->thinking,
                loop_now(loop) + pick_scaled(trial->random, 100 * MICROSECOND, longest));
}

static void take_step(struct run *run)
{
    struct trial *trial = run->host->trial;
    const uint32_t roll = pick(trial, 100);
    const bool may_nest = run->job.fuel && !run->job.leaf;
    if (roll < 30 && may_nest) {
        call_nested(run, false);
    } else if (roll < 42 && may_nest) {
        for (unsigned calls = 2 + pick(trial, PARALLEL_MAX - 1); calls > 0; calls--)
            call_nested(run, false);
    } else if (roll < 50 && may_nest) {
        call_nested(run, true);
    } else if (roll >= 50 && roll < 57 && run->job.fuel) {
        const struct job job = {.fuel = pick(trial, run->job.fuel)};
        send_tell(run->host, run, pick_target(trial, 0), job);
    } else if (roll >= 60 && roll < 80 && run->actor) {
        write_state(run);
    } else if (roll >= 80 && roll < 90 && run->actor) {
        read_state(run->host, run, run->actor);
    } else if (roll % 2) {
        think(run);
    }
}

static void run_free(struct run *run)
{
    timer_stop(computer_loop(run->host->computer), &run->thinking);
    list_remove(&run->link);
    free(run);
}

static void end_with_result(struct run *run, enum flow_outcome outcome)
{
    const struct flow_message result = {.body = message_of_number(run->host->trial, run->id)};
    member_return(run->invocation, outcome, result);
    run_free(run);
}

static void end_with_tail_call(struct run *run)
{
    struct trial *trial = run->host->trial;
    const uint32_t actor = chance(trial, 50) ? run->actor : pick_target(trial, run->job.held);
    const bool releases = actor && actor == run->actor && chance(trial, 25);
    const struct flow_target target = target_of(actor);
    run->job.step++;
    run->job.fuel--;
    trial->tally->tail_calls++;
    member_tail_call(run->invocation, &target, bytes_of_text("run"),
                     (struct flow_message){.body = message_of_job(trial, &run->job)},
                     releases ? FLOW_RELEASE_LOCK : 0);
    run_free(run);
}

static void interrupt(struct run *run)
{
    run->host->trial->tally->interruptions++;
    member_decline(run->invocation, MEMBER_INTERRUPTED, (struct flow_message){0});
    run_free(run);
}

/* The method may never come: the member ends an invocation that is preempted meanwhile. */
static void end_activation(struct run *run)
{
    if (chance(run->host->trial, 3)) {
        end_with_result(run, FLOW_FAILED);
        return;
    }
    list_remove(&run->link);
    list_append(&run->host->activated, &run->link);
    member_return(run->invocation, FLOW_OK, (struct flow_message){0});
}

/* Goes on until the run has to wait, or ends. */
static void proceed(struct run *run)
{
    struct trial *trial = run->host->trial;
    if (run->host->ended)
        return;
    if (run->invocation->step == INVOCATION_ACTIVATE) {
        end_activation(run);
        return;
    }
    for (; run->steps_left && !run->waits; run->steps_left--)
        take_step(run);
    if (run->waits)
        return;
    if (!run->has_called && !trial->calm && judge_upgraded(trial->judge) && chance(trial, 1))
        interrupt(run);
    else if (run->job.fuel && chance(trial, 35))
        end_with_tail_call(run);
    else
        end_with_result(run, chance(trial, 5) ? FLOW_FAILED : FLOW_OK);
}

static struct run *run_start(struct host *host, struct invocation *invocation)
{
    struct trial *trial = host->trial;
    const struct flow_delivery *delivery = &invocation->delivery;
    trial->dispatches = must_grow(trial->dispatches, &trial->run_capacity, trial->run_count + 1,
                                  sizeof *trial->dispatches);
    trial->dispatches[trial->run_count++] = (struct dispatch){host->id, delivery->ticket};

    struct run *run = NEW(struct run);
    *run = (struct run){.host = host,
                        .invocation = invocation,
                        .id = (uint32_t)trial->run_count,
                        .actor = actor_of(&delivery->target),
                        .job = job_of_message(trial, delivery->message.body),
                        .thinking.fire = thought_over};
    run->steps_left = pick(trial, STEPS_MAX + 1);
    trial->tally->starts++;
    trial->tally->retries += delivery->attempt > 1;
    hear(host, (struct fact){.kind = FACT_STARTED,
                             .run = run->id,
                             .call = run->job.call,
                             .step = run->job.step,
                             .actor = run->actor,
                             .attempt = (uint32_t)delivery->attempt,
                             .epoch = delivery->epoch});
    return run;
}

static void recall_state(struct run *run)
{
    const struct memory *memory = memory_of(run);
    if (!memory->known || judge_was_refused(run->host->trial->judge, memory->value))
        return;
    const uint32_t read = ++run->host->trial->reads;
    hear(run->host, (struct fact){.kind = FACT_READING, .read = read, .actor = run->actor});
    hear(run->host, (struct fact){.kind = FACT_READ, .read = read, .value = memory->value});
}

/* Only what another method waits for may come though the window is full. */
static void check_window(const struct host *host)
{
    uint64_t count = 0;
    LIST_EACH(link, &host->runs)
        count += !(CONTAINER_OF(link, struct run, link)->invocation->delivery.flags &
                   (FLOW_NESTED | FLOW_NEEDED | FLOW_BESIDE | FLOW_AHEAD));
    if (host->window.requests && count > host->window.requests && !host->leaving)
        trial_fail(host->trial, "windows: host %u runs %ju methods, and takes only %ju",
                   host->index + 1, (uintmax_t)count, (uintmax_t)host->window.requests);
}

void program_invoke(void *context, struct invocation *invocation)
{
    struct host *host = context;
    if (invocation->step == INVOCATION_DEACTIVATE) {
        host->trial->tally->deactivations++;
        if (invocation->delivery.action != FLOW_RUN_METHOD) /* Which the flow has not ordered. */
            hear(host, (struct fact){.kind = FACT_DEACTIVATING,
                                     .actor = actor_of(&invocation->delivery.target)});
        member_return(invocation, chance(host->trial, 10) ? FLOW_FAILED : FLOW_OK,
                      (struct flow_message){0});
        return;
    }
    if (!invocation->user)
        invocation->user = run_start(host, invocation);
    struct run *run = invocation->user;
    list_remove(&run->link);
    list_append(&host->runs, &run->link);
    check_window(host);
    if (invocation->step == INVOCATION_ACTIVATE)
        read_state(host, run, run->actor);
    else if (run->actor)
        recall_state(run);
    if (!run->waits)
        proceed(run);
}

void program_abandon(struct host *host)
{
    list_splice(&host->runs, &host->activated);
    LIST_EACH(link, &host->runs)
        run_free(CONTAINER_OF(link, struct run, link));
}
