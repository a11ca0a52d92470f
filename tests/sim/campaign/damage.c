/* Damage on any number of disks. Each time, another node that has the records is made their keeper,
 * and its copy of them is never harmed. */
#include "tests/sim/campaign/internal.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/replica/internal.h"
#include "log/storage/internal.h"

/* Records that are damaged on one node, and safe on another. */
struct spoilt {
    uint64_t first, last;
    const struct server *victim, *keeper;
};

static struct store *store_of(const struct server *server)
{
    return server->node && !server->stopped ? server_replica(server)->store : NULL;
}

static bool has_for_good(const struct server *server, uint64_t position)
{
    return store_of(server) && replica_applied(server_replica(server)) >= position &&
           store_synced(store_of(server)) >= position;
}

static bool is_among(const struct trial *trial, const struct server *server, struct spoilt range,
                     bool as_keeper)
{
    const struct spoilt *all = (const struct spoilt *)trial->spoilt.data;
    for (size_t i = 0; i < trial->spoilt.size / sizeof *all; i++)
        if ((as_keeper ? all[i].keeper : all[i].victim) == server && all[i].first <= range.last &&
            range.first <= all[i].last)
            return true;
    return false;
}

/* Whether the victim may lose these records, and if so notes that it has. */
static bool may_spoil(struct trial *trial, struct server *victim, uint64_t first, uint64_t last)
{
    struct spoilt range = {first, last, victim, NULL};
    const unsigned index = trial->plan.one_keeper ? 0 : pick(trial, trial->server_count);
    range.keeper = &trial->servers[index];
    if (range.keeper == victim || !has_for_good(range.keeper, last) ||
        is_among(trial, victim, range, true) || is_among(trial, range.keeper, range, false))
        return false;
    /* Damage at the very end looks like lost writes, which only a minority may have. */
    if (trial->plan.replica.durability == DURABILITY_REPLICATED &&
        (!has_for_good(victim, last + 1) || store_of(victim)->manifest.synced <= last))
        return false;
    put_bytes(&trial->spoilt, bytes_of(&range, sizeof range));
    world_trace(trial->world, "node %u loses %" PRIu64 " to %" PRIu64 ", which node %u keeps",
                victim->id, first, last, range.keeper->id);
    return true;
}

static bool spoil_frame(struct trial *trial, struct server *victim, const struct segment *segment,
                        const char *path)
{
    const struct bytes file = disk_contents(victim->computer, path);
    struct batch chosen = {0};
    struct frame_header header;
    unsigned seen = 0;
    /* Nobody can tell what damage has cost between two sound batches, so all of that counts. */
    uint64_t due = segment->first, first = 0, last = 0;
    for (size_t at = SEGMENT_HEADER_BYTES;
         at + FRAME_HEADER_BYTES <= min_u64(file.size, segment->end); at += FRAME_ALIGNMENT) {
        struct bytes rest = bytes_after(file, at + FRAME_HEADER_BYTES);
        struct batch batch;
        if (!frame_header_decode(file.data + at, (struct frame_site){segment->nonce, at},
                                 &header) ||
            batch_decode(&rest, BATCH_BYTES_MAX, &batch) < 0)
            continue;
        if (seen && !last)
            last = batch.first - 1;
        if (pick(trial, ++seen) == 0) {
            chosen = batch;
            first = due;
            last = 0;
        }
        due = batch.last + 1;
    }
    if (!seen ||
        !may_spoil(trial, victim, first, last ? last : max_u64(segment->last, chosen.last)))
        return false;
    const size_t frame = (size_t)(chosen.bytes.data - file.data) - FRAME_HEADER_BYTES;
    const size_t offset = frame + pick(trial, FRAME_HEADER_BYTES + chosen.bytes.size);
    disk_flip_bit(victim->computer, path, offset, pick(trial, 8));
    return true;
}

