/* Looks for copies of what is damaged here, one search at a time and one request at a time. */
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

/* In election timeouts. */
enum {
    ANSWER_TIMEOUTS = 10,
    SEARCH_TIMEOUTS = 2, /* For peers that are just connecting, or will soon have it. */
    RETRY_TIMEOUTS = 2,
};

static uint64_t timeouts(const struct replica *replica, uint64_t count)
{
    return count * replica->options.election_timeout;
}

struct log_entry_id repair_checkpoint_id(const struct replica *replica)
{
    const struct store_checkpoint checkpoint = store_checkpoint(replica->store);
    return (struct log_entry_id){checkpoint.position, checkpoint.term};
}

/* A repair may need a node to apply further than it knows to be committed, just when the damage
 * keeps the cluster from committing anything that would tell it. */
void repair_learn_commit(struct replica *replica, struct log_entry_id checkpoint)
{
    if (!replica->repair.offline)
        raft_known_committed(&replica->raft, checkpoint.position, checkpoint.term);
    replica_wake(replica);
}

static struct store_hole *sought_hole(const struct replica *replica)
{
    return store_hole_at(replica->store, replica->repair.position);
}

/* The segment of the first hole that the node has yet to apply, or 0. */
static uint64_t blocking_segment(const struct replica *replica)
{
    const uint64_t applied =
        max_u64(store_checkpoint(replica->store).position, replica->applier.position);
    const struct store_holes holes = store_holes(replica->store);
    const struct store_hole *first = NULL;
    for (size_t i = 0; i < holes.count; i++) {
        const struct store_hole *hole = &holes.at[i];
        if (!hole_is_empty(hole) && hole->last > applied && (!first || hole->first < first->first))
            first = hole;
    }
    return first ? first->segment : 0;
}

/* So does an earlier hole of that segment, since they are mended together. */
static bool blocks_applying(const struct replica *replica, const struct store_hole *hole)
{
    return hole->segment == blocking_segment(replica);
}

static bool seeks_state(const struct replica *replica)
{
    const struct store_hole *hole = sought_hole(replica);
    return replica->repair.offline && (!hole || blocks_applying(replica, hole));
}

/* All the holes of a segment are mended together, so they share this. */
static void note_missing(struct replica *replica, uint64_t segment, uint64_t first, uint64_t last)
{
    const struct store_holes holes = store_holes(replica->store);
    for (size_t i = 0; i < holes.count; i++) {
        struct store_hole *hole = &holes.at[i];
        if (hole->segment != segment)
            continue;
        hole->missing_first = first;
        hole->missing_last = last;
        hole->retry_at = replica_now(replica) + timeouts(replica, RETRY_TIMEOUTS);
    }
}

static int apply_patch(struct replica *replica, const struct store_hole *hole,
                       const struct store_patch *patch)
{
    const int status = store_mend(replica->store, hole, patch);
    if (status == 0) {
        note_missing(replica, hole->segment, 0, 0);
        replica->repair.searching = false;
    }
    return status;
}

/* ---- Asking ---- */

bool repair_can_help(const struct peer *peer)
{
    return peer->connected &&
           min_u64(peer->version, peer->replica->options.version_max) >= CLUSTER_VERSION_2;
}

static void send_request(struct peer *peer, struct repair_request request)
{
    struct replica *replica = peer->replica;
    struct repair *repair = &replica->repair;
    request.id = loop_random(replica->loop);
    request.checkpoint = repair_checkpoint_id(replica);
    repair->request = request;
    repair->asked = peer;
    repair->asked_at = replica_now(replica);
    repair_request_put(link_begin(peer->link, PEER_REPAIR_REQUEST), &request);
    link_end(peer->link);
}

/* One term at a time, if the terms are known, since a peer may have only the earlier ones. */
static void ask_for_records(struct peer *peer, const struct store_hole *hole)
{
    const struct replica *replica = peer->replica;
    const struct store *store = replica->store;
    const uint64_t first = replica->repair.position;
    const uint64_t base = store_first(store) - 1;
    struct log_entry_id anchor = {.position = max_u64(hole->last, base)};
    uint64_t since;
    while ((anchor.term = store_term(store, anchor.position, &since)), since > max_u64(first, base))
        anchor.position = since - 1;
    if (hole->next && (!anchor.term || hole->next < anchor.position))
        anchor = (struct log_entry_id){hole->next, hole->next_term};
    send_request(peer,
                 (struct repair_request){
                     .wish = REPAIR_RECORDS,
                     .first = first,
                     .last = min_u64(hole->last, anchor.position),
                     .anchor = anchor,
                     .commit = max_u64(replica->raft.commit, store_checkpoint(store).position),
                 });
}

