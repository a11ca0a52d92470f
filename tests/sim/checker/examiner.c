#include "tests/sim/checker/examiner.h"

#include <errno.h>

#include "tests/sim/checker/shelf.h"

#define BROKEN(...) fail(verdict, -EPROTO, __VA_ARGS__)

struct dossier {
    struct evidence *items;
    size_t count, capacity;
};

struct run {
    struct evidence start, end;
    struct dossier said;
};

struct job {
    uint32_t account;
    uint32_t first; /* The job that began its chain of tail calls. */
    uint64_t place; /* In its account's queue, or 0 if that is unknown. */
    bool owed, call, nested, reenters, may_time_out;
    bool failed, unlisted;
    unsigned issues, failures;
    uint32_t caller, calls; /* The run that called it last, and how often. */
    uint32_t results[EXAMINER_REPEATS], result_count;
};

struct account {
    uint32_t values[EXAMINER_KEYS];
    uint64_t changed_at, written_at; /* In any way, and outside a commit. */
    uint32_t holder;                 /* A job that has kept the lock, or 0. */
    uint32_t caller;                 /* The run that a re-entering call is nested in. */
};

/* What follows from the log. */
struct model {
    struct account accounts[EXAMINER_ACCOUNTS];
    struct shelf jobs, memories, successes;
    uint64_t places;
};

struct examiner {
    struct model model;
    struct dossier history; /* What made the model. */
    struct shelf runs, tokens;
};

static void file(struct dossier *dossier, const struct evidence *evidence)
{
    dossier->items =
        must_grow(dossier->items, &dossier->capacity, dossier->count + 1, sizeof *evidence);
    dossier->items[dossier->count++] = *evidence;
}

static struct run *run_at(struct examiner *examiner, uint32_t run)
{
    return shelf_at(&examiner->runs, run, sizeof(struct run));
}

static struct job *job_at(struct examiner *examiner, uint32_t job)
{
    return shelf_at(&examiner->model.jobs, job, sizeof(struct job));
}

static bool *success_of(struct examiner *examiner, uint32_t run)
{
    return shelf_at(&examiner->model.successes, run, sizeof(bool));
}

static uint32_t effect_number(struct examiner *examiner, const struct evidence *effect)
{
    CHECK(effect->ordinal < EXAMINER_REPEATS);
    return run_at(examiner, effect->run)->start.step * EXAMINER_REPEATS + effect->ordinal;
}

static uint32_t *memory_of(struct examiner *examiner, const struct evidence *effect)
{
    return shelf_at(&examiner->model.memories, effect_number(examiner, effect), sizeof(uint32_t));
}

/* ---- Judging a commit ---- */

/* The state as a run should find it. */
struct view {
    uint32_t values[EXAMINER_KEYS];
    const char *rules[EXAMINER_KEYS]; /* That promise each value. Null if none does. */
};

static void stage(struct view *view, const struct evidence *change, const char *rule)
{
    view->values[change->key] = change->value;
    view->rules[change->key] = rule;
}

/* Nothing holds a classic method's reads to the moment of its result. And the state that a call
 * re-enters is lost with the host that staged it. */
static struct view first_view(struct examiner *examiner, const struct run *run)
{
    const struct job *job = job_at(examiner, run->start.job);
    const struct account *account = &examiner->model.accounts[job->account];
    const char *rule = run->start.ahead ? "X7" : "X5";
    struct view view;
    for (size_t key = 0; key < EXAMINER_KEYS; key++) {
        view.values[key] = account->values[key];
        view.rules[key] = run->start.classic ? NULL : rule;
    }
    const struct run *outer = run_at(examiner, account->caller);
    if (job->reenters && outer->start.member == run->start.member)
        for (size_t i = 0; i < outer->said.count; i++)
            if (outer->said.items[i].kind == EVIDENCE_STAGED)
                stage(&view, &outer->said.items[i], "X4");
    return view;
}

static int check_count(const struct view *view, const struct evidence *count, struct error *verdict)
{
    uint32_t keys = 0;
    for (size_t key = 0; key < EXAMINER_KEYS; key++) {
        if (!view->rules[key])
            return 0;
        keys += view->values[key] != 0;
    }
    return keys == count->value
               ? 0
               : BROKEN("X1: run %u counted %u keys of %u", count->run, count->value, keys);
}

