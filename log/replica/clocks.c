/* Agreeing on the time. No one wall clock decides a stamp, since a stamp in the future fires
 * reminders early, and one in the past makes them fire early when it is put right.
 *
 * Nodes ask each other for the time with every ping. A node whose clock is wrong gives way as
 * leader, but safety does not rest on that: whoever leads stamps the agreed time.
 *
 *   PEER_PING    u64  the asker's monotonic clock; release 1 sends nothing
 *   PEER_CLOCK   u64  the same again
 *                u64  the answerer's wall clock, u64 its agreed time, u8 whether that is confirmed
 *                u64  its steady time */
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/report.h"
#include "log/replica/internal.h"

#define TOLERANCE ((int64_t)SECOND)
#define LONE_PATIENCE_LEAST (60 * SECOND)

/* Over a century, and small enough that no difference of two offsets overflows. */
#define READING_MAX (UINT64_C(1) << 62)
#define NOT_RUNNING (-(int64_t)READING_MAX)

static int64_t offset_of(uint64_t reading, uint64_t monotonic)
{
    return (int64_t)min_u64(reading, READING_MAX) - (int64_t)monotonic;
}

static uint64_t reading_of(int64_t offset, uint64_t monotonic)
{
    const int64_t reading = offset + (int64_t)monotonic;
    return reading > 0 ? (uint64_t)reading : 0;
}

static int64_t clamp(int64_t value, int64_t least, int64_t most)
{
    return value < least ? least : value > most ? most : value;
}

static bool differ(int64_t one, int64_t other)
{
    return llabs(one - other) > TOLERANCE;
}

/* A clock was read at some moment from `before` to `after`. Moves an estimate of it no further than
 * that proves necessary, so that a slow link or a paused process does not look like a jump. */
static int64_t refine(int64_t estimate, uint64_t reading, uint64_t before, uint64_t after)
{
    return clamp(estimate, offset_of(reading, after), offset_of(reading, before));
}

/* ---- The wall time ---- */

/* The monotonic clock stands still while the machine is suspended, and wall clocks do not. */
static void allow_for_suspension(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    const int64_t gap = (int64_t)(loop_suspended(replica->loop) - clocks->suspended);
    if (gap < TOLERANCE / 10)
        return;
    clocks->suspended += (uint64_t)gap;
    clocks->agreed += gap;
    SLOTS_EACH(peer, replica)
        peer->clock.known = false;
}

static void read_own_clock(struct replica *replica)
{
    const uint64_t before = loop_clock(replica->loop);
    const uint64_t wall = loop_wall(replica->loop);
    replica->clocks.own = refine(replica->clocks.own, wall, before, loop_clock(replica->loop));
}

static const struct peer_clock *clock_of(const struct replica *replica, uint32_t node)
{
    const struct peer *peer = peers_find(replica, node);
    return peer && peer->clock.known ? &peer->clock : NULL;
}

/* In ascending order. */
static size_t list_voters_clocks(const struct replica *replica, int64_t sorted[RAFT_NODES_MAX])
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    size_t count = 0;
    for (const struct raft_node *node = nodes->at; node < nodes->at + nodes->count; node++) {
        const struct peer_clock *clock = clock_of(replica, node->id);
        if (!node->voter || (!clock && node->id != replica->options.id))
            continue;
        const int64_t offset = clock ? clock->own : replica->clocks.own;
        size_t slot = count++;
        for (; slot > 0 && sorted[slot - 1] > offset; slot--)
            sorted[slot] = sorted[slot - 1];
        sorted[slot] = offset;
    }
    return count;
}

/* A node that has just started learns from one that was there when a majority last agreed. */
static void inherit_confirmed_time(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    SLOTS_EACH(peer, replica) {
        if (!clocks->confirmed && peer->clock.known && peer->clock.confirmed) {
            clocks->agreed = peer->clock.agreed;
            clocks->confirmed = true;
        }
    }
}

/* A majority of the voters' clocks has reached `earliest`, and a majority has not passed `latest`.
 * If every one of three or five voters is in touch, both are the median. If two of three are, and
 * they disagree, then the time on which a majority last agreed tells which is right. If neither
 * remembers one, the earlier clock wins, unless the log shows that it is slow. */
