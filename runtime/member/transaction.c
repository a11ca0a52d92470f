#include "runtime/member/transaction.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/member/pipeline.h"

/* ---- Beginning and ending ---- */

/* The atomic method that a read-only one re-enters. Null if it has stopped, as after a crash. */
static struct execution *outer_of(const struct execution *inner)
{
    const uint64_t request = inner->invocation.delivery.outer;
    struct table_entry *entry =
        request ? table_find(&inner->member->hosting.executions, hash_counter(request)) : NULL;
    for (; entry; entry = table_find_next(entry)) {
        struct execution *outer = CONTAINER_OF(entry, struct execution, entry);
        if (outer->transaction && !outer->revoked)
            return outer;
    }
    return NULL;
}

void transaction_begin(struct execution *execution)
{
    struct hosting *hosting = &execution->member->hosting;
    struct flow_delivery *delivery = &execution->invocation.delivery;
    struct hosted_instance *hosted = resident_of(execution);
    const struct execution *outer = outer_of(execution);
    if (outer && outer_of(outer)) /* Only the outermost can have changed anything. */
        delivery->outer = outer->invocation.delivery.outer;
    if (!execution->policy)
        return;

    struct transaction *transaction =
        object_pool_take(&hosting->transaction_pool, sizeof *transaction);
    *transaction = (struct transaction){.execution = execution, .effects = transaction->effects};
    list_init(&transaction->reads);
    execution->transaction = transaction;
    execution->invocation.atomic = true;
    if (!hosted)
        return;
    /* What is sent ahead does not know what those before it will write. */
    const bool stateless = (delivery->flags & FLOW_STATELESS) && !(delivery->flags & FLOW_AHEAD);
    state_cache_open(&hosting->caches, &hosted->cache, delivery->version, stateless);
}

static void free_transaction(void *object)
{
    struct transaction *transaction = object;
    buffer_free(&transaction->effects);
    free(transaction);
}

static void release(struct execution *execution)
{
    struct transaction *transaction = execution->transaction;
    execution->transaction = NULL;
    execution->invocation.atomic = false;
    state_reads_detach(transaction);
    memories_clear(transaction);
    state_layer_clear(&transaction->changes);
    buffer_reset(&transaction->effects, POOLED_BUFFER_BYTES_MAX);
    free(transaction->doom);
    object_pool_give(&execution->member->hosting.transaction_pool, transaction, free_transaction);
}

void transaction_abort(struct execution *execution)
{
    if (resident_of(execution))
        resident_of(execution)->spoiled = true;
    release(execution);
}

void transactions_free(struct member *member)
{
    object_pool_free(&member->hosting.transaction_pool, free_transaction);
    buffer_free(&member->hosting.scratch);
    memories_free(member);
}

struct transaction *transaction_visible_to(const struct invocation *from)
{
    const struct execution *execution = execution_of(from);
    const struct execution *outer = outer_of(execution);
    return outer ? outer->transaction : execution->transaction;
}

struct state_cache *transaction_cache(const struct transaction *transaction)
{
    const struct execution *execution = transaction->execution;
    const struct hosted_instance *hosted = resident_of(execution);
    return hosted && hosted->cache->version == execution->invocation.delivery.version
               ? hosted->cache
               : NULL;
}

/* ---- Staging ---- */

/* A method that overlooks the error must not commit the rest of its work. */
static int doom(struct transaction *transaction, const struct error *why, struct error *error)
{
    if (transaction && !transaction->doom) {
        transaction->doom = NEW(struct error);
        *transaction->doom = *why;
    }
    return fail(error, why->code, "%s", why->message);
}