static int check_answer(struct examiner *examiner, const struct evidence *answer, const char *rule,
                        struct error *verdict)
{
    const struct job *job = job_at(examiner, answer->job);
    if (answer->ordinal < job->result_count && job->results[answer->ordinal] == answer->value)
        return 0;
    return BROKEN("%s: the caller of job %u got %u, which is not its result", rule, answer->job,
                  answer->value);
}

static int check_item(struct examiner *examiner, struct view *view, const struct evidence *item,
                      struct error *verdict)
{
    if (item->kind == EVIDENCE_COUNTED)
        return check_count(view, item, verdict);
    if (item->kind == EVIDENCE_HEARD)
        return check_answer(examiner, item, "X2", verdict);
    if (item->kind == EVIDENCE_READ && view->rules[item->key] &&
        view->values[item->key] != item->value)
        return BROKEN("%s: run %u read %u at key %u, which held %u", view->rules[item->key],
                      item->run, item->value, item->key, view->values[item->key]);
    if (item->kind == EVIDENCE_RECALLED) {
        const uint32_t memory = *memory_of(examiner, item);
        if (item->value != (memory == item->run ? 0 : memory))
            return BROKEN("X3: run %u recalled %u, and its step remembers %u", item->run,
                          item->value, memory);
    }
    if (item->kind == EVIDENCE_STAGED) {
        if (job_at(examiner, run_at(examiner, item->run)->start.job)->reenters)
            return BROKEN("X4: run %u changed the state that it re-entered", item->run);
        stage(view, item, "X1");
    }
    return 0;
}

static int check_owed(const struct job *job, const struct evidence *start, struct error *verdict)
{
    if (job->owed)
        return 0;
    if (!job->issues)
        return BROKEN("X1: run %u did job %u, which nothing committed", start->run, start->job);
    const char *rule = job->nested ? "X2" : "X1";
    return BROKEN("%s: run %u did job %u, which had ended", job->failed ? "X6" : rule, start->run,
                  start->job);
}

static int check_turn(struct examiner *examiner, const struct evidence *start,
                      struct error *verdict)
{
    const struct job *job = job_at(examiner, start->job);
    const uint32_t holder = examiner->model.accounts[job->account].holder;
    if (holder && holder != start->job)
        return BROKEN("%s: run %u got in while job %u kept the lock",
                      job_at(examiner, holder)->failures ? "X6" : "G6", start->run, holder);
    for (uint32_t number = 1; number < examiner->model.jobs.count; number++) {
        const struct job *other = job_at(examiner, number);
        if (other->owed && other->account == job->account && other->place &&
            other->place < job->place && !other->may_time_out)
            return BROKEN("%s: run %u overtook job %u", start->ahead ? "X7" : "G5", start->run,
                          number);
    }
    if (start->value && !*success_of(examiner, start->value))
        return BROKEN("X1: run %u has the instance of run %u, which did not commit", start->run,
                      start->value);
    return 0;
}

static int check_commit(struct examiner *examiner, const struct run *run, struct error *verdict)
{
    const struct evidence *start = &run->start;
    const struct job *job = job_at(examiner, start->job);
    int status = check_owed(job, start, verdict);
    if (status == 0 && !job->reenters)
        status = check_turn(examiner, start, verdict);
    if (status == 0 && !start->classic &&
        examiner->model.accounts[job->account].written_at > start->position)
        status = BROKEN("X5: run %u committed though its state was written meanwhile", start->run);
    struct view view = first_view(examiner, run);
    for (size_t i = 0; i < run->said.count && status == 0; i++)
        status = check_item(examiner, &view, &run->said.items[i], verdict);
    return status;
}

/* ---- Judging the rest ---- */

