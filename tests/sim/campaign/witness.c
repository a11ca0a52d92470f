/* Puts the log's records into the checkers' terms. Of the flow it uses only the record decoder. */
#include "tests/sim/campaign/internal.h"

#include <inttypes.h>

#include "tests/sim/campaign/accounts.h"
#include "tests/sim/campaign/workloads.h"

/* 0 for an invocation that no program saw as a method: a deactivation, say. */
static uint32_t run_of(const struct trial *trial, uint64_t member, struct flow_ticket ticket)
{
    for (size_t i = ticket.request ? trial->run_count : 0; i > 0; i--) {
        const struct dispatch *dispatch = &trial->dispatches[i - 1];
        if (dispatch->member == member && dispatch->ticket.request == ticket.request &&
            dispatch->ticket.dispatch == ticket.dispatch)
            return (uint32_t)i;
    }
    return 0;
}

/* Only these two kinds of declining bear on the rules. outages.c says what the message holds. */
static void witness_decline(struct trial *trial, struct fact fact, const struct flow_record *data)
{
    if (data->decline == FLOW_INTERRUPTED) {
        fact.kind = FACT_INTERRUPTED;
        trial_hear(trial, fact);
    } else if (data->decline == FLOW_LACKS_METHOD &&
               data->message.attributes.size == sizeof fact.call) {
        fact.kind = FACT_LACKED;
        fact.call = load_u32(data->message.attributes.data);
        trial_hear(trial, fact);
    }
}

static void witness_data(struct trial *trial, const struct record *record)
{
    struct flow_record data;
    CHECK(flow_take_record(record->body, &data));
    if (data.flags & FLOW_UNSTORED)
        return;
    struct fact fact = {.position = record->position,
                        .member = record->member,
                        .run = run_of(trial, record->member, data.ticket)};
    switch (data.type) {
    case FLOW_REQUEST:
        fact.kind = data.flags & FLOW_WANTS_ANSWER ? FACT_CALLED : FACT_TOLD;
        fact.call = job_of_message(trial, data.message.body).call;
        fact.actor = actor_of(&data.target);
        fact.may_time_out = data.timeout || data.host_timeout;
        fact.keyed = data.key.size > 0;
        break;
    case FLOW_REMIND:
        fact.kind = FACT_REMINDED;
        fact.call = job_of_message(trial, data.message.body).call;
        fact.actor = actor_of(&data.target);
        break;
    case FLOW_RETURN:
        if (!fact.run)
            return;
        fact.kind = FACT_RETURNED;
        fact.failed = data.outcome == FLOW_FAILED;
        break;
    case FLOW_DECLINE:
        witness_decline(trial, fact, &data);
        return;
    case FLOW_TAIL_CALL:
        fact.kind = FACT_TAIL_CALLED;
        fact.actor = actor_of(&data.target);
        fact.releases_lock = data.flags & FLOW_RELEASE_LOCK;
        break;
    case FLOW_UPDATE:
        fact.kind = FACT_WROTE;
        fact.actor = actor_of(&data.target);
        fact.value = value_written(trial, &data);
        break;
    default:
        return;
    }
    trial_hear(trial, fact);
}

void witness_refused_tail_call(struct trial *trial, const struct record *record)
{
    struct flow_record data;
    CHECK(flow_take_record(record->body, &data));
    trial_hear(trial, (struct fact){.kind = FACT_RETURNED,
                                    .position = record->position,
                                    .member = record->member,
                                    .run = run_of(trial, record->member, data.ticket),
                                    .failed = true,
                                    .refused = true});
}

static void witness_effect(struct trial *trial, const struct record *record)
{
    struct fact fact = {.kind = FACT_GONE, .position = record->position, .member = record->member};
    switch (record->kind) {
    case RECORD_DATA:
        witness_data(trial, record);
        return;
    case RECORD_TERM:
        trial->tally->leaders++;
        return;
    case RECORD_VERSION:
        judge_upgrade(trial->judge, record->position);
        return;
    case RECORD_JOIN:
        fact.kind = FACT_JOINED;
        break;
    case RECORD_EVICT:
        trial->tally->evictions++;
        break;
    case RECORD_RECOVERY:
        trial->tally->recoveries++;
        fact.member = 0;
        break;
    case RECORD_LEAVE:
        break;
    default:
        return;
    }
    trial_hear(trial, fact);
}

void witness_record(struct server *server, const struct record *record, bool effective)
{
    struct trial *trial = server->trial;
    if (trial->verdict.code)
        return;
    struct error verdict;
    const int news = audit_apply(trial->audit, record, effective, &verdict);
    if (news < 0)
        trial_fail(trial, "%s", verdict.message);
    if (news < 0 || news == AUDIT_KNOWN)
        return;
    if (news == AUDIT_REWOUND) {
        world_trace(trial->world, "the log is lost from %" PRIu64, record->position);
        trial->tally->lost_tails++;
        judge_rewind(trial->judge, record->position);
        workloads_rewind(trial, record->position);
        accounts_rewind(trial, record->position);
    }
    trial->tally->records++;
    if (workloads_witness(server, record, effective))
        return;
    if (effective)
        witness_effect(trial, record);
    else
        trial->tally->skipped++;
}