static bool spoil_segment(struct trial *trial, struct server *victim)
{
    const struct store *store = store_of(victim);
    const struct segments *segments = &store->manifest.segments;
    if (segments->count == 0)
        return false;
    const struct segment *segment = segments->at[pick(trial, segments->count)];
    char *path = directory_path(&store->directory, segment_entry(segment));
    /* Nothing says how much a segment held unless the manifest on the disk has closed it. */
    const bool bounded = segment->file < 0 && segment->last < store->manifest.checkpoint.position &&
                         !store_checkpoint_busy(store);
    bool struck = disk_exists(victim->computer, path);
    if (struck && bounded && trial->plan.one_keeper && chance(trial, 25)) {
        struck = may_spoil(trial, victim, segment->first, segment->last);
        if (struck) {
            computer_kill(victim->computer);
            disk_lose_file(victim->computer, path);
        }
    } else if (struck) {
        struck = spoil_frame(trial, victim, segment, path);
    }
    free(path);
    return struck;
}

/* Another node may have made a trimmed record part of its state, so the state is safe only on a
 * node that is never harmed at all. */
static bool spoil_checkpoint(struct trial *trial, struct server *victim)
{
    const struct store *store = store_of(victim);
    const struct store_checkpoint checkpoint = store_checkpoint(store);
    if (!trial->plan.one_keeper || !checkpoint.position || store_checkpoint_busy(store) ||
        !may_spoil(trial, victim, 1, checkpoint.position))
        return false;
    char *path = directory_path(&store->directory, checkpoint_entry(store));
    const size_t offset = pick(trial, checkpoint.bytes);
    disk_flip_bit(victim->computer, path, offset, pick(trial, 8));
    free(path);
    return true;
}

void damage_scatter(struct trial *trial)
{
    const bool together = chance(trial, 30);
    unsigned victims = 0;
    for (unsigned tries = 2 + pick(trial, 10); tries > 0; tries--) {
        struct server *victim = &trial->servers[pick(trial, trial->server_count)];
        if (!store_of(victim) || !computer_alive(victim->computer) ||
            !(chance(trial, 15) ? spoil_checkpoint : spoil_segment)(trial, victim))
            continue;
        trial->tally->scatterings++;
        victim->damaged = true;
        victims |= 1U << victim->id;
    }
    /* A start reads the most, and so finds it soonest. */
    EACH_SERVER(server, trial)
        if ((victims >> server->id & 1) && (together || chance(trial, 40)))
            computer_kill(server->computer);
}

bool damage_is_known(const struct server *server)
{
    struct store *store = store_of(server);
    return store && (store_holes(store).count > 0 || store_checkpoint_damage(store));
}

/* Whether the server's log ends, or is torn, where it may have had this position. */
static bool may_have_lost(const struct server *server, uint64_t position)
{
    struct store *store = store_of(server);
    return store && (store_meta(store)->doubts & DOUBT_TORN_TAIL) &&
           (store_last(store) < position ||
            store_hole_is_torn(store, store_hole_at(store, position)));
}

bool damage_is_undecidable(struct trial *trial)
{
    if (trial->plan.replica.durability != DURABILITY_SYNC || servers_leader(trial))
        return false;
    EACH_SERVER(victim, trial) {
        if (!victim->gutted || !store_of(victim) || !server_replica(victim)->repair.offline)
            continue;
        const struct store_holes holes = store_holes(store_of(victim));
        for (const struct store_hole *hole = holes.at; hole < holes.at + holes.count; hole++)
            EACH_SERVER(other, trial)
                if (other != victim && hole->missing_first > audit_last(trial->audit) &&
                    may_have_lost(other, hole->missing_first))
                    return true;
    }
    return false;
}

void damage_note_file(struct server *server, const char *path)
{
    server->damaged = true;
    server->repairs = server->node ? replica_stats(server_replica(server))->repairs : 0;
    if (path && (strstr(path, ".segment") || strstr(path, ".checkpoint")))
        put_bytes(&server->harmed, bytes_of(path, strlen(path) + 1));
}

/* One repair mends one file, and a mended file gets another name. */
bool damage_is_over(struct server *server)
{
    if (server->trial->plan.scattered || damage_is_known(server) ||
        replica_stats(server_replica(server))->repairs <= server->repairs)
        return false;
    const char *paths = (const char *)server->harmed.data;
    for (size_t at = 0; at < server->harmed.size; at += strlen(paths + at) + 1)
        if (disk_exists(server->computer, paths + at))
            return false;
    server->harmed.size = 0;
    return true;
}