static void agree_between(struct replica *replica, int64_t earliest, int64_t latest)
{
    struct clocks *clocks = &replica->clocks;
    clocks->confirmed |= !differ(earliest, latest);
    if (!clocks->confirmed) {
        const bool slow =
            reading_of(earliest + TOLERANCE, replica_now(replica)) < clocks->logged_wall;
        if (slow) /* It stays so, though it may overtake an idle log. */
            clocks->slow = earliest;
        clocks->agreed = differ(earliest, clocks->slow) ? earliest : latest;
    }
    clocks->agreed = clamp(clocks->agreed, earliest, latest);
}

/* With nobody to ask, a jump may be a fault or a correction. It counts as a correction if it brings
 * a clock that started behind the log past it, or once it has lasted for as long as it is large. So
 * a step of some seconds is soon accepted, and a wrong year never is. */
static void agree_alone(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    const uint64_t now = replica_now(replica);
    const uint64_t jump = (uint64_t)llabs(clocks->own - clocks->agreed);
    const bool lasted = clocks->wrong_since != NEVER &&
                        now - clocks->wrong_since >= max_u64(jump, LONE_PATIENCE_LEAST);
    const bool caught_up = !clocks->confirmed &&
                           reading_of(clocks->agreed + TOLERANCE, now) < clocks->opened_wall &&
                           reading_of(clocks->own, now) >= clocks->opened_wall;
    if (lasted || caught_up) {
        clocks->agreed = clocks->own;
        clocks->confirmed = false;
    }
}

static void report_own_clock(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    const uint32_t id = replica->options.id;
    const bool wrong = clocks_is_wrong(replica, id);
    if (wrong == (clocks->wrong_since != NEVER))
        return;
    clocks->wrong_since = wrong ? replica_now(replica) : NEVER;
    if (!wrong) {
        report(REPORT_INFO, "the clock of node %u agrees with the cluster's time again", id);
        return;
    }
    struct buffer text = {0};
    clocks_explain(replica, id, &text);
    report(REPORT_WARNING, "%s", buffer_text(&text));
    buffer_free(&text);
}

/* If all the clocks were set together, the next answers will show it, and nobody need give way. */
static bool awaits_second_opinion(const struct replica *replica, uint32_t node)
{
    return node == replica->options.id && replica->raft.role == RAFT_LEADER &&
           replica_now(replica) - replica->clocks.wrong_since <
               replica->options.election_timeout / 2;
}

static void bar_wrong_clocks(struct replica *replica)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    struct raft_barred barred = {0};
    for (size_t i = 0; i < nodes->count; i++)
        if (clocks_is_wrong(replica, nodes->at[i].id) &&
            !awaits_second_opinion(replica, nodes->at[i].id))
            barred.ids[barred.count++] = nodes->at[i].id;
    raft_bar(&replica->raft, &barred);
}

void clocks_judge(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    allow_for_suspension(replica);
    read_own_clock(replica);
    inherit_confirmed_time(replica);

    int64_t sorted[RAFT_NODES_MAX];
    const size_t count = list_voters_clocks(replica, sorted);
    const size_t quorum = nodes_quorum(&replica->raft.nodes);
    clocks->compared = count >= quorum && count > 1;
    if (clocks->compared)
        agree_between(replica, sorted[count - quorum], sorted[quorum - 1]);
    else
        agree_alone(replica);
    if (!differ(clocks->own, clocks->agreed))
        clocks->agreed = clocks->own;

    report_own_clock(replica);
    bar_wrong_clocks(replica);
}

int64_t clocks_skew(const struct replica *replica, uint32_t node)
{
    const struct clocks *clocks = &replica->clocks;
    if (node == replica->options.id)
        return clocks->own - clocks->agreed;
    const struct peer_clock *clock = clock_of(replica, node);
    if (!clock)
        return 0;
    /* A node that thinks its clock wrong declines to lead, whatever this one thinks. */
    return clock->own - (differ(clock->own, clock->agreed) ? clock->agreed : clocks->agreed);
}

bool clocks_is_wrong(const struct replica *replica, uint32_t node)
{
    return differ(clocks_skew(replica, node), 0);
}

void clocks_explain(const struct replica *replica, uint32_t node, struct buffer *text)
{
    const int64_t skew = clocks_skew(replica, node);
    const struct quantity_text size = duration_text((uint64_t)llabs(skew));
    if (node == replica->options.id && !replica->clocks.compared)
        buffer_printf(
            text,
            "the clock of node %u has jumped %s %s, and no other clock confirms that, so "
            "the node ignores the jump; set the clock right, or restart the node if it is",
            node, size.text, skew > 0 ? "ahead" : "back");
    else
        buffer_printf(
            text,
            "the clock of node %u is %s %s the cluster's time, so that node does not lead "
            "while another can; set its clock right",
            node, size.text, skew > 0 ? "ahead of" : "behind");
}

