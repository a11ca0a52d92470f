#include "tests/sim/campaign/workload_internal.h"

#include <errno.h>
#include <stdlib.h>

#include "tests/sim/campaign/budgets.h"
#include "tests/sim/campaign/compacted.h"
#include "tests/sim/campaign/stocks.h"
#include "tests/sim/campaign/transactors.h"

static struct bytes name_among(const char *names, size_t number)
{
    return bytes_of(names + 2 * number, 2);
}

struct bytes topic_name(uint32_t topic)
{
    return name_among("t0t1t2", topic);
}

struct bytes subscribing_group(uint32_t group)
{
    return name_among("s0s1", group);
}

struct bytes committing_group(uint32_t group)
{
    return name_among("c0c1", group);
}

struct bytes reminder_name(uint32_t reminder)
{
    return name_among("r0r1", reminder);
}

struct flow_target listener_of(uint32_t actor)
{
    return (struct flow_target){FLOW_ACTOR, bytes_of_text(LISTENER), name_among("l0l1", actor)};
}

uint32_t number_in_name(struct bytes name)
{
    CHECK(name.size >= 2);
    return name.data[1] - (uint32_t)'0';
}

void workloads_open(struct trial *trial)
{
    struct workloads *workloads = trial->workloads = NEW(struct workloads);
    workloads->oracle = oracle_open();
    transactors_open(trial);
    workloads->actions_max = pick(trial, 5);
    workloads->outage_per_mille = chance(trial, 50) ? 1 + pick(trial, 60) : 0;
    workloads->limits = topics_default_limits;
    if (chance(trial, 75)) {
        workloads->limits.span_bytes = pick_scaled(trial->random, 256, 16 * KIB);
        workloads->limits.spans = pick_scaled(trial->random, 8, 64);
    }
    workloads->flow_limits = flow_default_limits;
    if (chance(trial, 50)) {
        workloads->flow_limits.slice = pick_scaled(trial->random, 1, 8);
        workloads->flow_limits.firings = pick_scaled(trial->random, 1, 4);
        workloads->limits.block = pick_scaled(trial->random, 1, 2);
        workloads->limits.tells = pick_scaled(trial->random, 4, 512);
    }
    for (size_t i = 0; i < HOSTS_MAX; i++) {
        list_init(&workloads->errands[i]);
        list_init(&workloads->pauses[i]);
    }
    compaction_open(trial);
}

void workloads_close(struct trial *trial)
{
    compaction_close(trial);
    oracle_close(trial->workloads->oracle);
    transactors_close(trial);
    free(trial->workloads->handlings);
    free(trial->workloads->failures);
    free(trial->workloads);
}

const struct flow_limits *workloads_flow_limits(const struct trial *trial)
{
    return &trial->workloads->flow_limits;
}

const struct topics_limits *workloads_topics_limits(const struct trial *trial)
{
    return &trial->workloads->limits;
}

static void use_topic(struct host *host)
{
    static topic_action *const actions[] = {
        publish_events, publish_events,      publish_events,      produce_batch, produce_batch,
        produce_batch,  change_subscription, change_subscription, change_topic,  commit_offset,
        read_events,    read_bounds,         read_on_node,        read_on_node,
    };
    struct trial *trial = host->trial;
    const uint32_t topic = pick(trial, ORACLE_TOPICS);
    if (!oracle_partitions(trial->workloads->oracle, topic) && chance(trial, 70))
        create_topic(host, topic);
    actions[pick(trial, COUNT_OF(actions))](host, topic);
}

void workloads_act(struct host *host)
{
    struct trial *trial = host->trial;
    budgets_act(host);
    stocks_act(host);
    transactors_act(host);
    compaction_act(host);
    for (unsigned actions = pick(trial, trial->workloads->actions_max + 1); actions > 0;
         actions--) {
        const uint32_t roll = pick(trial, 100);
        if (roll < 4)
            use_reminder(host);
        else if (roll < 8)
            visit_failed_list(host);
        else if (roll < 28)
            use_state(host);
        else
            use_topic(host);
    }
}

void workloads_leave_host(struct host *host)
{
    questions_abandon(host);
    listeners_abandon(host);
}

void workloads_rewind(struct trial *trial, uint64_t position)
{
    stocks_rewind(trial, position);
    trial->workloads->rewinds++;
    trial->workloads->circumstances = (struct observation){0};
    compaction_rewind(trial, position);
    oracle_rewind(trial->workloads->oracle, position);
    transactors_rewind(trial, position);
}

bool workloads_settled(struct trial *trial, struct error *why_not)
{
    if (failures_remain(trial))
        return fail(why_not, -EAGAIN, "the failed list does not empty") == 0;
    return transactors_settled(trial, why_not) && compaction_settled(trial, why_not) &&
           oracle_finished(trial->workloads->oracle, why_not) == 0;
}
