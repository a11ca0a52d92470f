/* The accounts' methods. Each action is chosen as it goes, so that a retry repeats some of the
 * calls and outside effects of the attempt before it, and not others.
 *
 * None deadlocks: a nested call goes to an account with a higher number, or else it re-enters one
 * in its stack and calls nobody. */
#include "tests/sim/campaign/accounts_internal.h"

#include <errno.h>

#include "runtime/member/topics.h"
#include "tests/sim/campaign/workload_internal.h"

enum { ACTIONS_MAX = 6 };

typedef void continuation(struct member_request *request, const struct member_answer *answer);

static void proceed(struct account_run *run);

static struct account_job job_of(const struct account_run *run)
{
    return *account_job_at(run->host->trial, run->job);
}

static bool reenters(struct account_job job)
{
    return job.held >> job.account & 1;
}

static void say(const struct account_run *run, struct evidence evidence)
{
    evidence.run = run->id;
    testify(run->host->trial, evidence);
}

/* ---- Waiting ---- */

static struct member_request *then(struct account_run *run, continuation *next)
{
    run->request = (struct member_request){.done = next};
    return &run->request;
}

/* `status` is the member's word on a request. An action that cannot be taken now is left out. */
static int await(struct account_run *run, int status)
{
    if (status == 0) {
        run->waits = true;
        run->host->errands++;
    } else if (status < 0 && status != -EAGAIN && status != -ENOSPC && status != -ECANCELED &&
               status != -ESHUTDOWN && status != -ESTALE) {
        trial_fail(run->host->trial, "run %u was refused with error %d", run->id, -status);
    }
    return status;
}

static struct account_run *awaken(struct member_request *request)
{
    struct account_run *run = CONTAINER_OF(request, struct account_run, request);
    run->waits = false;
    run->host->errands--;
    return run;
}

static void go_on(struct member_request *request, const struct member_answer *answer)
{
    proceed(awaken(request));
}

static void thought_over(struct timer *timer)
{
    proceed(awaken(&CONTAINER_OF(timer, struct account_run, thinking)->request));
}

static void think(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    struct loop *loop = computer_loop(run->host->computer);
    const uint64_t longest = chance(trial, 97) ? 10 * MILLISECOND : SECOND;
    timer_start(loop, &run->thinking,
                loop_now(loop) + pick_scaled(trial->random, 100 * MICROSECOND, longest));
    await(run, 0);
}

/* ---- State ---- */

static void say_page(struct account_run *run, struct flow_page page)
{
    if (run->query == FLOW_QUERY_COUNT) {
        say(run, (struct evidence){EVIDENCE_COUNTED, .value = (uint32_t)page.count});
        return;
    }
    uint32_t values[EXAMINER_KEYS] = {0};
    for (struct flow_pair pair; flow_take_pair(&page.rows, &pair);)
        values[run->query == FLOW_QUERY_GET ? run->awaited.key : number_in_name(pair.key)] =
            number_in(pair.value);
    for (uint32_t key = 0; key < EXAMINER_KEYS; key++)
        if (run->query == FLOW_QUERY_GET ? key == run->awaited.key : !page.next.size)
            say(run, (struct evidence){EVIDENCE_READ, .key = key, .value = values[key]});
}

static void got_page(struct member_request *request, const struct member_answer *answer)
{
    struct account_run *run = awaken(request);
    if (answer->status == 0)
        say_page(run, answer->page);
    proceed(run);
}

static void read_state(struct account_run *run)
{
    static const enum flow_query_type types[] = {FLOW_QUERY_GET, FLOW_QUERY_GET, FLOW_QUERY_SCAN,
                                                 FLOW_QUERY_COUNT};
    struct trial *trial = run->host->trial;
    run->query = types[pick(trial, COUNT_OF(types))];
    run->awaited.key = pick(trial, EXAMINER_KEYS);
    const struct flow_query query = {
        .type = run->query,
        .target = account_target(job_of(run).account),
        .key = run->query == FLOW_QUERY_GET ? account_key(run->awaited.key) : bytes_of_text("k")};
    struct flow_page page;
    if (await(run, member_read(run->host->member, run->invocation, &query, &page,
                               then(run, got_page), NULL)) != MEMBER_DONE)
        return;
    trial->tally->cached_reads++;
    say_page(run, page);
}

