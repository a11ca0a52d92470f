/* Keeps Raft's picture of the disk true: at start-up, after damage, and turn by turn.
 *
 * The note in the store's meta is the last list of nodes that was applied: a varint position, then
 * log/raft/nodes.h. It tells a node whose log is damaged whether anybody can heal it. The lineage
 * (lineage.h) follows the list, which is empty if none has been applied. */
#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

static void store_changed(void *context)
{
    replica_wake(context);
}

static void store_failed(void *context, const struct error *error)
{
    replica_fail(context, error);
}

static const struct store_handler store_handler = {
    .changed = store_changed,
    .failed = store_failed,
};

/* ---- Turn by turn ---- */

/* A list of nodes is always a batch of its own. */
bool disk_take_nodes(struct replica *replica, const struct batch *batch, struct raft_nodes *nodes)
{
    struct record record;
    if (batch->first != batch->last || batch_open(&replica->nodes_cursor, batch) < 0 ||
        !batch_next(&replica->nodes_cursor, &record))
        return false;
    struct reader reader = reader_of(record.body);
    return nodes_take(&reader, record.position, nodes);
}

static bool note_batch(struct replica *replica, const struct batch *batch)
{
    clocks_note_stamp(replica, batch->time);
    if (!batch_holds_kind(batch, RECORD_NODES))
        return true;
    struct raft_nodes nodes;
    if (!disk_take_nodes(replica, batch, &nodes))
        return false;
    raft_nodes_logged(&replica->raft, &nodes);
    return true;
}

static void raise_version(struct replica *replica, const struct batch *batch)
{
    uint32_t version = 0;
    struct error error;
    if (versions_take(replica, batch, &version, &error) < 0)
        replica_fail(replica, &error);
    else
        store_raise_version(replica->store, version);
}

/* Raft has the batch already. */
void disk_append(struct replica *replica, const struct batch *batch)
{
    if (batch_holds_kind(batch, RECORD_VERSION))
        raise_version(replica, batch);
    store_append(replica->store, batch);
    const bool well_formed = note_batch(replica, batch);
    CHECK(well_formed);

    /* In either mode these count only once they are synced. Otherwise a power cut could take a node
     * back to a list in which it is a majority by itself, or make two recoveries share epochs. */
    if (batch_holds_kind(batch, RECORD_NODES) || batch_holds_kind(batch, RECORD_RECOVERY)) {
        replica->sync_through = batch->last;
        store_sync(replica->store);
    }
}

void disk_flush(struct replica *replica)
{
    struct store *store = replica->store;
    struct raft *raft = &replica->raft;
    store_flush(store);

    replica->sync_through = min_u64(replica->sync_through, store_last(store));
    const uint64_t synced = store_synced(store);
    raft_stored(raft, replica_now(replica),
                synced < replica->sync_through ? synced : store_stored(store));
    raft_trimmed(raft, store_first(store) - 1);
    raft_disk_full(raft, store_full(store));
    /* Consumers, who do nearly all the reading of old records, do it at the leader. */
    store_spare_cache(store, raft->role != RAFT_LEADER);
}

static enum raft_doubt doubt_of(const struct store_meta *meta)
{
    if (meta->doubts & DOUBT_DAMAGE)
        return RAFT_DOUBT_DAMAGED;
    if ((meta->doubts & DOUBT_WIPED) || !meta->cluster)
        return RAFT_DOUBT_EMPTY;
    return meta->doubts ? RAFT_DOUBT_TAIL : RAFT_SOUND;
}

/* Returns whether the note has a list of nodes. `rest` may be null. */
static bool take_note(struct bytes note, struct raft_nodes *nodes, struct bytes *rest)
{
    struct reader reader = reader_of(note);
    const uint64_t position = take_varint(&reader);
    const bool listed = nodes_take(&reader, position, nodes);
    if (!listed)
        *nodes = (struct raft_nodes){0};
    if (rest)
        *rest = take_rest(&reader);
    return listed;
}

