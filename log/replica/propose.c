/* The leader's open batch. Whatever a turn proposes is sealed together: that is the group commit.
 */
#include "log/format/budget.h"
#include "log/replica/internal.h"

#define TIMING_INTERVAL (100 * MILLISECOND)

/* A member learns the fate of these wherever it takes its deliveries. */
#define MEMBER_KINDS (1U << RECORD_DATA | 1U << RECORD_ACKNOWLEDGE | 1U << RECORD_BARRIER)

static bool is_in_office(const struct replica *replica)
{
    return replica->raft.role == RAFT_LEADER && replica->raft.saved.term == replica->proposals.term;
}

static void take_office(struct replica *replica)
{
    struct proposals *proposals = &replica->proposals;
    proposals->term = replica->raft.saved.term;
    clocks_become_leader(replica);
    proposals->unapplied_bytes = 0;
    proposals->timed_position = 0;
    proposals->ready_at = NEVER;
    proposals->version = 0;
}

/* Only a sample is timed, since the leader has to await a batch to know when it commits. */
static bool time_if_due(struct replica *replica, uint64_t position)
{
    struct proposals *proposals = &replica->proposals;
    const uint64_t now = replica_now(replica);
    if (proposals->timed_position || now - proposals->timed_since < TIMING_INTERVAL)
        return false;
    proposals->timed_position = position;
    proposals->timed_since = now;
    return true;
}

void proposals_seal(struct replica *replica)
{
    struct proposals *proposals = &replica->proposals;
    struct raft *raft = &replica->raft;
    if (proposals->builder.count == 0)
        return;
    if (is_in_office(replica)) {
        struct batch batch =
            batch_seal(&proposals->builder, raft->term_map.last + 1, proposals->term,
                       replica_time(replica), &proposals->compressor);
        batch_builder_share(&proposals->builder, &batch);
        const bool timed = time_if_due(replica, batch.last);
        const size_t plain_bytes = BATCH_HEADER_BYTES + batch.expanded_bytes;
        raft_appended(raft, replica_now(replica), batch.last, plain_bytes,
                      timed || proposals->awaited || (batch.kinds & ~MEMBER_KINDS));
        disk_append(replica, &batch);
        shared_release(batch.memory);

        proposals->unapplied_bytes += plain_bytes;
        replica->stats.batches_proposed++;
    }
    proposals->awaited = false;
    batch_builder_reset(&proposals->builder);
}

uint64_t replica_propose_parts(struct replica *replica, enum record_kind kind, uint64_t member,
                               uint64_t sequence, struct bytes head, struct bytes rest)
{
    const size_t size = head.size + rest.size;
    CHECK(kind != RECORD_TERM && kind != RECORD_NODES && kind != RECORD_VERSION &&
          size <= REPLICA_RECORD_BYTES_MAX);
    if (!replica->view.leading || !replica_is_sound(replica) || !is_in_office(replica) ||
        !raft_accepting(&replica->raft))
        return 0;

    struct batch_builder *builder = &replica->proposals.builder;
    if (builder->count == 0)
        replica_wake(replica);
    uint8_t *body = batch_add_blank(builder, kind, member, sequence, size);
    bytes_copy(body, head);
    bytes_copy(body + head.size, rest);
    replica->stats.records_proposed++;
    replica->proposals.owner_waits |= replica_congested(replica);

    const uint64_t position = replica->raft.term_map.last + builder->count;
    if (builder->count == BATCH_RECORDS_MAX || builder->buffer.size >= BATCH_BYTES_USUAL)
        proposals_seal(replica);
    return position;
}

uint64_t replica_propose(struct replica *replica, enum record_kind kind, uint64_t member,
                         uint64_t sequence, struct bytes body)
{
    return replica_propose_parts(replica, kind, member, sequence, (struct bytes){0}, body);
}

/* Only the log carries the steady time across a stop of the whole cluster. */
void proposals_stamp_if_idle(struct replica *replica, uint64_t idle_most)
{
    if (replica->view.leading && !replica->view.disk_full &&
        replica_time(replica).steady - replica->steady >= idle_most)
        replica_propose(replica, RECORD_TICK, 0, 0, (struct bytes){0});
}

void replica_await(struct replica *replica)
{
    replica->proposals.awaited = true;
}

