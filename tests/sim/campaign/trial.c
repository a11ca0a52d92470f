#include "tests/sim/campaign/internal.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/campaign/accounts.h"
#include "tests/sim/campaign/budgets.h"
#include "tests/sim/campaign/stocks.h"
#include "tests/sim/campaign/workloads.h"

#define SETTLING_MAX (120 * SECOND) /* Longer than the longest back-off before a retry. */

enum { TURNS_MAX = 2000000 };      /* In one stretch of time. More means that something spins. */
enum { ENDED_EARLY = -ECANCELED }; /* A verdict that stops the trial, and is no failure. */

struct appointment {
    struct heap_entry entry;
    action *act;
    void *subject;
};

void trial_fail(struct trial *trial, const char *format, ...)
{
    if (trial->verdict.code)
        return;
    trial->verdict.code = -EPROTO;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(trial->verdict.message, sizeof trial->verdict.message, format, arguments);
    va_end(arguments);
    world_trace(trial->world, "FAILED: %s", trial->verdict.message);
}

void trial_hear(struct trial *trial, struct fact fact)
{
    if (trial->verdict.code)
        return;
    char text[FACT_TEXT_MAX];
    if (world_tracing(trial->world))
        world_trace(trial->world, "%s", fact_format(&fact, text));
    struct error verdict;
    if (judge_hear(trial->judge, &fact, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
}

void trial_after(struct trial *trial, uint64_t delay, action *act, void *subject)
{
    struct appointment *appointment = NEW(struct appointment);
    *appointment = (struct appointment){.act = act, .subject = subject};
    heap_set(&trial->agenda, &appointment->entry, world_now(trial->world) + delay,
             ++trial->agenda_count);
}

static struct appointment take_appointment(struct trial *trial)
{
    struct appointment *first = CONTAINER_OF(heap_first(&trial->agenda), struct appointment, entry);
    heap_remove(&trial->agenda, &first->entry);
    const struct appointment copy = *first;
    free(first);
    return copy;
}

static void tend(struct trial *trial)
{
    servers_tend(trial);
    disasters_tend(trial);
    upgrades_tend(trial);
    hosts_tend(trial);
}

static void keep_appointment(struct trial *trial)
{
    const struct appointment appointment = take_appointment(trial);
    appointment.act(trial, appointment.subject);
    tend(trial);
}

static void pass_time(struct trial *trial, uint64_t duration)
{
    const uint64_t end = world_now(trial->world) + duration;
    tend(trial);
    for (unsigned turns = 0; !trial->verdict.code; turns++) {
        const struct heap_entry *first = heap_first(&trial->agenda);
        const bool due = first && first->key <= end;
        if (turns == TURNS_MAX)
            trial_fail(trial, "progress: a process spins");
        else if (world_step(trial->world, due ? first->key : end))
            tend(trial);
        else if (due)
            keep_appointment(trial);
        else
            return;
    }
}

static bool settled(struct trial *trial, struct error *why_not)
{
    return audit_finished(trial->audit, why_not) == 0 && servers_settled(trial, why_not) &&
           upgrades_settled(trial, why_not) && budgets_settled(trial, why_not) &&
           judge_finished(trial->judge, why_not) == 0 && hosts_settled(trial, why_not) &&
           workloads_settled(trial, why_not) && accounts_settled(trial, why_not) &&
           stocks_settled(trial, why_not);
}

static void settle(struct trial *trial)
{
    const uint64_t start = world_now(trial->world);
    struct error why_not;
    while (!trial->verdict.code && !settled(trial, &why_not)) {
        const uint64_t waited = world_now(trial->world) - start;
        if (waited > SETTLING_MAX && damage_is_undecidable(trial))
            trial->verdict.code = ENDED_EARLY;
        else if (waited > SETTLING_MAX)
            trial_fail(trial, "progress: %s", why_not.message);
        pass_time(trial, 5 * MILLISECOND + waited / 8);
    }
}

/* Faults strike while a burst of work is under way, and often before the last ones are over. */
static void run_episode(struct trial *trial)
{
    const struct plan *plan = &trial->plan;
    const uint64_t hop = plan->world.network_delay + plan->world.disk_delay;
    hosts_load(trial, 2 + pick(trial, 10));
    for (unsigned strikes = 1 + pick(trial, 3); strikes > 0; strikes--) {
        pass_time(trial, pick_scaled(trial->random, hop / 2, 20 * hop));
        nemesis_strike(trial);
    }
    for (unsigned lulls = pick(trial, 4); lulls > 0; lulls--) {
        pass_time(trial, pick_scaled(trial->random, 4 * hop, 2 * plan->replica.election_timeout));
        hosts_load(trial, pick(trial, 3));
    }
    for (unsigned waits = 0; trial->storm && waits < 8; waits++) {
        pass_time(trial, plan->replica.election_timeout);
        hosts_load(trial, 1);
    }
    trial->storm = 0;
    network_narrow(trial->world, 0);
}

static void stop_faults(struct trial *trial)
{
    world_trace(trial->world, "the faults stop");
    trial->calm = true;
    world_calm(trial->world);
    EACH_SERVER(server, trial)
        disk_set_trap(server->computer, NULL);
    /* An action may make another appointment, which then keeps its time. */
    struct heap due = trial->agenda;
    trial->agenda = (struct heap){0};
    for (struct heap_entry *first; (first = heap_first(&due));) {
        struct appointment *appointment = CONTAINER_OF(first, struct appointment, entry);
        heap_remove(&due, first);
        appointment->act(trial, appointment->subject);
        free(appointment);
    }
    heap_free(&due);
}

/* Once the echoes of the faults have died down, nobody is elected or evicted (R4). */
static void expect_peace(struct trial *trial)
{
    pass_time(trial, 2 * trial->plan.member_timeout);
    settle(trial);
    const struct tally before = *trial->tally;
    const bool excused = servers_may_elect(trial);
    hosts_load(trial, 4);
    pass_time(trial, 2 * trial->plan.member_timeout);
    settle(trial);
    if (excused)
        return;
    if (trial->tally->leaders != before.leaders || trial->tally->evictions != before.evictions)
        trial_fail(trial, "progress: an election or an eviction came without a cause");
}

static void run(struct trial *trial)
{
    if (chance(trial, 85))
        settle(trial); /* Else the faults begin while the cluster is being founded. */
    for (unsigned i = 0; i < trial->plan.episodes && !trial->verdict.code; i++)
        run_episode(trial);
    stop_faults(trial);
    settle(trial);
    expect_peace(trial);
    while (!trial->verdict.code && workloads_sweep(trial))
        pass_time(trial, 5 * MILLISECOND);
    while (!trial->verdict.code && stocks_sweep(trial))
        pass_time(trial, 5 * MILLISECOND);
    if (!trial->verdict.code)
        servers_compare(trial); /* No node can run after this. */
    if (!trial->verdict.code)
        snapshots_compare(trial);
}

static void note_plan(struct trial *trial)
{
    const struct plan *plan = &trial->plan;
    struct tally *tally = trial->tally;
    const bool sync = plan->replica.durability == DURABILITY_SYNC;
    tally->one_node += plan->founders == 1;
    tally->three_nodes += plan->founders == 3;
    tally->five_nodes += plan->founders == 5;
    tally->sync += sync;
    tally->replicated += !sync;
    tally->awaiting += plan->policy == ORPHANS_AWAITED;
    tally->cancelling += plan->policy == ORPHANS_CANCELLED;
    tally->preempting += plan->policy == ORPHANS_PREEMPTED;
    world_trace(trial->world,
                "%u nodes (%u fragile), %s%s, orphans %s, segments of %zu, a checkpoint every %zu, "
                "election timeout %" PRIu64 " ms",
                plan->founders, plan->fragile, sync ? "sync" : "replicated",
                plan->lossy ? " with loss" : "",
                (const char *[]){"awaited", "cancelled", "preempted"}[plan->policy],
                plan->replica.segment_bytes, plan->replica.checkpoint_bytes,
                plan->replica.election_timeout / MILLISECOND);
}

int trial_run(uint64_t seed, struct tally *tally, uint64_t *digest, struct error *verdict)
{
    struct trial trial = {.plan = plan_from_seed(seed), .tally = tally};
    trial.world = world_open(&trial.plan.world);
    trial.random = world_random(trial.world);
    trial.audit = audit_open();
    trial.judge = judge_open(trial.plan.policy);
    note_plan(&trial);
    workloads_open(&trial);
    accounts_open(&trial);
    stocks_open(&trial);
    snapshots_open(&trial);
    disasters_open(&trial);
    servers_open(&trial);
    hosts_open(&trial);

    run(&trial);
    if (trial.verdict.code == ENDED_EARLY) {
        trial.verdict.code = 0;
        tally->ended_early++;
    }

    for (int fault = 0; fault < FAULT_KINDS; fault++)
        tally->faults[fault] += world_faults(trial.world, (enum fault)fault);
    *digest = world_digest(trial.world);
    *verdict = trial.verdict;
    hosts_close(&trial);
    servers_close(&trial);
    disasters_close(&trial);
    snapshots_close(&trial);
    stocks_close(&trial);
    accounts_close(&trial);
    workloads_close(&trial);
    while (heap_first(&trial.agenda))
        take_appointment(&trial);
    heap_free(&trial.agenda);
    world_close(trial.world);
    judge_close(trial.judge);
    audit_close(trial.audit);
    free(trial.dispatches);
    buffer_free(&trial.scratch);
    buffer_free(&trial.cluster);
    return verdict->code;
}