/* The world outside sees the key of every attempt, whether or not that commits. */
static int check_token(struct examiner *examiner, const struct evidence *effect,
                       struct error *verdict)
{
    uint64_t *token = shelf_at(&examiner->tokens, effect_number(examiner, effect), sizeof *token);
    if (*token && *token != effect->token)
        return BROKEN("X3: run %u has another idempotency key than an earlier attempt",
                      effect->run);
    for (size_t i = 0; !*token && i < examiner->tokens.count; i++)
        if (*(uint64_t *)examiner->tokens.items[i] == effect->token)
            return BROKEN("X3: run %u has the idempotency key of another effect", effect->run);
    *token = effect->token;
    return 0;
}

static int check(struct examiner *examiner, const struct evidence *evidence, struct error *verdict)
{
    const struct job *job = job_at(examiner, evidence->job);
    const struct account *account = &examiner->model.accounts[evidence->account];
    const struct run *run = run_at(examiner, evidence->run);
    switch (evidence->kind) {
    case EVIDENCE_RECALLED:
        return check_token(examiner, evidence, verdict);
    case EVIDENCE_COMMITTED:
        return check_commit(examiner, run, verdict);
    case EVIDENCE_REFUSED:
        return check_owed(job_at(examiner, run->start.job), &run->start, verdict);
    case EVIDENCE_ANSWERED:
        return check_answer(examiner, evidence, "X1", verdict);
    case EVIDENCE_DROPPED: /* A call that times out is listed if its caller has gone. */
        return job->failed || job->may_time_out
                   ? 0
                   : BROKEN("X6: job %u is in the failed list too soon", evidence->job);
    case EVIDENCE_TIMED_OUT:
        return job->may_time_out ? 0 : BROKEN("X7: job %u ran and timed out", evidence->job);
    case EVIDENCE_INSPECTED:
        if (account->changed_at > evidence->since ||
            account->values[evidence->key] == evidence->value)
            return 0;
        return BROKEN("X1: account %u has %u at key %u, where %u was committed", evidence->account,
                      evidence->value, evidence->key, account->values[evidence->key]);
    default:
        return 0;
    }
}

/* ---- The model ---- */

static struct job *issue(struct examiner *examiner, const struct evidence *evidence)
{
    struct job *job = job_at(examiner, evidence->job);
    job->account = evidence->account;
    job->first = evidence->job;
    job->place = evidence->unordered || evidence->reenters ? 0 : ++examiner->model.places;
    job->owed = true;
    job->call = evidence->call;
    job->reenters = evidence->reenters;
    job->may_time_out = evidence->may_time_out;
    job->issues++;
    job->failures = 0;
    return job;
}

static void apply_call(struct examiner *examiner, const struct evidence *call)
{
    const struct job *outer = job_at(examiner, run_at(examiner, call->run)->start.job);
    examiner->model.accounts[outer->account].caller = call->run;
    struct job *job = job_at(examiner, call->job);
    job->calls = job->caller == call->run ? job->calls + 1 : 1;
    job->caller = call->run;
    if (job->calls > job->issues) {
        issue(examiner, call);
        job->call = job->nested = true;
    }
}

static void change(struct account *account, const struct evidence *evidence, uint64_t position)
{
    account->values[evidence->key] = evidence->value;
    account->changed_at = position;
}

static void apply_success(struct examiner *examiner, const struct run *run, uint64_t position)
{
    const struct job *job = job_at(examiner, run->start.job);
    struct account *account = &examiner->model.accounts[job->account];
    *success_of(examiner, run->start.run) = true;
    for (size_t i = 0; i < run->said.count; i++) {
        const struct evidence *item = &run->said.items[i];
        if (item->kind == EVIDENCE_STAGED)
            change(account, item, position);
        else if (item->kind == EVIDENCE_SENT)
            issue(examiner, item);
    }
    if (run->end.ending != ENDING_TAIL_CALL)
        return;
    struct job *next = issue(examiner, &run->end);
    next->first = job->first;
    next->call = job->call;
    if (run->end.keeps_lock) {
        next->place = 0;
        account->holder = run->end.job;
    }
}

static bool is_retried(const struct job *job, const struct run *run)
{
    return !run->start.classic && run->end.ending != ENDING_TERMINAL &&
           job->failures < EXAMINER_RETRIES && (!job->call || run->end.ending == ENDING_RETRY);
}