static void write_state(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    const struct account_job job = job_of(run);
    const uint32_t key = pick(trial, EXAMINER_KEYS);
    const uint32_t value = job.classic || chance(trial, 80) ? ++trial->accounts->values : 0;
    struct buffer changes = {0};
    const struct flow_record record = account_update(&changes, job.account, key, value);
    const int status =
        member_send(run->host->member, run->invocation, &record, then(run, go_on), NULL);
    buffer_free(&changes);
    if (status == -EROFS && reenters(job)) {
        run->doomed = !job.classic;
        run->actions_left = 0;
    } else if (await(run, status) >= 0 && (!job.classic || reenters(job))) {
        say(run, (struct evidence){EVIDENCE_STAGED, .key = key, .value = value});
    }
}

/* ---- Tells, reminders and events ---- */

static void send_job(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    const uint32_t roll = pick(trial, 10);
    const bool publishes = roll < 4, reminds = roll >= 8;
    struct account_job job = {.account = publishes ? SUBSCRIBER : pick(trial, EXAMINER_ACCOUNTS)};
    job.fuel = pick(trial, job_of(run).fuel);
    const uint32_t number = account_job_add(trial, job);
    const struct bytes body = bytes_of(&number, sizeof number);
    struct flow_record record = {.type = FLOW_REQUEST,
                                 .target = account_target(job.account),
                                 .name = account_method(&job),
                                 .message.body = body};
    if (reminds) {
        record.type = FLOW_REMIND;
        record.flags = FLOW_RELATIVE;
        record.key = body;
        record.due = pick_scaled(trial->random, MILLISECOND, 500 * MILLISECOND);
    }
    const struct topics_record event = {TOPICS_PUBLISH, TOPICS_KEYED, bytes_of_text(JOURNAL),
                                        .key = body, .body = body};
    struct member *member = run->host->member;
    const int status = publishes
                           ? topics_send(member, run->invocation, &event, then(run, go_on), NULL)
                           : member_send(member, run->invocation, &record, then(run, go_on), NULL);
    if (await(run, status) >= 0)
        say(run, (struct evidence){EVIDENCE_SENT, .job = number, .account = job.account,
                                   .unordered = publishes || reminds});
}

/* ---- Nested calls ---- */

static uint32_t make_callee(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    const struct account_job caller = job_of(run);
    struct account_job job = {.held = caller.held | 1u << caller.account};
    do
        job.account = pick(trial, EXAMINER_ACCOUNTS);
    while (job.account < caller.account && !reenters(job));
    job.fuel = reenters(job) ? 0 : pick(trial, caller.fuel);
    job.classic = chance(trial, 15);
    return account_job_add(trial, job);
}

/* A refusal may be the call's or that of its callee's commit, so the count of calls is in doubt. */
static void got_answer(struct member_request *request, const struct member_answer *answer)
{
    struct account_run *run = awaken(request);
    run->awaited.value = number_in(answer->message.body);
    if (answer->status == 0 || answer->status == -EREMOTEIO)
        say(run, run->awaited);
    else
        run->actions_left = 0;
    proceed(run);
}

static void call(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    const uint32_t which = pick(trial, CALLEES);
    uint32_t *number = &account_step_at(trial, run->step)->callees[which];
    if (run->calls[which] == EXAMINER_REPEATS)
        return;
    if (*number)
        trial->tally->equal_calls++;
    else
        *number = make_callee(run);
    const struct account_job *job = account_job_at(trial, *number);
    const struct flow_record record = {FLOW_REQUEST, FLOW_WANTS_ANSWER,
                                       account_target(job->account), account_method(job),
                                       .message.body = bytes_of(number, sizeof *number)};
    if (await(run, member_send(run->host->member, run->invocation, &record, then(run, got_answer),
                               NULL)) < 0)
        return;
    run->awaited =
        (struct evidence){EVIDENCE_HEARD, .job = *number, .ordinal = run->calls[which]++};
}