static void put_note(struct buffer *note, const struct raft_nodes *nodes,
                     const struct lineage *lineage)
{
    if (nodes->count == 0 && lineage_is_blank(lineage))
        return;
    put_varint(note, nodes->position);
    nodes_put(note, nodes);
    if (!lineage_is_blank(lineage))
        lineage_put(note, lineage);
}

/* Returns whether what Raft wants saved is durable. */
bool disk_save_meta(struct replica *replica)
{
    const struct raft_saved *saved = &replica->raft.saved;
    const struct raft_nodes *nodes = &replica->applier.nodes;
    struct store_meta meta = *store_meta(replica->store);
    if (meta.cluster == saved->cluster && meta.term == saved->term && meta.vote == saved->vote &&
        doubt_of(&meta) == saved->doubt && nodes->position <= replica->noted_position &&
        !replica->lineage.unsaved) {
        const bool durable = store_meta_saved(replica->store);
        replica->salvage_unfinished &= meta.salvage || !durable;
        return durable;
    }

    meta.cluster = saved->cluster;
    meta.term = saved->term;
    meta.vote = saved->vote;
    if (saved->doubt == RAFT_SOUND)
        meta.doubts = 0;
    else if (saved->doubt == RAFT_DOUBT_EMPTY)
        meta.doubts |= DOUBT_WIPED;

    struct raft_nodes noted;
    take_note(meta.note, &noted, NULL);
    if (nodes->position > replica->noted_position) {
        noted = *nodes;
        replica->noted_position = nodes->position;
        if (nodes->cluster == saved->cluster)
            meta.salvage = meta.drill = false; /* Its list of nodes is committed, so it is over. */
    }
    struct buffer note = {0};
    put_note(&note, &noted, &replica->lineage);
    replica->lineage.unsaved = false;
    meta.note = buffer_bytes(&note);
    store_set_meta(replica->store, &meta);
    buffer_free(&note);
    return false;
}

/* So that a restart, which may be automatic, does not serve from the same state. */
void disk_note_diverged(struct replica *replica)
{
    struct store_meta meta = *store_meta(replica->store);
    meta.doubts |= DOUBT_DIVERGED;
    store_set_meta(replica->store, &meta);
}

/* ---- Recovery ---- */

static struct store_options store_options_of(const struct replica *replica)
{
    const struct replica_options *options = &replica->options;
    return (struct store_options){
        .directory = options->directory,
        .node = options->id,
        .durability = options->durability,
        .version_max = options->version_max,
        .segment_bytes = options->segment_bytes,
        .cache_bytes = options->cache_bytes,
        .checkpoint_bytes = options->checkpoint_bytes,
        .backlog_bytes = options->window_bytes,
        .tagger = options->tagger,
    };
}

/* The nodes as far as can be told without the log. */
static struct raft_nodes nodes_without_log(const struct replica *replica, struct bytes note)
{
    struct raft_nodes nodes;
    if (take_note(note, &nodes, NULL))
        return nodes;
    return replica->options.join ? (struct raft_nodes){0} : replica->listed;
}

static bool is_alone(const struct replica *replica, const struct raft_nodes *nodes)
{
    return nodes_voters(nodes) == 1 && nodes_has_voter(nodes, replica->options.id);
}

static bool is_alone_by_note(const struct replica *replica)
{
    struct store_options options = store_options_of(replica);
    options.read_only = true;
    struct store *store = NULL;
    struct bytes note = {0};
    if (store_open(replica->loop, &options, NULL, NULL, &store, NULL, NULL) == 0)
        note = store_meta(store)->note;
    const struct raft_nodes nodes = nodes_without_log(replica, note);
    if (store)
        store_close(store);
    return is_alone(replica, &nodes);
}