static void apply_ending(struct examiner *examiner, const struct evidence *evidence)
{
    const struct run *run = run_at(examiner, evidence->run);
    const bool refused = evidence->kind == EVIDENCE_REFUSED;
    const bool failed = refused || run->end.ending >= ENDING_FAILURE;
    struct job *job = job_at(examiner, run->start.job);
    job->may_time_out = false;
    job->owed = failed && is_retried(job, run);
    job->failures += failed;
    if (!job->reenters)
        examiner->model.accounts[job->account].holder = job->owed ? run->start.job : 0;
    if (job->owed)
        return;
    job->failed |= failed;
    job->unlisted = failed && !job->call;
    if (!failed)
        apply_success(examiner, run, evidence->position);
    struct job *first = job_at(examiner, job->first);
    if ((failed || run->end.ending == ENDING_RESULT) && first->result_count < EXAMINER_REPEATS)
        first->results[first->result_count++] = refused ? 0 : run->end.value;
}

static void apply(struct examiner *examiner, const struct evidence *evidence)
{
    struct account *account = &examiner->model.accounts[evidence->account];
    if (evidence->kind == EVIDENCE_REQUESTED) {
        issue(examiner, evidence);
    } else if (evidence->kind == EVIDENCE_CALLED) {
        apply_call(examiner, evidence);
    } else if (evidence->kind == EVIDENCE_WROTE) {
        change(account, evidence, evidence->position);
        account->written_at = evidence->position;
    } else if (evidence->kind == EVIDENCE_REMEMBERED && !*memory_of(examiner, evidence)) {
        *memory_of(examiner, evidence) = evidence->run;
    } else if (evidence->kind == EVIDENCE_COMMITTED || evidence->kind == EVIDENCE_REFUSED) {
        apply_ending(examiner, evidence);
    } else if (evidence->kind == EVIDENCE_DROPPED) {
        struct job *job = job_at(examiner, evidence->job);
        job->unlisted = job->owed = false;
    } else if (evidence->kind == EVIDENCE_TIMED_OUT) {
        job_at(examiner, evidence->job)->owed = false;
    }
}

static void model_clear(struct model *model)
{
    shelf_free(&model->jobs);
    shelf_free(&model->memories);
    shelf_free(&model->successes);
    *model = (struct model){0};
}

/* ---- The interface ---- */

struct examiner *examiner_open(void)
{
    return NEW(struct examiner);
}

void examiner_close(struct examiner *examiner)
{
    for (uint32_t run = 0; run < examiner->runs.count; run++)
        free(run_at(examiner, run)->said.items);
    shelf_free(&examiner->runs);
    shelf_free(&examiner->tokens);
    model_clear(&examiner->model);
    free(examiner->history.items);
    free(examiner);
}

int examiner_hear(struct examiner *examiner, const struct evidence *evidence, struct error *verdict)
{
    const int status = check(examiner, evidence, verdict);
    if (status < 0)
        return status;
    struct run *run = run_at(examiner, evidence->run);
    if (evidence->kind == EVIDENCE_STARTED) {
        run->start = *evidence;
    } else if (evidence->kind == EVIDENCE_ENDED) {
        run->end = *evidence;
    } else if (evidence->kind < EVIDENCE_ENDED) {
        file(&run->said, evidence);
    } else {
        file(&examiner->history, evidence);
        apply(examiner, evidence);
    }
    return 0;
}

/* What runs have said stays, since another leader's log may still hold their commits. */
void examiner_rewind(struct examiner *examiner, uint64_t position)
{
    struct dossier *history = &examiner->history;
    while (history->count && history->items[history->count - 1].position >= position)
        history->count--;
    model_clear(&examiner->model);
    for (size_t i = 0; i < history->count; i++)
        apply(examiner, &history->items[i]);
}

int examiner_finished(const struct examiner *examiner, struct error *verdict)
{
    for (uint32_t number = 1; number < examiner->model.jobs.count; number++) {
        const struct job *job = examiner->model.jobs.items[number];
        if (job->owed && !job->may_time_out)
            return BROKEN("%s: job %u has not ended", job->failures ? "X6" : "X1", number);
        if (job->unlisted)
            return BROKEN("X6: job %u has failed, and is not in the failed list", number);
    }
    return 0;
}