/* ---- Effects outside Keel ---- */

/* With no result to go by, it makes the effect, which may fail. */
static void recall(struct account_run *run, uint32_t result)
{
    struct trial *trial = run->host->trial;
    const uint32_t ordinal = run->effects - 1;
    trial->tally->recalled_effects += result != 0;
    say(run, (struct evidence){EVIDENCE_RECALLED, .ordinal = ordinal, .value = result,
                               .token = hash_bytes(bytes_of_text(run->memory.key), 0)});
    const struct flow_message message = {bytes_of(&ordinal, sizeof ordinal),
                                         bytes_of(&run->id, sizeof run->id)};
    if (!result && chance(trial, 85))
        await(run, member_remember(run->host->member, run->invocation, &run->memory, message,
                                   then(run, go_on), NULL));
}

static void got_memory(struct member_request *request, const struct member_answer *answer)
{
    struct account_run *run = awaken(request);
    if (!run->host->ended && (answer->status == 0 || answer->status == -ENOENT))
        recall(run, answer->status == 0 ? number_in(answer->message.body) : 0);
    proceed(run);
}

static void make_effect(struct account_run *run)
{
    if (run->effects == EXAMINER_REPEATS)
        return;
    const int status =
        await(run, member_recall(run->host->member, run->invocation, bytes_of_text("pay"),
                                 &run->memory, then(run, got_memory), NULL));
    run->effects += status >= 0;
    if (status == MEMBER_DONE)
        recall(run, 0);
}

/* ---- Methods ---- */

static void act(struct account_run *run)
{
    const struct account_job job = job_of(run);
    const uint32_t roll = pick(run->host->trial, 100);
    const bool spreads = job.fuel && !job.classic;
    if (roll < 20 && spreads)
        call(run);
    else if (roll < 35 && spreads)
        send_job(run);
    else if (roll >= 35 && roll < 43 && !job.classic)
        make_effect(run);
    else if (roll >= 43 && roll < 50)
        think(run);
    else if (roll >= (reenters(job) ? 95 : 70))
        write_state(run);
    else
        read_state(run);
}

static void end_with_tail_call(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    struct account_job next = job_of(run);
    const uint32_t rise = chance(trial, 50) ? 0 : pick(trial, EXAMINER_ACCOUNTS - next.account);
    const bool releases = !rise && chance(trial, 25);
    next.account += rise;
    next.fuel--;
    const uint32_t number = account_job_add(trial, next);
    const struct flow_target target = account_target(next.account);
    say(run, (struct evidence){EVIDENCE_ENDED, .job = number, .account = next.account,
                               .ending = ENDING_TAIL_CALL, .keeps_lock = !rise && !releases});
    member_tail_call(run->invocation, &target, account_method(&next),
                     (struct flow_message){.body = bytes_of(&number, sizeof number)},
                     releases ? FLOW_RELEASE_LOCK : 0);
}

/* A doomed run fails terminally with the member's own words, though it returns a result. */
static void end_with(struct account_run *run, enum ending ending)
{
    static const enum member_failure failures[] = {[ENDING_FAILURE] = MEMBER_FAILURE_PLAIN,
                                                   [ENDING_RETRY] = MEMBER_FAILURE_RETRY,
                                                   [ENDING_TERMINAL] = MEMBER_FAILURE_TERMINAL};
    const struct flow_message message = {.body = bytes_of(&run->id, sizeof run->id)};
    say(run, (struct evidence){EVIDENCE_ENDED, .value = run->doomed ? 0 : run->id,
                               .ending = run->doomed ? ENDING_TERMINAL : ending});
    if (ending == ENDING_RESULT)
        member_return(run->invocation, FLOW_OK, message);
    else
        member_fail(run->invocation, failures[ending], message);
}