/* As in struct store_options. */
struct opening {
    enum store_on_damage on_damage;
    uint64_t drop_from;
    bool keeps_torn;
};

/* `doubts` carries what an opening has found over to the next, if it is refused. */
static int open_store(struct replica *replica, struct opening opening, unsigned *doubts,
                      struct error *error)
{
    struct store_options options = store_options_of(replica);
    options.on_damage = opening.on_damage;
    options.drop_from = opening.drop_from;
    options.keeps_torn = opening.keeps_torn;
    struct store_recovery recovery;
    const int status = store_open(replica->loop, &options, &store_handler, replica, &replica->store,
                                  &recovery, error);
    *doubts |= recovery.doubts;
    if (status < 0) {
        replica->store = NULL;
        return status;
    }
    if (recovery.notice.code)
        report(REPORT_WARNING, "node %u: %s", replica->options.id, recovery.notice.message);
    struct store_meta meta = *store_meta(replica->store);
    if (*doubts & ~meta.doubts) {
        meta.doubts |= *doubts;
        store_set_meta(replica->store, &meta);
    }
    return 0;
}

/* The peers must be disconnected, since they may be reading. */
void disk_close(struct replica *replica)
{
    reads_detach(replica);
    backups_detach(replica);
    apply_free(replica);
    if (replica->store)
        store_close(replica->store);
    replica->store = NULL;
}

static void recover_terms(struct replica *replica)
{
    struct store *store = replica->store;
    const uint64_t base = store_first(store) - 1;
    struct term_map_run *runs = NULL;
    size_t count = 0;
    size_t capacity = 0;
    for (uint64_t last = store_last(store), since; last > base; last = max_u64(since, 1) - 1) {
        runs = must_grow(runs, &capacity, count + 1, sizeof *runs);
        runs[count++] =
            (struct term_map_run){.last = last, .term = store_term(store, last, &since)};
    }
    while (count-- > 0)
        raft_recovered(&replica->raft, runs[count].last, runs[count].term);
    free(runs);
}

struct scan {
    struct replica *replica;
    struct error *error;
};

static int recover_batch(void *context, const struct batch *batch, struct store_place place)
{
    const struct scan *scan = context;
    if (note_batch(scan->replica, batch))
        return 0;
    return fail(scan->error, -EBADMSG, "%s/%s at offset %llu: the list of nodes is malformed",
                scan->replica->directory, place.file, (unsigned long long)place.offset);
}

static void init_raft(struct replica *replica, const struct raft_nodes *founders)
{
    const struct replica_options *options = &replica->options;
    /* Small portions spare everybody long bursts of work, unless each costs a synced write. */
    const size_t lazy_bytes = options->durability == DURABILITY_SYNC ? BATCH_BYTES_USUAL : 32 * KIB;
    raft_free(&replica->raft);
    raft_init(&replica->raft,
              &(struct raft_options){
                  .id = options->id,
                  .seed = loop_random(replica->loop),
                  .lossy = options->durability == DURABILITY_REPLICATED,
                  .election_timeout = options->election_timeout,
                  .stall_timeout = options->stall_timeout,
                  .lazy_interval = options->lazy_interval,
                  .lazy_bytes = min_u64(lazy_bytes, options->window_bytes / 4),
                  .flight_bytes = options->window_bytes,
              },
              founders);
}

static void recover_lineage(struct replica *replica, struct bytes note)
{
    struct raft_nodes nodes;
    struct bytes stored;
    take_note(note, &nodes, &stored);
    if (lineage_is_blank(&replica->lineage))
        lineage_take(stored, &replica->lineage);
    else
        replica->lineage.unsaved = true; /* A repair may have cut its saving short. */
}

