/* Replicas compare what applying has produced. Each marks its digest now and then, at batches that
 * all choose alike, and sends the others its latest marks. A position and a term name one log, so
 * two marks that share them must share their digest.
 *
 *   PEER_DIGESTS  u64 cluster, then for each mark: varint position, varint term, u64 digest */
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

#define MARK_INTERVAL (100 * MILLISECOND) /* Of the log's steady time. */
#define ROUND_INTERVAL (200 * MILLISECOND)

static bool has_digest(const struct replica *replica)
{
    return replica->handler->digest && !migration_v1(replica->applier.version);
}

static void mark(struct replica *replica)
{
    const struct applier *applier = &replica->applier;
    struct digest_marks *marks = &replica->digests.marks;
    if (marks->count > 0 && marks->at[marks->count - 1].position == applier->position)
        return;
    if (marks->count == DIGEST_MARKS)
        memmove(marks->at, marks->at + 1, --marks->count * sizeof *marks->at);
    marks->at[marks->count++] = (struct digest_mark){
        .position = applier->position,
        .term = applier->term,
        .digest = replica->handler->digest(replica->context),
    };
}

/* The batch has been applied, and the applier still has the time of the one before. */
void digests_note_batch(struct replica *replica, const struct batch *batch)
{
    if (batch->time.steady / MARK_INTERVAL != replica->applier.steady / MARK_INTERVAL &&
        has_digest(replica))
        mark(replica);
}

/* The state is being replaced, so what was found about it no longer holds. */
void digests_reset(struct replica *replica)
{
    replica->digests = (struct digests){0};
    SLOTS_EACH(peer, replica)
        peer->comparison = (struct comparison){0};
}

/* ---- Comparing ---- */

/* The peer's mark at the same place in the same log, or null. */
static const struct digest_mark *counterpart(const struct peer *peer, const struct digest_mark *own)
{
    for (size_t i = 0; peer->connected && i < peer->marks.count; i++)
        if (peer->marks.at[i].position == own->position && peer->marks.at[i].term == own->term)
            return &peer->marks.at[i];
    return NULL;
}

static bool is_voter(const struct replica *replica, uint32_t id)
{
    return nodes_has_voter(&replica->raft.nodes, id);
}

static bool is_outvoted(const struct replica *replica, const struct digest_mark *own,
                        uint64_t other)
{
    size_t votes = 0;
    SLOTS_EACH(peer, replica) {
        const struct digest_mark *theirs = counterpart(peer, own);
        votes += theirs && theirs->digest == other && is_voter(replica, peer->id);
    }
    return votes >= nodes_quorum(&replica->raft.nodes);
}

static void note_difference(struct peer *peer, const struct digest_mark *own, uint64_t other)
{
    struct replica *replica = peer->replica;
    if (!peer->comparison.differs_from) {
        peer->comparison.differs_from = own->position;
        report(REPORT_ERROR, "node %u: its state differs from that of node %u at position %" PRIu64,
               replica->options.id, peer->id, own->position);
    }
    replica->digests.outvoted |= is_outvoted(replica, own, other);
}

static void compare(struct peer *peer)
{
    const struct digest_marks *marks = &peer->replica->digests.marks;
    for (const struct digest_mark *own = marks->at; own < marks->at + marks->count; own++) {
        const struct digest_mark *theirs = counterpart(peer, own);
        if (!theirs)
            continue;
        if (theirs->digest != own->digest) {
            note_difference(peer, own, theirs->digest);
            continue;
        }
        peer->comparison.agreed_at = own->position;
        if (own->position >= peer->comparison.differs_from) /* It took a peer's checkpoint. */
            peer->comparison.differs_from = 0;
    }
}

static bool is_backed(const struct replica *replica, uint64_t position)
{
    size_t votes = is_voter(replica, replica->options.id);
    SLOTS_EACH(peer, replica)
        votes += peer->comparison.agreed_at >= position && is_voter(replica, peer->id);
    return votes >= nodes_quorum(&replica->raft.nodes);
}

