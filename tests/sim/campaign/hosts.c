/* The members of a trial, and the supervisor that starts another whenever one ends. */
#include "tests/sim/campaign/internal.h"

#include <errno.h>
#include <stdio.h>

#include "engine/base/text.h"
#include "runtime/member/member.h"
#include "tests/sim/campaign/accounts.h"
#include "tests/sim/campaign/moves.h"
#include "tests/sim/campaign/workloads.h"

static void pace_soon(struct host *host)
{
    struct loop *loop = computer_loop(host->computer);
    if (host->id && host->backlog && !host->ended && !timer_running(&host->pace))
        timer_start(loop, &host->pace,
                    loop_clock(loop) +
                        pick(host->trial, 2 * host->trial->plan.world.network_delay));
}

static void make_request(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, pace);
    if (!program_request(host))
        return;
    workloads_act(host);
    if (host->trial->plan.atomic)
        accounts_act(host);
    host->backlog--;
    pace_soon(host);
}

static void joined(void *context, uint64_t member)
{
    struct host *host = context;
    struct error verdict;
    if (audit_admit(host->trial->audit, member, &verdict) < 0)
        trial_fail(host->trial, "%s", verdict.message);
    host->id = member;
    pace_soon(host);
}

static void invoke(void *context, struct invocation *invocation)
{
    moves_check_step(context, invocation);
    if (is_account(&invocation->delivery.target)) {
        account_invoke(context, invocation);
        return;
    }
    if (outage_declines(context, invocation))
        return;
    if (bytes_are(invocation->delivery.target.type, LISTENER))
        listener_invoke(context, invocation);
    else
        program_invoke(context, invocation);
}

static void admitting(void *context)
{
    pace_soon(context);
}

static void preempt(void *context, struct invocation *invocation)
{
    ((struct host *)context)->trial->tally->preemptions++;
}

static void ended(void *context, const struct error *error)
{
    struct host *host = context;
    struct trial *trial = host->trial;
    const int code = error ? error->code : 0;
    if (!code)
        moves_check_departure(host);
    host->ended = true;
    timer_stop(computer_loop(host->computer), &host->pace);
    world_trace(trial->world, "ends: %s", code ? error->message : "it has left");
    trial->tally->fenced += code == -ESTALE;
    if (code != -ESTALE && code != -EHOSTUNREACH && (code || !host->leaving))
        trial_fail(trial, "host %u ended: %s", host->index + 1, code ? error->message : "unasked");
}

#define CALLBACKS                                                                                  \
    .joined = joined, .invoke = invoke, .preempt = preempt, .dropped = program_dropped,            \
    .admitting = admitting, .ended = ended

static const struct member_handler classic_handler = {CALLBACKS};
static const struct member_handler atomic_handler = {CALLBACKS, .policy = account_policy};

static void host_start(struct trial *trial, void *subject)
{
    static const enum flow_policy policies[] = {[ORPHANS_AWAITED] = FLOW_POLICY_AWAIT,
                                                [ORPHANS_CANCELLED] = FLOW_POLICY_CANCEL,
                                                [ORPHANS_PREEMPTED] = FLOW_POLICY_PREEMPT};
    struct host *host = subject;
    struct buffer *offers = &host->offers;
    offers->size = 0;
    for (uint32_t actor = 0; actor < 3 && host->index + 1 < trial->plan.hosts; actor++) {
        const struct flow_target target = target_of(actor);
        if (host->index == 0 || chance(trial, 75))
            flow_put_offer(offers, target.kind, target.type);
    }
    if (host->index == 0 || (host->index + 1 < trial->plan.hosts && chance(trial, 75)))
        flow_put_offer(offers, FLOW_ACTOR, bytes_of_text(LISTENER));
    host->window = (struct flow_window){0};
    if (!trial->plan.upgrading && chance(trial, 60)) {
        host->window.requests = pick_scaled(trial->random, 1, 8);
        host->window.bytes = pick_scaled(trial->random, 16, 16 * KIB);
    }
    if (trial->plan.atomic)
        accounts_offer(host);
    const struct member_options options = {
        .session.cluster = buffer_text(&trial->cluster),
        .greeting = {.version = trial->plan.upgrading ? CLUSTER_VERSION_1 : FLOW_VERSION,
                     .application = bytes_of_text(APPLICATION),
                     .name = bytes_of_text(computer_name(host->computer)),
                     .policy = policies[trial->plan.policy],
                     .offers = buffer_bytes(offers),
                     .window = host->window},
        .idle = trial->plan.idle,
        .balance_delay = pick_scaled(trial->random, 1, 100 * MILLISECOND),
        .cache_bytes = trial->plan.state_cache,
    };
    host->ended = host->leaving = false;
    CHECK(member_open(computer_start(host->computer), &options,
                      trial->plan.atomic ? &atomic_handler : &classic_handler, host, &host->member,
                      NULL) == 0);
}

static void close_member(struct host *host)
{
    host->ended = true;
    timer_stop(computer_loop(host->computer), &host->pace);
    member_close(host->member);
    program_abandon(host);
    workloads_leave_host(host);
    accounts_leave_host(host);
    CHECK(host->errands == 0);
    buffer_free(&host->offers);
    host->member = NULL;
    host->id = 0;
}

void hosts_open(struct trial *trial)
{
    EACH_HOST(host, trial) {
        const unsigned index = (unsigned)(host - trial->hosts);
        char name[8];
        snprintf(name, sizeof name, "h%u", index % HOSTS_MAX + 1);
        *host = (struct host){.trial = trial,
                              .computer = world_add(trial->world, name),
                              .index = index,
                              .pace.fire = make_request};
        list_init(&host->runs);
        list_init(&host->activated);
        trial_after(trial, pick(trial, 20 * MILLISECOND), host_start, host);
    }
}

void hosts_close(struct trial *trial)
{
    EACH_HOST(host, trial)
        if (host->member)
            close_member(host);
}

void hosts_tend(struct trial *trial)
{
    EACH_HOST(host, trial) {
        if (!host->member)
            continue;
        if (computer_alive(host->computer) && !host->ended) {
            failures_tend(host);
            continue;
        }
        close_member(host);
        computer_kill(host->computer);
        trial_after(trial, trial->calm ? 0 : host->downtime, host_start, host);
        host->downtime = 10 * MILLISECOND;
    }
}

void hosts_load(struct trial *trial, unsigned requests)
{
    while (requests--) {
        struct host *host = &trial->hosts[pick(trial, trial->plan.hosts)];
        host->backlog++;
        if (host->member)
            pace_soon(host);
    }
}

bool hosts_settled(struct trial *trial, struct error *why_not)
{
    EACH_HOST(host, trial) {
        const char *trouble = NULL;
        if (!host->id)
            trouble = "has not joined";
        else if (host->leaving)
            trouble = "has not left";
        else if (host->errands)
            trouble = "waits for an answer";
        else if (!list_empty(&host->runs))
            trouble = "runs a method";
        else if (host->backlog)
            trouble = "cannot make requests";
        if (trouble) {
            fail(why_not, -EAGAIN, "host %u %s", host->index + 1, trouble);
            return false;
        }
    }
    return true;
}