static void ask_for_snapshot(struct peer *peer, const struct store_hole *hole)
{
    const uint64_t checkpoint = store_checkpoint(peer->replica->store).position;
    const uint64_t least = hole ? max_u64(hole->first, checkpoint + 1) : checkpoint;
    send_request(peer,
                 (struct repair_request){.wish = REPAIR_SNAPSHOT, .first = least, .last = least});
}

static struct peer *next_to_ask(struct replica *replica, bool for_records)
{
    struct peer *next = NULL;
    SLOTS_EACH(peer, replica) {
        const enum repair_outcome said = for_records ? peer->repair.records : peer->repair.snapshot;
        if (repair_can_help(peer) && said == REPAIR_UNASKED &&
            (!next || peer->id == replica->repair.helper))
            next = peer;
    }
    return next;
}

/* ---- Answers ---- */

static void end_request(struct replica *replica, enum repair_outcome outcome)
{
    struct repair *repair = &replica->repair;
    struct peer_repair *peer = &repair->asked->repair;
    *(repair->request.wish == REPAIR_RECORDS ? &peer->records : &peer->snapshot) = outcome;
    if (repair->importing)
        store_import_cancel(replica->store);
    repair->importing = repair->imported = false;
    repair->asked = NULL;
    replica_wake(replica);
}

/* Kept records suit only a state that is as late as the checkpoint which kept them. */
static enum repair_outcome take_records(struct peer *peer, const struct repair_answer *answer)
{
    struct replica *replica = peer->replica;
    const struct repair_request *request = &replica->repair.request;
    const struct store_hole *hole = sought_hole(replica);
    const struct store_patch patch = {
        .first = request->first,
        .last = answer->last,
        .batches = answer->body,
        .trimmed_at = answer->trimmed ? answer->checkpoint.position : 0,
    };
    if (!hole || patch.last < patch.first || patch.last > request->last)
        return REPAIR_ABSENT;
    if (patch.trimmed_at >
        max_u64(store_checkpoint(replica->store).position, replica->applier.position))
        return blocks_applying(replica, hole) ? REPAIR_ABSENT : REPAIR_LATER;
    if (apply_patch(replica, hole, &patch) < 0)
        return REPAIR_ABSENT;
    replica->repair.helper = peer->id;
    return REPAIR_GIVEN;
}

static void piece_taken(void *context, int status)
{
    struct replica *replica = context;
    struct repair *repair = &replica->repair;
    repair->imported = status == 1;
    if (status < 0)
        end_request(replica, REPAIR_LATER);
    else if (status == 0)
        send_request(repair->asked, repair->request);
    replica_wake(replica);
}

static bool knows_terms_through(const struct store *store, uint64_t position)
{
    for (uint64_t since; position >= store_first(store); position = max_u64(since, 1) - 1)
        if (!store_term(store, position, &since))
            return false;
    return true;
}

/* If this log has the snapshot's last entry, only the state is taken, and the log stays. Otherwise
 * the snapshot replaces the log, as one from a leader would. */
static void take_piece(struct peer *peer, const struct repair_answer *answer)
{
    struct replica *replica = peer->replica;
    struct repair *repair = &replica->repair;
    struct store *store = replica->store;
    const struct log_entry_id of = answer->checkpoint;
    if (repair->request.wish == REPAIR_SNAPSHOT) {
        if (of.position < repair->request.first ||
            (of.position <= store_last(store) && !knows_terms_through(store, of.position))) {
            peer->repair.records = REPAIR_ABSENT;
            end_request(replica, REPAIR_ABSENT);
            return;
        }
        store_mend_cancel(store);
        const bool has_log = store_term(store, of.position, NULL) == of.term;
        repair->request.wish = has_log ? REPAIR_STATE_PIECE : REPAIR_PIECE;
    }
    repair->request.id = 0; /* Nothing more is awaited until this piece is stored. */
    repair->importing = true;
    store_import(store, answer->body, piece_taken, replica);
}