/* A voter that differs where no majority has agreed with this replica, or 0. */
static uint32_t find_disputant(const struct replica *replica)
{
    SLOTS_EACH(peer, replica)
        if (peer->connected && peer->comparison.differs_from && is_voter(replica, peer->id) &&
            !is_backed(replica, peer->comparison.differs_from))
            return peer->id;
    return 0;
}

/* Either of two that differ may be the wrong one, so neither serves. Both go on replicating, which
 * lets a third catch up and decide. The third usually has within a round or two. */
static void review_dispute(struct replica *replica)
{
    struct digests *digests = &replica->digests;
    const uint64_t now = replica_now(replica);
    const uint32_t disputant = find_disputant(replica);
    if (!disputant || !digests->disputed_since)
        digests->disputed_since = disputant ? now : 0;

    const bool was_suspended = digests->suspended_by != 0;
    const uint64_t patience = 2 * ROUND_INTERVAL + replica->options.election_timeout;
    digests->suspended_by = now - digests->disputed_since >= patience ? disputant : 0;
    if (digests->suspended_by && !was_suspended) {
        struct buffer text = {0};
        digests_explain_suspension(replica, &text);
        report(REPORT_ERROR, "node %u: %s", replica->options.id, buffer_text(&text));
        buffer_free(&text);
    }
}

/* ---- Exchanging ---- */

static void tell(struct peer *peer)
{
    const struct replica *replica = peer->replica;
    const struct digest_marks *marks = &replica->digests.marks;
    if (peer->comparison.told == replica->applier.position)
        return;
    peer->comparison.told = replica->applier.position;

    struct buffer *body = link_begin(peer->link, PEER_DIGESTS);
    put_u64(body, replica->raft.saved.cluster);
    for (size_t i = 0; i < marks->count; i++) {
        put_varint(body, marks->at[i].position);
        put_varint(body, marks->at[i].term);
        put_u64(body, marks->at[i].digest);
    }
    link_end(peer->link);
}

/* Returns false if the link should end. */
bool digests_receive(struct peer *peer, struct bytes body)
{
    struct reader reader = reader_of(body);
    const bool ours = take_u64(&reader) == peer->replica->raft.saved.cluster;
    struct digest_marks marks = {0};
    while (reader.rest.size > 0 && marks.count < DIGEST_MARKS) {
        struct digest_mark *taken = &marks.at[marks.count++];
        taken->position = take_varint(&reader);
        taken->term = take_varint(&reader);
        taken->digest = take_u64(&reader);
    }
    if (reader.failed || !ours)
        return !reader.failed;

    /* At once, since these may be its last words. */
    peer->marks = marks;
    compare(peer);
    replica_wake(peer->replica);
    return true;
}

/* Every round of pings brings a turn, so an idle cluster compares its last position too. A replica
 * that is about to stop tells the others why. */
void digests_advance(struct replica *replica)
{
    const bool due = replica_now(replica) >= replica->digests.round_at || replica->digests.outvoted;
    if (!due || !has_digest(replica))
        return;
    replica->digests.round_at = replica_now(replica) + ROUND_INTERVAL;
    mark(replica);
    SLOTS_EACH(peer, replica) {
        if (peer->connected) {
            tell(peer);
            compare(peer);
        }
    }
    review_dispute(replica);
    if (replica->digests.outvoted) /* Long enough for that to leave the process. */
        replica->stop_by =
            min_u64(replica->stop_by, replica_now(replica) + replica->options.lazy_interval);
}

/* ---- What the operator is told ---- */

void digests_explain_suspension(const struct replica *replica, struct buffer *text)
{
    buffer_printf(text,
                  "not serving, because its state differs from that of node %u and no majority "
                  "agrees with either; start any voter that is down, or else stop the node that "
                  "you distrust and start it on an empty directory",
                  replica->digests.suspended_by);
}

int digests_fail_outvoted(const struct replica *replica, struct error *error)
{
    return fail(error, -ENOTRECOVERABLE,
                "the state of node %u differs from that of the majority, through a bug or a "
                "fault of its machine; move %s aside and start the node on an empty directory",
                replica->options.id, replica->directory);
}