static int load_log(struct replica *replica, struct error *error)
{
    struct store *store = replica->store;
    const uint64_t checkpoint = store_checkpoint(store).position;
    if (checkpoint) {
        const int status = checkpoint_load(replica, error);
        if (status < 0)
            return status;
        const uint64_t base = store_first(store) - 1;
        raft_restored(&replica->raft, base, store_term(store, base, NULL), &replica->applier.nodes);
    }
    recover_terms(replica);
    struct scan scan = {replica, error};
    return store_scan(store, checkpoint + 1, recover_batch, &scan, error);
}

static int recover_nodes(void *context, const struct batch *batch, struct store_place place)
{
    struct replica *replica = context;
    struct raft_nodes nodes;
    if (batch_holds_kind(batch, RECORD_NODES) && batch->first > replica->noted_position &&
        disk_take_nodes(replica, batch, &nodes)) {
        nodes.position = 0;
        init_raft(replica, &nodes);
    }
    return 0;
}

/* An offline node may wait for every voter, so it needs the latest list before the first hole. */
static int load_nodes(struct replica *replica, struct error *error)
{
    struct error found;
    const uint64_t first = store_checkpoint(replica->store).position + 1;
    const int status = store_scan(replica->store, first, recover_nodes, replica, &found);
    return status < 0 && status != -EBADMSG ? fail(error, status, "%s", found.message) : 0;
}

static int rebuild(struct replica *replica, struct error *error)
{
    struct store *store = replica->store;
    struct raft *raft = &replica->raft;
    const struct store_meta meta = *store_meta(store);
    struct raft_nodes founders = nodes_without_log(replica, meta.note);
    replica->noted_position = founders.position;
    founders.position = 0;
    init_raft(replica, &founders);
    recover_lineage(replica, meta.note);

    replica->repair.offline = !store_can_replay(store);
    const int status =
        replica->repair.offline ? load_nodes(replica, error) : load_log(replica, error);
    if (status < 0)
        return status;

    const struct raft_saved saved = {
        .cluster = meta.cluster,
        .term = meta.salvage ? max_u64(meta.term, store_checkpoint(store).term) : meta.term,
        .vote = (uint32_t)meta.vote,
        .doubt = doubt_of(&meta),
    };
    raft_start(raft, loop_clock(replica->loop), &saved, replica->applier.position);
    return 0;
}

static void forget_store(struct replica *replica)
{
    peers_disconnect(replica, false);
    disk_close(replica);
    apply_reset(replica);
    replica->handler->snapshot.reset(replica->context);
    batch_builder_reset(&replica->proposals.builder);
    replica->proposals.term = 0;
    replica->peers_position = NEVER;
    replica->repair = (struct repair){0};
    replica->must_hand_over = false;
}

static int fail_beyond_repair(const struct error *damage, struct error *error)
{
    return fail(error, -EBADMSG,
                "%s; there is no other copy to repair it from, so restore a backup, or see what "
                "`keel salvage` can save",
                damage->message);
}

/* Starts again from nothing, in doubt, keeping the files for the operator (L2, L7). */
static int set_aside(struct replica *replica, const char *reason, struct error *error)
{
    report(REPORT_WARNING, "node %u: %s; setting its files aside and repairing from the peers",
           replica->options.id, reason);
    replica->stats.repairs++;
    forget_store(replica);
    unsigned doubts = 0;
    const int status =
        open_store(replica, (struct opening){.on_damage = STORE_SET_ASIDE}, &doubts, error);
    return status < 0 ? status : rebuild(replica, error);
}

static int make_room(struct replica *replica, struct error *error)
{
    report(REPORT_WARNING,
           "node %u removes its outdated log, since the leader's snapshot fits only in its place",
           replica->options.id);
    forget_store(replica);
    unsigned doubts = 0;
    const int status =
        open_store(replica, (struct opening){.on_damage = STORE_DISCARD}, &doubts, error);
    return status < 0 ? status : rebuild(replica, error);
}