static void end(struct account_run *run)
{
    struct trial *trial = run->host->trial;
    const struct account_job job = job_of(run);
    const uint32_t roll = run->doomed ? 0 : pick(trial, 100);
    const uint32_t failures = run->invocation->delivery.attempt > 1 ? 40 : job.fuel ? 20 : 6;
    if (roll == 1 && !trial->calm)
        member_decline(run->invocation, MEMBER_INTERRUPTED, (struct flow_message){0});
    else if (roll >= 100 - failures)
        end_with(run, roll % 5 ? ENDING_FAILURE + roll % 2 : ENDING_TERMINAL);
    else if (roll >= 40 && roll < 60 && job.fuel && !job.classic)
        end_with_tail_call(run);
    else
        end_with(run, ENDING_RESULT);
}

/* Goes on until the run has to wait, or ends. */
static void proceed(struct account_run *run)
{
    if (run->host->ended)
        return;
    while (run->actions_left && !run->waits) {
        run->actions_left--;
        act(run);
    }
    if (!run->waits)
        end(run);
}

/* After a loss the same request may be issued anew, and the same tail call may name another job. So
 * there it takes the flow's word on whether two steps of one chain are the same. */
static bool is_same_step(struct trial *trial, const struct account_step *old,
                         const struct account_step *step)
{
    if (old->request != step->request)
        return false;
    if (!old->doubtful)
        return old->job == step->job;
    return old->name == step->name &&
           account_job_at(trial, old->job)->first == account_job_at(trial, step->job)->first;
}

static uint32_t step_of(struct trial *trial, const struct flow_delivery *delivery)
{
    const struct account_step step = {delivery->ticket.request, delivery->step,
                                      audit_last(trial->audit),
                                      .job = number_in(delivery->message.body)};
    uint32_t number = trial->accounts->step_count;
    while (number > 0 && !is_same_step(trial, account_step_at(trial, number), &step))
        number--;
    if (!number)
        number = ++trial->accounts->step_count;
    if (account_step_at(trial, number)->job != step.job)
        *account_step_at(trial, number) = step;
    return number;
}

/* An instance's only field is the last atomic run that had it to itself. */
static struct account_run *start(struct host *host, struct invocation *invocation)
{
    struct trial *trial = host->trial;
    const struct flow_delivery *delivery = &invocation->delivery;
    struct account_run *run = account_run_at(trial, ++trial->accounts->run_count);
    *run = (struct account_run){.host = host,
                                .dispatch = {host->id, delivery->ticket},
                                .invocation = invocation,
                                .id = trial->accounts->run_count,
                                .job = number_in(delivery->message.body),
                                .step = step_of(trial, delivery),
                                .actions_left = pick(trial, ACTIONS_MAX + 1),
                                .thinking.fire = thought_over};
    if (!invocation->instance->user)
        invocation->instance->user = NEW(uint32_t);
    uint32_t *last = invocation->instance->user;
    const bool ahead = delivery->flags & FLOW_AHEAD;
    trial->tally->ahead_starts += ahead;
    say(run,
        (struct evidence){EVIDENCE_STARTED, .member = host->id, .job = run->job, .step = run->step,
                          .value = *last, .classic = job_of(run).classic, .ahead = ahead});
    if (invocation->atomic && !reenters(job_of(run)))
        *last = run->id;
    return run;
}

void account_invoke(struct host *host, struct invocation *invocation)
{
    if (invocation->step != INVOCATION_DEACTIVATE && !invocation->user)
        invocation->user = start(host, invocation);
    struct account_run *run = invocation->user;
    if (invocation->step == INVOCATION_METHOD) {
        proceed(run);
        return;
    }
    if (invocation->atomic && !reenters(job_of(run)) && chance(host->trial, 20))
        write_state(run);
    member_return(invocation, FLOW_OK, (struct flow_message){0});
}

void accounts_leave_host(struct host *host)
{
    for (uint32_t number = 1; number <= host->trial->accounts->run_count; number++) {
        struct account_run *run = account_run_at(host->trial, number);
        if (run->host == host && timer_running(&run->thinking)) {
            timer_stop(computer_loop(host->computer), &run->thinking);
            awaken(&run->request);
        }
    }
}