bool repair_receive_answer(struct peer *peer, struct bytes body)
{
    struct replica *replica = peer->replica;
    struct repair *repair = &replica->repair;
    struct repair_answer answer;
    if (!repair_answer_take(body, &answer))
        return false;
    repair_learn_commit(replica, answer.checkpoint);
    if (peer != repair->asked || !answer.id || answer.id != repair->request.id)
        return true;

    peer->repair.emptied = answer.emptied;
    if (repair->request.wish == REPAIR_RECORDS || !repair->position)
        peer->repair.cut_short = answer.cut_short;
    /* Its log differs from a torn write that never counted, which is no reason to copy its state.
     */
    if (answer.outcome == REPAIR_ABSENT && store_hole_is_torn(replica->store, sought_hole(replica)))
        peer->repair.snapshot = REPAIR_ABSENT;
    if (answer.outcome == REPAIR_DAMAGED)
        peer->repair.damaged_through = answer.last;
    if (answer.outcome != REPAIR_GIVEN)
        end_request(replica, answer.outcome);
    else if (repair->request.wish == REPAIR_RECORDS)
        end_request(replica, take_records(peer, &answer));
    else
        take_piece(peer, &answer);
    return true;
}

void repair_forget(struct peer *peer)
{
    supply_forget(peer);
    if (peer->replica->repair.asked == peer)
        end_request(peer->replica, REPAIR_UNASKED);
    peer->repair.records = peer->repair.snapshot = REPAIR_UNASKED;
    peer->repair.outranks = false;
}

static void install_snapshot(struct replica *replica)
{
    struct repair *repair = &replica->repair;
    SLOTS_EACH(peer, replica)
        supply_abandon_export(peer);
    struct error error;
    const int status = repair->request.wish == REPAIR_STATE_PIECE
                           ? store_import_install_state(replica->store, &error)
                           : store_import_install(replica->store, &error);
    if (status < 0) {
        replica_fail(replica, &error);
        return;
    }
    report(REPORT_INFO, "node %u took the state at position %" PRIu64 " from node %u",
           replica->options.id, store_checkpoint(replica->store).position, repair->asked->id);
    replica->stats.repairs++;
    end_request(replica, REPAIR_GIVEN);
    repair->reopening = REOPEN_AS_IS;
}

/* ---- When no peer has it ---- */

/* A checkpoint makes the records needless for a restart, and shows what else needs them. */
static void give_up_online(struct replica *replica, const struct store_hole *hole)
{
    if (blocks_applying(replica, hole))
        replica->repair.reopening = REOPEN_AS_IS;
    else if (hole->need.known)
        repair_give_up_needed(replica);
    else if (!store_checkpoint_busy(replica->store))
        replica_checkpoint(replica);
}

/* How far from `position` on the state needs nothing of the hole, or 0. */
static uint64_t needless_through(const struct store_hole *hole, uint64_t position)
{
    if (!hole->need.known || position < hole->first || position > hole->last)
        return 0;
    if (position > hole->need.last)
        return hole->last;
    return position < hole->need.first ? hole->need.first - 1 : 0;
}

static void trim_away(struct replica *replica, const struct store_hole *hole)
{
    const struct store_patch nothing = {
        .first = replica->repair.position,
        .last = needless_through(hole, replica->repair.position),
        .trimmed_at = store_checkpoint(replica->store).position,
    };
    const int status = apply_patch(replica, hole, &nothing);
    CHECK(status == 0);
}

static void end_search(struct replica *replica, const struct store_hole *hole)
{
    struct repair *repair = &replica->repair;
    if (hole && needless_through(hole, repair->position)) {
        trim_away(replica, hole);
        return;
    }
    repair->searching = false;
    store_mend_cancel(replica->store);
    if (hole) {
        uint64_t last = hole->need.last ? hole->need.last : hole->last;
        SLOTS_EACH(peer, replica)
            if (peer->repair.records == REPAIR_DAMAGED)
                last = min_u64(last, max_u64(peer->repair.damaged_through, repair->position));
        note_missing(replica, hole->segment, repair->position, last);
    } else {
        repair->retry_at = replica_now(replica) + timeouts(replica, RETRY_TIMEOUTS);
    }
    if (seeks_state(replica))
        repair_give_up_offline(replica, hole);
    else if (!repair->offline)
        give_up_online(replica, hole);
    replica_wake(replica);
}

/* ---- The search ---- */

