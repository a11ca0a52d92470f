/* The operator who looks through the failed list, and retries or drops what is there. */
#include "tests/sim/campaign/workload_internal.h"

#include <errno.h>

#include "engine/base/text.h"
#include "tests/sim/campaign/accounts.h"

#define VISIT_INTERVAL (50 * MILLISECOND)

/* Returns whether the checkers could follow a retry. They could not tell a retried firing from the
 * next one, nor the two results of a call with an idempotency key apart. And a call that
 * counts on the locks of its stack could deadlock without them. */
static bool describe(struct trial *trial, const struct flow_failure_row *row,
                     struct listed_failure *entry)
{
    *entry = (struct listed_failure){0};
    if (is_account(&row->target)) {
        entry->account_job = number_in(row->arguments);
        return false;
    }
    if (!bytes_are(row->target.type, LISTENER)) {
        const struct job job = job_of_message(trial, row->arguments);
        entry->fact =
            (struct fact){.call = job.call, .step = job.step, .actor = actor_of(&row->target)};
        return !job.keyed && (!job.held || !job.fuel || job.leaf);
    }
    const struct flow_delivery delivery = {.target = row->target,
                                           .method = row->method,
                                           .origin = row->origin,
                                           .message.body = row->arguments};
    entry->observation = listener_meaning(trial, &delivery);
    entry->observation.kind = row->origin == FLOW_FROM_EVENT ? SEEN_EVENT_TAKEN : SEEN_FIRING_TAKEN;
    return row->origin == FLOW_FROM_EVENT;
}

static void got_failures(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct workloads *workloads = trial->workloads;
    if (reply->status == -EIO && disks_have_failed(trial))
        return;
    if (reply->status < 0)
        trial_fail(trial, "failed list: it cannot be read: %.*s", BYTES_ARGS(reply->body));
    struct reader rows = reply->page.rows;
    for (struct flow_failure_row row; !reply->host->ended && flow_take_failure_row(&rows, &row);) {
        workloads->failures = must_grow(workloads->failures, &workloads->failure_capacity,
                                        row.number + 1, sizeof *workloads->failures);
        const bool retry =
            describe(trial, &row, &workloads->failures[row.number]) && chance(trial, 60);
        const struct flow_record record = {.type = retry ? FLOW_RETRY_FAILED : FLOW_DROP_FAILED,
                                           .name = bytes_of_text(APPLICATION),
                                           .ticket.request = row.number};
        if (trial->calm || chance(trial, 40))
            send_to_flow(reply->host, &record, about, NULL);
    }
}

void visit_failed_list(struct host *host)
{
    const struct flow_query query = {FLOW_QUERY_FAILURES,
                                     .application = bytes_of_text(APPLICATION)};
    if (judge_upgraded(host->trial->judge))
        ask_flow(host, &query, (struct observation){0}, got_failures);
}

bool failures_remain(struct trial *trial)
{
    const struct server *leader = servers_leader(trial);
    return leader && flow_stats(node_flow(leader->node)).failed;
}

void failures_tend(struct host *host)
{
    struct trial *trial = host->trial;
    if (!trial->calm || !host->id || world_now(trial->world) < trial->workloads->next_visit)
        return;
    trial->workloads->next_visit = world_now(trial->world) + VISIT_INTERVAL;
    if (failures_remain(trial))
        visit_failed_list(host);
}

void witness_failure_taken(struct trial *trial, const struct record *source,
                           const struct flow_record *record)
{
    struct listed_failure entry = trial->workloads->failures[record->ticket.request];
    const bool retried = record->type == FLOW_RETRY_FAILED;
    trial->tally->failures_retried += retried;
    trial->tally->failures_dropped += !retried;
    if (entry.account_job) {
        accounts_witness_drop(trial, entry.account_job);
        return;
    }
    if (entry.observation.kind) {
        entry.observation.failure = record->ticket.request;
        entry.observation.retried = retried;
        observe_that(trial, entry.observation);
        return;
    }
    entry.fact.kind = retried ? FACT_REISSUED : FACT_DISCARDED;
    entry.fact.failure = record->ticket.request;
    entry.fact.member = source->member;
    entry.fact.position = source->position;
    trial_hear(trial, entry.fact);
}