static int salvage(struct replica *replica, struct error *error)
{
    const struct raft_node *self = nodes_find(&replica->listed, replica->options.id);
    if (!self || store_last(replica->store) == 0)
        return fail(error, -EINVAL,
                    "nothing to salvage in %s: use the node with the most complete log, and list "
                    "it among the peers",
                    replica->directory);
    const struct raft_nodes old = replica->raft.nodes;
    raft_salvage(&replica->raft, self->address);
    if (store_meta(replica->store)->drill)
        lineage_disown(replica);
    else
        lineage_succeed(replica, &old);
    /* After a repair the note may be ahead of the log. The next list must replace it all the same,
     * since that is what ends the salvage. */
    replica->noted_position = 0;
    replica->salvage_unfinished = store_meta(replica->store)->salvage;
    return 0;
}

/* A node without peers drops a torn tail, and leaves damaged files as they are. Any other opens
 * them, to mend them and to serve what is sound, unless it cannot even tell what they hold. */
static int open_despite_damage(struct replica *replica, struct opening opening, struct error *found)
{
    unsigned doubts = 0;
    opening.keeps_torn = !replica->options.salvage;
    const int status = open_store(replica, opening, &doubts, found);
    if (status != -EBADMSG || replica->options.salvage)
        return status;
    opening.keeps_torn = !is_alone_by_note(replica);
    if (opening.keeps_torn) {
        report(REPORT_WARNING, "node %u: %s", replica->options.id, found->message);
        opening.on_damage = STORE_AWAIT_REPAIR;
    }
    return open_store(replica, opening, &doubts, found);
}

static int open_and_rebuild(struct replica *replica, struct opening opening, struct error *error)
{
    struct error found = {0};
    int status = open_despite_damage(replica, opening, &found);
    const struct store_meta *meta = status == 0 ? store_meta(replica->store) : NULL;
    const bool salvaging = replica->options.salvage || (meta && meta->salvage);
    replica->options.salvage = false; /* It is for one start only. */
    if (meta && (meta->doubts & DOUBT_DIVERGED) && !salvaging)
        return digests_fail_outvoted(replica, error);
    if (status == 0)
        status = rebuild(replica, &found);
    if (status == 0 && salvaging)
        return replica->repair.offline ? fail_beyond_repair(&found, error)
                                       : salvage(replica, error);
    if (status != -EBADMSG)
        return status < 0 ? fail(error, status, "%s", found.message) : 0;
    if (salvaging || is_alone_by_note(replica))
        return fail_beyond_repair(&found, error);
    return set_aside(replica, found.message, error);
}

static int announce_blank_state(struct replica *replica, int status, struct error *error)
{
    if (status < 0 || replica->applier.position > 0)
        return status;
    return replica->handler->snapshot.loaded(replica->context, 0, error);
}

int disk_repair(struct replica *replica, const struct error *damage, struct error *error)
{
    if (is_alone(replica, &replica->raft.nodes))
        return fail_beyond_repair(damage, error);
    return announce_blank_state(replica, set_aside(replica, damage->message, error), error);
}

/* Opens the store anew, as a restart would. */
int disk_reopen(struct replica *replica, enum reopening reopening, struct error *error)
{
    int status;
    if (reopening == REOPEN_EMPTY) {
        status = set_aside(replica, "no peer can give it just what is damaged", error);
    } else if (reopening == REOPEN_FOR_ROOM) {
        status = make_room(replica, error);
    } else {
        replica->stats.repairs += reopening == REOPEN_WITHOUT_TAIL;
        const struct opening opening = {
            .on_damage = reopening == REOPEN_AS_IS ? STORE_REFUSE : STORE_DROP_TAIL,
            .drop_from = replica->repair.position,
        };
        forget_store(replica);
        status = open_and_rebuild(replica, opening, error);
    }
    return announce_blank_state(replica, status, error);
}

int disk_recover(struct replica *replica, struct error *error)
{
    apply_reset(replica);
    return open_and_rebuild(replica, (struct opening){.on_damage = STORE_REFUSE}, error);
}