static int check_size(struct transaction *transaction, size_t bytes, struct error *error)
{
    const size_t limit = transaction->execution->member->payload_max;
    struct error why;
    if (transaction->effect_count > FLOW_EFFECTS_MAX)
        fail(&why, -EMSGSIZE,
             "an atomic method may make at most %d tells, events and reminders; split it with a "
             "tail call",
             FLOW_EFFECTS_MAX);
    else if (bytes > limit)
        fail(&why, -EMSGSIZE,
             "an atomic method's changes, tells, events, reminders and result are together over "
             "the cluster's limit of %zu bytes (--payload-max, or an eighth of --memory); split it "
             "with a tail call",
             limit);
    else
        return 0;
    return doom(transaction, &why, error);
}

static size_t staged_bytes(const struct transaction *transaction)
{
    return state_layer_changes_bytes_min(&transaction->changes) + transaction->effects.size;
}

static int end_staging(struct transaction *transaction, struct error *error)
{
    const int status = check_size(transaction, staged_bytes(transaction), error);
    return status < 0 ? status : MEMBER_DONE;
}

/* Before anything is copied, so that one huge part costs no memory. */
static int begin_staging(struct transaction *transaction, size_t bytes, struct error *error)
{
    return transaction->doom ? doom(transaction, transaction->doom, error)
                             : check_size(transaction, bytes, error);
}

static int stage_changes(struct transaction *transaction, const struct flow_record *update,
                         struct error *error)
{
    int status = begin_staging(transaction, update->message.body.size, error);
    if (status == 0)
        status = flow_check_record(update, error);
    if (status < 0)
        return status;
    struct reader changes = reader_of(update->message.body);
    for (struct flow_change change; flow_take_change(&changes, &change);)
        state_layer_apply(&transaction->changes, &change);
    return end_staging(transaction, error);
}

static int end_effect(struct transaction *transaction, size_t start, struct error *error)
{
    flow_end_effect(&transaction->effects, start);
    transaction->effect_count++;
    return end_staging(transaction, error);
}

static int stage_effect(struct transaction *transaction, const struct flow_record *record,
                        struct error *error)
{
    int status = begin_staging(transaction, record->message.body.size, error);
    if (status == 0)
        status = member_check(transaction->execution->member, record, error);
    if (status < 0)
        return status;
    struct flow_record effect = *record;
    effect.flags &= ~(uint64_t)FLOW_WANTS_ANSWER;
    if (effect.type == FLOW_REQUEST)
        inherit_trace(&effect.trace, &transaction->execution->invocation);
    const size_t start = flow_begin_effect(&transaction->effects);
    flow_put_record(&transaction->effects, &effect);
    return end_effect(transaction, start, error);
}

int transaction_publish(const struct invocation *from, struct bytes head, struct bytes body,
                        struct error *error)
{
    struct execution *execution = execution_of(from);
    struct transaction *transaction = execution->transaction;
    int status = requests_check_asker(execution->member, from, error);
    if (status == 0)
        status = begin_staging(transaction, body.size, error);
    if (status < 0)
        return status;
    const size_t start = flow_begin_effect(&transaction->effects);
    put_bytes(&transaction->effects, head);
    put_bytes(&transaction->effects, body);
    return end_effect(transaction, start, error);
}

int transaction_confirm(const struct invocation *from, struct error *error)
{
    const struct execution *execution = execution_of(from);
    return pipeline_confirm(execution) ? 0 : requests_starve(execution->member, error);
}

static int update(struct transaction *transaction, const struct flow_record *record, bool own,
                  struct error *error)
{
    if (own)
        return stage_changes(transaction, record, error);
    if (record->target.kind != FLOW_ACTOR)
        return flow_check_record(record, error);
    return fail(error, -EINVAL,
                "an atomic method can change only its own actor's state; tell or call %.*s[%.*s]",
                BYTES_ARGS(record->target.type), BYTES_ARGS(record->target.id));
}

static bool is_effect(const struct flow_record *record)
{
    if (record->type == FLOW_REQUEST || record->type == FLOW_DELETE)
        return !(record->flags & FLOW_WANTS_ANSWER);
    return record->type == FLOW_REMIND || record->type == FLOW_UNREMIND;
}

