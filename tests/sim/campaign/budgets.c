/* Trials with a small memory budget. A topic that nothing else uses comes and goes as ballast, so
 * that the programs and the workloads are refused at times.
 *
 * A node says which records it refused, and the checkers hear nothing of those. So they still ask
 * that all accepted work finishes, and that nothing refused takes effect. */
#include "tests/sim/campaign/budgets.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/text.h"
#include "log/service/ledger.h"
#include "runtime/machine/machine.h"
#include "runtime/member/member.h"
#include "runtime/protocol/growth.h"
#include "tests/sim/campaign/workload_internal.h"

#define BALLAST "ballast"

enum {
    BUDGET_LEAST = 448 * KIB, /* An eighth of it takes the largest message. */
    BUDGET_STEP = 4 * KIB,
    BALLAST_LEAST = 174, /* Partitions. */
    BALLAST_MOST = 243,
    GROWTH_MAX = 64 * KIB, /* Of one record, but for the ballast. */
};

uint64_t budget_of(const struct server *server)
{
    const struct plan *plan = &server->trial->plan;
    if (!plan->budgeted)
        return 0;
    return BUDGET_LEAST + hash_number(plan->world.seed + server->id) % 8 * BUDGET_STEP;
}

void budgets_act(struct host *host)
{
    struct trial *trial = host->trial;
    if (!trial->plan.budgeted || !chance(trial, 15))
        return;
    struct topics_record record = {.type = TOPICS_DELETE, .topic = bytes_of_text(BALLAST)};
    if (chance(trial, 85)) {
        record.type = TOPICS_CREATE;
        record.partitions = BALLAST_LEAST + pick(trial, BALLAST_MOST - BALLAST_LEAST);
    }
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

bool budgets_excuse(struct trial *trial, const struct member_answer *answer)
{
    if (!trial->plan.budgeted || answer->status != -ENOBUFS)
        return false;
    const struct bytes text = answer->message.body, name = BYTES("memory budget");
    if (!memmem(text.data, text.size, name.data, name.size))
        trial_fail(trial, "memory: a refusal does not name the budget: %.*s", BYTES_ARGS(text));
    return true;
}

/* ---- Admission ---- */

/* The call of a preempted method is refused for that, before the budget is asked. */
static bool adds_work(const struct server *server, const struct record *record)
{
    struct flow_record taken;
    return flow_take_record(record->body, &taken) && taken.type == FLOW_REQUEST &&
           !taken.key.size && flow_last_result(node_flow(server->node)).outcome != FLOW_PREEMPTED;
}

/* `before` is the budget as the record found it. A deletion right behind another may be refused. */
static void judge_admission(const struct server *server, const struct record *record,
                            struct budget before, bool refused)
{
    struct trial *trial = server->trial;
    struct flow_record taken;
    const bool removes = flow_take_record(record->body, &taken)
                             ? flow_record_removes(&taken) && taken.type != FLOW_DELETE
                             : topics_record_removes(record->body);
    if (refused && (removes || !before.limit || before.used + GROWTH_MAX < before.limit / 2))
        trial_fail(trial, "memory: record %" PRIu64 " was refused with %" PRIu64 " bytes in use",
                   record->position, before.used);
    if (!refused && before.limit && before.used >= before.limit && adds_work(server, record))
        trial_fail(trial, "memory: record %" PRIu64 " was admitted past the budget",
                   record->position);
}

bool budgets_hide(struct server *server, const struct record *record, bool effective)
{
    struct trial *trial = server->trial;
    if (!trial->plan.budgeted || !effective ||
        (record->kind != RECORD_DATA && record->kind != RECORD_LEADER_DATA))
        return false;
    struct topics_record taken;
    const bool topics = topics_take_record(record->body, &taken);
    if (topics && bytes_are(taken.topic, BALLAST))
        return true;
    const bool refused = topics
                             ? node_broker(server->node)->topics->result.outcome == TOPICS_NO_MEMORY
                             : flow_last_result(node_flow(server->node)).outcome == FLOW_NO_MEMORY;
    if (server->memory_at + 1 == record->position)
        judge_admission(server, record, server->memory, refused);
    trial->tally->memory_refusals += refused;
    if (refused && record->body.data[0] == FLOW_TAIL_CALL)
        witness_refused_tail_call(trial, record);
    return refused;
}

void budgets_note_record(struct server *server, const struct record *record)
{
    server->memory = node_memory(server->node);
    server->memory_at = record->position;
}

bool budgets_settled(struct trial *trial, struct error *why_not)
{
    const struct server *leader = servers_leader(trial);
    if (!trial->calm || !leader)
        return true;
    uint64_t least = UINT64_MAX;
    EACH_SERVER(server, trial)
        if (server->standing == SERVER_VOTER)
            least = min_u64(least, budget_of(server));
    const uint64_t recorded = node_memory(leader->node).limit;
    if (recorded != least)
        fail(why_not, -EAGAIN, "the memory budget is %" PRIu64 ", and the least voter's %" PRIu64,
             recorded, least);
    return recorded == least;
}

/* ---- Counting again ---- */

struct recount {
    struct snapshot snapshot;
    struct ledger ledger;
};

static void load_item(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct recount *recount = CONTAINER_OF(snapshot, struct recount, snapshot);
    CHECK(ledger_load(&recount->ledger, section, item, NULL) == 0);
}

static void keep_nothing(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
}

void budgets_recount(struct trial *trial, struct ledger *ledger, uint64_t position)
{
    struct runtime_machine *fresh = runtime_machine_open(NULL, NULL);
    struct recount recount = {.snapshot = {.put = load_item, .keep = keep_nothing}};
    ledger_init(&recount.ledger, &fresh->machine, NULL, NULL);
    ledger_save_begin(ledger, &recount.snapshot, position);
    while (!ledger_save_step(ledger, MIB)) {
    }
    CHECK(ledger_loaded(&recount.ledger, position, NULL) == 0);
    if (fresh->machine.memory.used != ledger->machine->memory.used)
        trial_fail(trial,
                   "memory: at position %" PRIu64 " the count is %" PRIu64
                   ", and what is held comes to %" PRIu64,
                   position, ledger->machine->memory.used, fresh->machine.memory.used);
    ledger_free(&recount.ledger);
    runtime_machine_close(fresh);
}
