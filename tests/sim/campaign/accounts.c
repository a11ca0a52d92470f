/* The accounts' clients, and their records in the examiner's terms. Of the flow it uses the
 * decoders, and its word on whether a record was accepted. */
#include "tests/sim/campaign/accounts_internal.h"

#include <errno.h>

#include "engine/base/text.h"
#include "tests/sim/campaign/workload_internal.h"

enum { ROOT_FUEL = 3, BURST_MAX = 12 };

static const char *const types[] = {"Plain", "Pipelined"};

void accounts_open(struct trial *trial)
{
    trial->accounts = NEW(struct accounts);
    trial->accounts->examiner = examiner_open();
}

void accounts_close(struct trial *trial)
{
    struct accounts *accounts = trial->accounts;
    examiner_close(accounts->examiner);
    shelf_free(&accounts->jobs);
    shelf_free(&accounts->steps);
    shelf_free(&accounts->runs);
    free(accounts);
}

bool accounts_settled(struct trial *trial, struct error *why_not)
{
    return examiner_finished(trial->accounts->examiner, why_not) == 0;
}

void testify(struct trial *trial, struct evidence evidence)
{
    if (trial->verdict.code)
        return;
    evidence.position = audit_last(trial->audit);
    world_trace(trial->world, "evidence %d: run %u job %u account %u key %u value %u ending %d",
                evidence.kind, evidence.run, evidence.job, evidence.account, evidence.key,
                evidence.value, evidence.ending);
    struct error verdict;
    if (examiner_hear(trial->accounts->examiner, &evidence, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
}

/* ---- Names and numbers ---- */

struct bytes account_key(uint32_t key)
{
    return bytes_of(&"k0k1k2"[2 * (size_t)key], 2);
}

struct flow_target account_target(uint32_t account)
{
    return (struct flow_target){FLOW_ACTOR, bytes_of_text(types[account % 2]),
                                bytes_of(&"a0a1a2a3"[2 * (size_t)account], 2)};
}

bool is_account(const struct flow_target *target)
{
    return bytes_are(target->type, types[0]) || bytes_are(target->type, types[1]);
}

struct bytes account_method(const struct account_job *job)
{
    return bytes_of_text(job->classic ? "classic" : "atomic");
}

uint32_t number_in(struct bytes bytes)
{
    return bytes.size == sizeof(uint32_t) ? load_u32(bytes.data) : 0;
}

struct account_job *account_job_at(struct trial *trial, uint32_t job)
{
    return shelf_at(&trial->accounts->jobs, job, sizeof(struct account_job));
}

uint32_t account_job_add(struct trial *trial, struct account_job job)
{
    const uint32_t number = ++trial->accounts->job_count;
    job.first = job.first ? job.first : number;
    *account_job_at(trial, number) = job;
    return number;
}

struct account_step *account_step_at(struct trial *trial, uint32_t step)
{
    return shelf_at(&trial->accounts->steps, step, sizeof(struct account_step));
}

struct account_run *account_run_at(struct trial *trial, uint32_t run)
{
    return shelf_at(&trial->accounts->runs, run, sizeof(struct account_run));
}

struct flow_record account_update(struct buffer *changes, uint32_t account, uint32_t key,
                                  uint32_t value)
{
    flow_put_change(changes, &(struct flow_change){value ? FLOW_SET : FLOW_REMOVE, account_key(key),
                                                   bytes_of(&value, value ? sizeof value : 0)});
    return (struct flow_record){.type = FLOW_UPDATE,
                                .target = account_target(account),
                                .message.body = buffer_bytes(changes)};
}

/* ---- Hosts ---- */

void accounts_offer(struct host *host)
{
    struct trial *trial = host->trial;
    for (size_t i = 0; i < COUNT_OF(types) && host->index + 1 < trial->plan.hosts; i++)
        if (host->index == 0 || chance(trial, 75))
            flow_put_offer(&host->offers, FLOW_ACTOR, bytes_of_text(types[i]));
}

const struct atomic_policy *account_policy(void *context, const struct flow_delivery *delivery)
{
    static const struct atomic_policy policies[] = {
        {{EXAMINER_RETRIES, 2 * MILLISECOND, 20 * MILLISECOND}, .pipelined = false},
        {{EXAMINER_RETRIES, 2 * MILLISECOND, 20 * MILLISECOND}, .pipelined = true},
    };
    return bytes_are(delivery->method, "atomic")
               ? &policies[bytes_are(delivery->target.type, types[1])]
               : NULL;
}

/* ---- Clients ---- */

/* The topic comes second, so that every event has a subscriber. Until then commits are refused. */
static void found_journal(struct host *host)
{
    const struct bytes name = bytes_of_text(JOURNAL);
    struct topics_record record = {.type = TOPICS_CREATE, .topic = name, .partitions = 2};
    CHECK(topic_settings_set(&record.settings, TOPIC_RETENTION_MS, TOPIC_UNLIMITED, NULL) == 0);
    if (!host->trial->accounts->subscribed_at)
        record = (struct topics_record){.type = TOPICS_SUBSCRIBE,
                                        .subscription = {account_target(SUBSCRIBER), name, name,
                                                         bytes_of_text("atomic"), .oldest = true}};
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

static void answered(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status == -ETIMEDOUT)
        testify(trial, (struct evidence){EVIDENCE_TIMED_OUT, .job = about.value});
    else if (reply->status == 0 || reply->status == -EREMOTEIO)
        testify(trial, (struct evidence){EVIDENCE_ANSWERED, .job = about.value,
                                         .value = number_in(reply->body)});
}

/* A call is detached, so that no policy for a failed caller ends it. */
static void request(struct host *host, uint32_t account, uint32_t fuel)
{
    struct trial *trial = host->trial;
    const struct account_job job = {account, .fuel = fuel, .classic = chance(trial, 8)};
    const uint32_t number = account_job_add(trial, job);
    struct flow_record record = {.type = FLOW_REQUEST,
                                 .target = account_target(account),
                                 .name = account_method(&job),
                                 .message.body = bytes_of(&number, sizeof number)};
    if (chance(trial, 50))
        record.flags = FLOW_WANTS_ANSWER | FLOW_DETACHED;
    if (record.flags && chance(trial, 10))
        record.timeout = (1 + pick(trial, 30)) * MILLISECOND;
    send_to_flow(host, &record, (struct observation){.value = number},
                 record.flags ? answered : NULL);
}

static void inspected(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct reader rows = reply->page.rows;
    struct flow_pair pair;
    if (reply->status == 0)
        testify(trial, (struct evidence){
                           EVIDENCE_INSPECTED, .since = about.since, .account = about.actor,
                           .key = about.value,
                           .value = flow_take_pair(&rows, &pair) ? number_in(pair.value) : 0});
}

static void use_state_from_outside(struct host *host, uint32_t account)
{
    struct trial *trial = host->trial;
    const uint32_t key = pick(trial, EXAMINER_KEYS);
    if (chance(trial, 50)) {
        const struct flow_query query = {FLOW_QUERY_GET, .application = bytes_of_text(APPLICATION),
                                         account_target(account), account_key(key)};
        ask_flow(host, &query, (struct observation){.actor = account, .value = key}, inspected);
        return;
    }
    struct buffer changes = {0};
    const struct flow_record record =
        account_update(&changes, account, key, ++trial->accounts->values);
    send_to_flow(host, &record, (struct observation){0}, NULL);
    buffer_free(&changes);
}

void accounts_act(struct host *host)
{
    struct trial *trial = host->trial;
    if (!trial->accounts->created_at && chance(trial, 50))
        found_journal(host);
    const uint32_t account = pick(trial, EXAMINER_ACCOUNTS), roll = pick(trial, 100);
    if (roll < 35)
        use_state_from_outside(host, account);
    else if (roll < 65)
        request(host, account, 1 + pick(trial, ROOT_FUEL));
    else if (roll < 80) /* A queue, for a pipeline to work on. */
        for (unsigned left = 2 + pick(trial, BURST_MAX - 1); left > 0; left--)
            request(host, account, chance(trial, 25));
}

/* ---- The log ---- */

static uint32_t run_of(struct trial *trial, uint64_t member, struct flow_ticket ticket)
{
    uint32_t run = ticket.request ? trial->accounts->run_count : 0;
    for (; run > 0; run--) {
        const struct dispatch *dispatch = &account_run_at(trial, run)->dispatch;
        if (dispatch->member == member && dispatch->ticket.request == ticket.request &&
            dispatch->ticket.dispatch == ticket.dispatch)
            break;
    }
    return run;
}

static bool witness_journal(struct accounts *accounts, const struct record *source)
{
    struct topics_record record;
    CHECK(topics_take_record(source->body, &record));
    uint64_t *at = NULL;
    if (record.type == TOPICS_CREATE && bytes_are(record.topic, JOURNAL))
        at = &accounts->created_at;
    else if (record.type == TOPICS_SUBSCRIBE && is_account(&record.subscription.actor))
        at = &accounts->subscribed_at;
    if (at && !*at)
        *at = source->position;
    return at;
}

static void witness_request(struct trial *trial, const struct flow_record *record, uint32_t run)
{
    const uint32_t number = number_in(record->message.body);
    const struct account_job *job = account_job_at(trial, number);
    const bool reenters = job->held >> job->account & 1;
    trial->tally->atomic_reentries += reenters;
    testify(trial,
            (struct evidence){run ? EVIDENCE_CALLED : EVIDENCE_REQUESTED, .run = run, .job = number,
                              .account = job->account, .call = record->flags & FLOW_WANTS_ANSWER,
                              .may_time_out = record->timeout > 0, .reenters = reenters});
}

static void witness_update(struct trial *trial, const struct flow_record *record)
{
    struct reader changes = reader_of(record->message.body);
    for (struct flow_change change; flow_take_change(&changes, &change);)
        testify(trial, (struct evidence){
                           EVIDENCE_WROTE, .account = number_in_name(record->target.id),
                           .key = number_in_name(change.key), .value = number_in(change.value)});
}

static void witness_commit(struct trial *trial, uint32_t run, enum flow_outcome outcome)
{
    trial->tally->transactions += outcome == FLOW_OK;
    trial->tally->conflicts += outcome == FLOW_CONFLICT;
    trial->tally->revoked_commits += outcome == FLOW_NOT_FOUND;
    trial->tally->late_refusals += outcome == FLOW_NO_SPACE;
    if (outcome == FLOW_OK) {
        testify(trial, (struct evidence){EVIDENCE_COMMITTED, .run = run});
    } else if (outcome == FLOW_NO_TOPIC || outcome == FLOW_NO_SPACE || outcome == FLOW_NO_MEMORY) {
        trial->tally->refused_commits++;
        testify(trial, (struct evidence){EVIDENCE_REFUSED, .run = run});
    } else if (outcome != FLOW_CONFLICT && outcome != FLOW_NOT_FOUND) {
        trial_fail(trial, "X1: the commit of run %u is %s", run, flow_outcome_name(outcome));
    }
}

static void witness_accepted(struct trial *trial, const struct flow_record *record, uint32_t run)
{
    if (record->type == FLOW_REQUEST)
        witness_request(trial, record, run);
    else if (record->type == FLOW_UPDATE)
        witness_update(trial, record);
    else if (record->type == FLOW_RETURN)
        testify(trial, (struct evidence){EVIDENCE_COMMITTED, .run = run});
    else if (record->type == FLOW_REMEMBER)
        testify(trial, (struct evidence){EVIDENCE_REMEMBERED, .run = run,
                                         .ordinal = number_in(record->message.attributes)});
}

bool accounts_witness(struct server *server, const struct record *source)
{
    struct trial *trial = server->trial;
    if (!trial->plan.atomic || source->kind != RECORD_DATA)
        return false;
    if (source->body.data[0] >= FLOW_TOPICS_FIRST && source->body.data[0] <= FLOW_TOPICS_LAST)
        return witness_journal(trial->accounts, source);
    struct flow_record record;
    if (!flow_take_record(source->body, &record))
        return false;
    const uint32_t run = run_of(trial, source->member, record.ticket);
    if (!run && !is_account(&record.target))
        return false;
    const enum flow_outcome outcome = flow_last_result(node_flow(server->node)).outcome;
    if (record.type == FLOW_COMMIT)
        witness_commit(trial, run, outcome);
    else if (outcome == FLOW_OK)
        witness_accepted(trial, &record, run);
    return true;
}

void accounts_witness_drop(struct trial *trial, uint32_t job)
{
    testify(trial, (struct evidence){EVIDENCE_DROPPED, .job = job});
}

void accounts_rewind(struct trial *trial, uint64_t position)
{
    struct accounts *accounts = trial->accounts;
    examiner_rewind(accounts->examiner, position);
    for (uint32_t number = 1; number <= accounts->step_count; number++) {
        struct account_step *step = account_step_at(trial, number);
        step->doubtful |= step->position >= position;
    }
    if (accounts->subscribed_at >= position)
        accounts->subscribed_at = 0;
    if (accounts->created_at >= position)
        accounts->created_at = 0;
}