/* ---- The steady time ---- */

/* An idle leader writes no stamps, so the last one in the log may be old. A successor that went on
 * from there would make every age fall and every timeout start again. So each node keeps the steady
 * time running, and holds it to the leader's so that their rates do not add up to a jump. */
static uint64_t steady_now(const struct replica *replica)
{
    return max_u64(replica->steady, reading_of(replica->clocks.steady, replica_now(replica)));
}

static void raise_steady(struct replica *replica, uint64_t reading)
{
    const int64_t offset = offset_of(reading, replica_now(replica));
    if (offset > replica->clocks.steady)
        replica->clocks.steady = offset;
}

void clocks_note_stamp(struct replica *replica, struct log_time stamp)
{
    const struct raft *raft = &replica->raft;
    replica->steady = max_u64(replica->steady, stamp.steady);
    replica->clocks.logged_wall = stamp.wall;
    /* The stamps of a leader that states no clock are all that there is to go by. */
    if (raft->role == RAFT_FOLLOWER && raft->leader && !clock_of(replica, raft->leader))
        replica->clocks.steady = NOT_RUNNING;
    raise_steady(replica, stamp.steady);
}

void clocks_become_leader(struct replica *replica)
{
    raise_steady(replica, replica->steady);
}

struct log_time replica_time(struct replica *replica)
{
    const struct clocks *clocks = &replica->clocks;
    const uint64_t now = replica_now(replica);
    uint64_t wall = loop_wall(replica->loop);
    if (differ(offset_of(wall, now), clocks->own))
        clocks_judge(replica); /* It has jumped since it was last read. */
    if (clocks->agreed != clocks->own || differ(offset_of(wall, now), clocks->own))
        wall = reading_of(clocks->agreed, loop_clock(replica->loop));
    return (struct log_time){.wall = wall, .steady = steady_now(replica)};
}

/* ---- Asking and answering ---- */

void clocks_ask(struct peer *peer)
{
    put_u64(link_begin(peer->link, PEER_PING), loop_clock(peer->replica->loop));
    link_end(peer->link);
}

bool clocks_receive_question(struct peer *peer, struct bytes body)
{
    struct replica *replica = peer->replica;
    const struct clocks *clocks = &replica->clocks;
    struct reader reader = reader_of(body);
    const uint64_t asked_at = take_u64(&reader);
    if (reader.failed)
        return true;

    clocks_judge(replica);
    const uint64_t now = loop_clock(replica->loop);
    struct buffer *answer = link_begin(peer->link, PEER_CLOCK);
    put_u64(answer, asked_at);
    put_u64(answer, reading_of(clocks->own, now));
    put_u64(answer, reading_of(clocks->agreed, now));
    put_u8(answer, clocks->confirmed);
    put_u64(answer, steady_now(replica));
    link_end(peer->link);
    return true;
}

bool clocks_receive_answer(struct peer *peer, struct bytes body)
{
    struct replica *replica = peer->replica;
    struct clocks *clocks = &replica->clocks;
    struct peer_clock *clock = &peer->clock;
    const uint64_t now = loop_clock(replica->loop);
    struct reader reader = reader_of(body);
    const uint64_t asked_at = take_u64(&reader);
    const uint64_t own = take_u64(&reader);
    const uint64_t agreed = take_u64(&reader);
    const bool confirmed = take_u8(&reader);
    const uint64_t steady = take_u64(&reader);
    if (reader.failed || asked_at > now)
        return false;

    clock->own = refine(clock->known ? clock->own : clocks->agreed, own, asked_at, now);
    clock->agreed = clock->own + (offset_of(agreed, now) - offset_of(own, now));
    clock->confirmed = confirmed;
    clock->known = true;
    if (peer->id == replica->raft.leader)
        clocks->steady = refine(clocks->steady, steady, asked_at, now);
    else if (!replica->raft.leader && steady)
        raise_steady(replica, steady);
    clocks_judge(replica);
    return true;
}

/* ---- Opening ---- */

void clocks_init(struct replica *replica)
{
    struct clocks *clocks = &replica->clocks;
    *clocks = (struct clocks){
        .slow = NOT_RUNNING,
        .wrong_since = NEVER,
        .suspended = loop_suspended(replica->loop),
        .steady = NOT_RUNNING,
    };
    read_own_clock(replica);
    clocks->agreed = clocks->own;
}

void clocks_open(struct replica *replica)
{
    replica->clocks.opened_wall = replica->clocks.logged_wall;
}