static bool is_worth_waiting(struct replica *replica, const struct store_hole *hole)
{
    const struct repair *repair = &replica->repair;
    const uint64_t now = replica_now(replica);
    if (now - repair->began_at >= timeouts(replica, SEARCH_TIMEOUTS))
        return false;
    bool hope = false;
    for (size_t i = 0; i < replica->raft.nodes.count && !(hole && hole->missing_first); i++) {
        const struct peer *peer = peers_find(replica, replica->raft.nodes.at[i].id);
        hope |= replica->raft.nodes.at[i].id != replica->options.id && !(peer && peer->connected);
    }
    const bool rested = now - repair->asked_at >= timeouts(replica, 1) / 8;
    SLOTS_EACH(peer, replica) {
        enum repair_outcome *const said[] = {&peer->repair.records, &peer->repair.snapshot};
        for (size_t i = 0; i < COUNT_OF(said); i++) {
            hope |= *said[i] == REPAIR_LATER;
            if (*said[i] == REPAIR_LATER && rested) {
                *said[i] = REPAIR_UNASKED;
                replica_wake(replica);
            }
        }
    }
    return hope;
}

static void search(struct replica *replica)
{
    struct repair *repair = &replica->repair;
    const struct store_hole *hole = sought_hole(replica);
    struct peer *peer;
    if (repair->position && !hole)
        repair->searching = false;
    else if (hole && (peer = next_to_ask(replica, true)))
        ask_for_records(peer, hole);
    else if (seeks_state(replica) && (peer = next_to_ask(replica, false)))
        ask_for_snapshot(peer, hole);
    else if (!is_worth_waiting(replica, hole))
        end_search(replica, hole);
}

static void begin_search(struct replica *replica, uint64_t position)
{
    struct repair *repair = &replica->repair;
    repair->searching = true;
    repair->position = position;
    repair->began_at = replica_now(replica);
    SLOTS_EACH(peer, replica)
        peer->repair.records = peer->repair.snapshot = REPAIR_UNASKED;
}

/* First the holes that stop the node from applying, and then in the order of the log. */
static const struct store_hole *choose_hole(struct replica *replica)
{
    const struct store_holes holes = store_holes(replica->store);
    const uint64_t blocking = blocking_segment(replica);
    const struct store_hole *chosen = NULL;
    for (size_t i = 0; i < holes.count; i++) {
        const struct store_hole *hole = &holes.at[i];
        if (hole->retry_at > replica_now(replica) && !needless_through(hole, hole->missing_first))
            continue;
        const int urgency =
            chosen ? (hole->segment == blocking) - (chosen->segment == blocking) : 1;
        if (urgency > 0 || (urgency == 0 && hole->first < chosen->first))
            chosen = hole;
    }
    return chosen;
}

static void begin_next(struct replica *replica)
{
    struct repair *repair = &replica->repair;
    /* On a full disk, mending and a checkpoint take turns in the same room. */
    const bool has_room = !store_full(replica->store) || !store_checkpoint_busy(replica->store);
    const struct store_hole *hole = has_room ? choose_hole(replica) : NULL;
    if (repair->offline && store_checkpoint_damage(replica->store) &&
        replica_now(replica) >= repair->retry_at)
        begin_search(replica, 0);
    else if (hole && hole->missing_first && store_hole_at(replica->store, hole->missing_first) &&
             !blocks_applying(replica, hole))
        begin_search(replica, hole->missing_first);
    else if (hole && !hole_is_empty(hole))
        begin_search(replica, hole->first);
    else if (hole)
        apply_patch(replica, hole, &(struct store_patch){.first = 1});
}

static void tend_mending(struct replica *replica)
{
    uint64_t position = 0;
    const enum mend_stage stage = store_mend_stage(replica->store, &position);
    if (stage == MEND_NONE)
        begin_next(replica);
    else if (stage == MEND_NEEDS_PATCH)
        begin_search(replica, position);
    else if (stage == MEND_NEEDS_CHECKPOINT && !store_checkpoint_busy(replica->store))
        replica_checkpoint(replica);
}

void repair_advance(struct replica *replica)
{
    struct repair *repair = &replica->repair;
    struct store *store = replica->store;
    if (!replica_is_sound(replica) || repair->reopening)
        return;
    supply_advance(replica);
    repair_report(replica);
    if (repair->offline && store_can_replay(store)) {
        repair->reopening = REOPEN_AS_IS;
        replica_wake(replica);
        return;
    }
    /* The state in memory is as good a copy as any peer's. */
    if (!repair->offline && store_checkpoint_damage(store) && !store_checkpoint_busy(store) &&
        !store_full(store))
        replica_checkpoint(replica);

    if (repair->imported)
        install_snapshot(replica);
    else if (repair->asked && repair->request.id &&
             replica_now(replica) - repair->asked_at >= timeouts(replica, ANSWER_TIMEOUTS))
        end_request(replica, REPAIR_LATER);
    if (repair->asked || repair->reopening)
        return;
    if (!repair->searching)
        tend_mending(replica);
    if (repair->searching)
        search(replica);
}