bool replica_congested(const struct replica *replica)
{
    if (replica->halted || !is_in_office(replica))
        return false;
    const struct proposals *proposals = &replica->proposals;
    /* The followers can commit without a stalled leader, so its backlog counts by itself. */
    const uint64_t sealed = max_u64(proposals->unapplied_bytes, store_backlog(replica->store));
    const size_t open = proposals->builder.count ? proposals->builder.buffer.size : 0;
    return sealed + open >= replica->options.window_bytes;
}

static uint64_t recorded_budget(const struct replica *replica)
{
    if (replica->proposals.version)
        return replica->proposals.memory_budget;
    return replica->handler->memory_budget ? replica->handler->memory_budget(replica->context) : 0;
}

/* Records a later version if every node has one, or else another memory budget if the voters' has
 * changed. Returns whether it did either. */
static bool record_version(struct replica *replica, bool founding)
{
    struct proposals *proposals = &replica->proposals;
    const uint32_t present = (uint32_t)max_u64(replica->applier.version, proposals->version);
    const uint32_t version = present == replica->options.version_max
                                 ? present
                                 : (uint32_t)max_u64(present, versions_shared(replica, founding));
    const uint64_t recorded = recorded_budget(replica), budget = budgets_shared(replica, recorded);
    if (migration_v1(version) || (version == present && budget == recorded))
        return false;

    proposals->version = version;
    proposals->memory_budget = budget;
    struct buffer body = {0};
    put_varint(&body, version);
    if (version > present && replica->handler->put_limits)
        replica->handler->put_limits(replica->context, &body);
    if (budget != recorded) {
        put_varint(&body, LIMIT_MEMORY);
        put_varint(&body, budget);
    }
    proposals_seal(replica);
    batch_add(&proposals->builder, RECORD_VERSION, 0, 0, buffer_bytes(&body));
    buffer_free(&body);
    proposals_seal(replica);
    replica_wake(replica);
    return true;
}

/* Appends one record that Raft needs, and returns whether there was one. */
bool proposals_supply_raft(struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    struct batch_builder *builder = &replica->proposals.builder;
    struct buffer body = {0};
    enum record_kind kind = RECORD_TICK;
    switch (raft_take_need(&replica->raft)) {
    case RAFT_NEED_NOTHING:
        return false;
    case RAFT_NEED_TERM:
        kind = RECORD_TERM;
        take_office(replica);
        break;
    case RAFT_NEED_RECOVERY:
        kind = RECORD_RECOVERY;
        put_u64(&body, raft->saved.term);
        break;
    case RAFT_NEED_NODES:
        kind = RECORD_NODES;
        nodes_put(&body, &raft->leading.wanted);
        break;
    case RAFT_NEED_BARRIER:
        break;
    }
    CHECK(builder->count == 0);
    batch_add(builder, kind, 0, 0, buffer_bytes(&body));
    buffer_free(&body);
    proposals_seal(replica);

    /* Ahead of the first list of nodes, so that no cluster is founded without it. */
    if (kind == RECORD_TERM && raft->nodes.position == 0)
        record_version(replica, true);
    return true;
}

void proposals_note_applied(struct replica *replica, const struct batch *batch)
{
    struct proposals *proposals = &replica->proposals;
    if (batch->term != proposals->term)
        return;
    proposals->unapplied_bytes -= BATCH_HEADER_BYTES + batch->expanded_bytes;
    if (batch->last == proposals->timed_position) {
        histogram_add(&replica->stats.commit_time,
                      loop_clock(replica->loop) - proposals->timed_since);
        proposals->timed_position = 0;
    }
}

/* Whether the owner may propose. Each such period begins with the whole log applied, also one
 * that follows an abandoned transfer in the same term, and with any version that is due. */
bool proposals_ready(struct replica *replica)
{
    struct proposals *proposals = &replica->proposals;
    proposals->owner_waits |= replica_congested(replica);
    if (!raft_accepting(&replica->raft) || replica->digests.suspended_by ||
        replica->salvage_unfinished || lineage_awaits_search(replica))
        proposals->ready_at = NEVER;
    else if (proposals->ready_at == NEVER)
        proposals->ready_at = replica->raft.term_map.last;
    if (replica->applier.position >= proposals->ready_at && record_version(replica, false) &&
        !replica->view.leading)
        proposals->ready_at = replica->raft.term_map.last;
    return replica->applier.position >= proposals->ready_at;
}