int transaction_send(const struct invocation *from, const struct flow_record *record,
                     struct member_request *request, struct error *error)
{
    struct member *member = execution_of(from)->member;
    struct transaction *transaction = execution_of(from)->transaction;
    const bool own = record->type == FLOW_UPDATE && is_own_actor(from, &record->target);
    if (own && (from->delivery.flags & FLOW_READ_ONLY)) {
        struct error why;
        fail(&why, -EROFS, "%s", flow_outcome_text(FLOW_REENTERED));
        return doom(transaction, &why, error);
    }
    if (!transaction)
        return requests_send(member, from, record, request, error);
    if (record->type == FLOW_UPDATE)
        return update(transaction, record, own, error);
    if (is_effect(record))
        return stage_effect(transaction, record, error);

    if (record->type == FLOW_REQUEST && !record->key.size)
        return memories_call(transaction, record, request, error);
    struct flow_record marked = *record;
    marked.flags |= record->type == FLOW_REQUEST ? FLOW_FROM_ATOMIC : 0;
    const int status = transaction_confirm(from, error);
    return status < 0 ? status : requests_send(member, from, &marked, request, error);
}

/* ---- Committing ---- */

void member_fail(struct invocation *invocation, enum member_failure failure,
                 struct flow_message message)
{
    if (invocation->atomic)
        execution_of(invocation)->transaction->failure = failure;
    member_return(invocation, FLOW_FAILED, message);
}

/* Adds what is staged to a successful commit, or turns it into the failure that it is doomed to. */
static void add_staged(struct transaction *transaction, struct flow_record *commit)
{
    struct buffer *changes = &transaction->execution->member->hosting.scratch;
    buffer_reset(changes, SCRATCH_BYTES_KEPT);
    if (!transaction->doom) {
        state_layer_put_changes(changes, &transaction->changes);
        (void)check_size(transaction,
                         changes->size + transaction->effects.size + commit->message.body.size,
                         NULL);
    }
    if (transaction->doom) {
        commit->flags = 0;
        commit->outcome = FLOW_FAILED;
        commit->message = (struct flow_message){.body = bytes_of_text(transaction->doom->message)};
        return;
    }
    commit->changes = buffer_bytes(changes);
    commit->effects = buffer_bytes(&transaction->effects);
}

static void note_failure(const struct transaction *transaction, struct flow_record *commit)
{
    const struct execution *execution = transaction->execution;
    if (transaction->doom || transaction->failure == MEMBER_FAILURE_TERMINAL)
        commit->retry.limit = 0;
    else if (transaction->failure == MEMBER_FAILURE_RETRY)
        commit->flags |= FLOW_RETRY_CALL;
    if (resident_of(execution))
        resident_of(execution)->spoiled = true;
}

void transaction_commit(struct execution *execution, const struct flow_record *ending)
{
    struct member *member = execution->member;
    struct transaction *transaction = execution->transaction;
    struct flow_record commit = *ending;
    commit.type = FLOW_COMMIT;
    commit.flags |= ending->type == FLOW_TAIL_CALL ? FLOW_CONTINUES : 0;
    commit.version = execution->invocation.delivery.version;
    commit.retry = execution->policy->retry;
    if (commit.outcome == FLOW_OK)
        add_staged(transaction, &commit);
    if (commit.outcome != FLOW_OK)
        note_failure(transaction, &commit);
    commit.flags |= execution->policy->pipelined ? FLOW_PIPELINE : 0;
    execution_send_ending(execution, &commit);
    if (commit.outcome != FLOW_OK || execution->invocation.preempted) {
        transaction_abort(execution);
        return;
    }
    /* If the flow refuses the commit, it changes the version. */
    struct state_cache *cache = commit.changes.size ? transaction_cache(transaction) : NULL;
    if (cache)
        state_cache_absorb(&member->hosting.caches, cache, &transaction->changes);
    release(execution);
}
