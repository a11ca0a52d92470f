#include "tests/log/raft/stage.h"

#include <stdlib.h>

#define IDS_EACH(id) for (uint32_t id = 1; (id) <= STAGE_NODES; (id)++)

static uint8_t set_of(const char *nodes)
{
    uint8_t set = 0;
    for (; *nodes; nodes++)
        set |= (uint8_t)(1U << (*nodes - '0'));
    return set;
}

static bool has(uint8_t set, uint32_t id)
{
    return (set >> id) & 1;
}

static struct raft_nodes nodes_of(struct entry entry, uint64_t position)
{
    struct raft_nodes nodes = {.position = position};
    IDS_EACH(id)
        if (has(entry.voters | entry.learners, id))
            nodes_set(&nodes, id, has(entry.voters, id), "");
    return nodes;
}

static void note_entry(struct player *player, uint64_t position)
{
    if (!player->log[position].voters)
        return;
    const struct raft_nodes nodes = nodes_of(player->log[position], position);
    raft_nodes_logged(&player->raft, &nodes);
}

static void log_entry(struct player *player, struct entry entry)
{
    CHECK(player->last + 1 < STAGE_ENTRIES);
    player->log[++player->last] = entry;
    note_entry(player, player->last);
}

struct stage *stage_open(const char *founders, bool lossy, uint64_t seed)
{
    struct stage *stage = NEW(struct stage);
    stage->now = SECOND;
    stage->random.state = seed;
    stage->lossy = lossy;
    stage->entries_per_append = PARCEL_ENTRIES;
    IDS_EACH(id) {
        stage->players[id].founders = has(set_of(founders), id) ? set_of(founders) : 0;
        stage->players[id].saved.doubt = RAFT_DOUBT_EMPTY;
    }
    return stage;
}

void stage_close(struct stage *stage)
{
    IDS_EACH(id)
        raft_free(raft_of(stage, id));
    free(stage->queue);
    free(stage);
}

struct stage *stage_found(const char *founders, bool lossy)
{
    struct stage *stage = stage_open(founders, lossy, 1);
    stage_start(stage, founders);
    stage_run(stage, TIMEOUT / 4);
    CHECK(stage_leader(stage) == 1 && raft_accepting(raft_of(stage, 1)));
    return stage;
}

uint32_t stage_leader(const struct stage *stage)
{
    uint32_t leader = 0;
    IDS_EACH(id) {
        const struct player *player = &stage->players[id];
        if (player->up && player->raft.role == RAFT_LEADER &&
            player->saved.term > stage->players[leader].saved.term)
            leader = id;
    }
    return leader;
}

static void start(struct stage *stage, uint32_t id)
{
    struct player *player = &stage->players[id];
    const struct raft_nodes founders = nodes_of((struct entry){.voters = player->founders}, 0);
    raft_free(&player->raft);
    raft_init(&player->raft,
              &(struct raft_options){
                  .id = id,
                  .seed = random_next(&stage->random),
                  .lossy = stage->lossy,
                  .election_timeout = TIMEOUT,
                  .stall_timeout = 2 * TIMEOUT,
                  .lazy_interval = LAZY_INTERVAL,
                  .lazy_bytes = LAZY_BYTES,
                  .flight_bytes = FLIGHT_BYTES,
              },
              &founders);
    for (uint64_t position = 1; position <= player->last; position++) {
        raft_recovered(&player->raft, position, player->log[position].term);
        note_entry(player, position);
    }
    raft_start(&player->raft, stage->now, &player->saved, 0);
    player->up = true;
    player->disk_held = false;
    player->checked = 0;
}

void stage_start(struct stage *stage, const char *nodes)
{
    for (; *nodes; nodes++)
        start(stage, (uint32_t)(*nodes - '0'));
}

void stage_crash(struct stage *stage, const char *nodes)
{
    IDS_EACH(id) {
        if (has(set_of(nodes), id)) {
            stage->players[id].up = false;
            stage->players[id].last = stage->players[id].stored;
        }
    }
}

void stage_lose_tail(struct stage *stage, uint32_t id, uint64_t last)
{
    struct player *player = &stage->players[id];
    CHECK(!player->up && last <= player->last);
    player->last = player->stored = last;
    if (player->saved.doubt == RAFT_SOUND)
        player->saved.doubt = RAFT_DOUBT_TAIL;
}

void stage_wipe(struct stage *stage, uint32_t id, enum raft_doubt doubt)
{
    stage_lose_tail(stage, id, 0);
    if (doubt == RAFT_DOUBT_EMPTY)
        stage->players[id].saved = (struct raft_saved){0};
    stage->players[id].saved.doubt = doubt;
}

void stage_connect_only(struct stage *stage, const char *nodes)
{
    const uint8_t set = nodes ? set_of(nodes) : UINT8_MAX;
    IDS_EACH(from)
        IDS_EACH(to)
            stage->blocked[from][to] = !has(set, from) || !has(set, to);
}

/* ---- Safety ---- */

static void check_safety(struct stage *stage, uint32_t id)
{
    struct player *player = &stage->players[id];
    const struct raft *raft = &player->raft;
    CHECK(!raft->diverged && raft->term_map.last == player->last && raft->commit <= player->last);
    if (raft->role == RAFT_LEADER) {
        CHECK(raft->saved.term < STAGE_TERMS);
        uint32_t *leader = &stage->leaders[raft->saved.term];
        CHECK(*leader == 0 || *leader == id);
        *leader = id;
    }
    while (player->checked < raft->commit) {
        const uint64_t position = ++player->checked;
        if (position > stage->commit)
            stage->committed[++stage->commit] = player->log[position];
        CHECK(stage->committed[position].term == player->log[position].term);
    }
}

/* ---- Work ---- */

static void append(struct stage *stage, struct player *player, struct entry entry)
{
    entry.term = player->raft.saved.term;
    raft_appended(&player->raft, stage->now, player->last + 1, ENTRY_BYTES, !stage->unawaited);
    log_entry(player, entry);
}

uint64_t stage_propose(struct stage *stage, uint32_t id)
{
    append(stage, &stage->players[id], (struct entry){.need = RAFT_NEED_NOTHING});
    return stage->players[id].last;
}

static bool supply(struct stage *stage, struct player *player)
{
    struct entry entry = {.need = raft_take_need(&player->raft)};
    const struct raft_nodes *wanted = &player->raft.leading.wanted;
    for (size_t i = 0; i < wanted->count && entry.need == RAFT_NEED_NODES; i++)
        *(wanted->at[i].voter ? &entry.voters : &entry.learners) |= 1U << wanted->at[i].id;
    if (entry.need != RAFT_NEED_NOTHING)
        append(stage, player, entry);
    return entry.need != RAFT_NEED_NOTHING;
}

/* Through the codec, so that every script tests that too. */
static void post(struct stage *stage, struct player *player, struct raft_message *message)
{
    struct parcel parcel = {0};
    if (message->type == RAFT_APPEND) {
        struct raft_append *append = &message->append;
        const size_t count = min_u64(append->last - append->previous, stage->entries_per_append);
        append->last = append->previous + count;
        memcpy(parcel.entries, player->log + append->previous + 1, count * sizeof(struct entry));
        raft_sent(&player->raft, message, count * ENTRY_BYTES, false);
    }
    struct buffer wire = {0};
    raft_message_put(&wire, message);
    struct reader reader = reader_of(buffer_bytes(&wire));
    CHECK(raft_message_take(&reader, &parcel.message) && reader.rest.size == 0);
    buffer_free(&wire);
    parcel.message.from = message->from;
    parcel.message.to = message->to;

    stage->queue = must_grow(stage->queue, &stage->capacity, stage->queued + 1, sizeof parcel);
    stage->queue[stage->queued++] = parcel;
}

/* A snapshot of all that the leader has committed, delivered at once. */
static void send_snapshot(struct stage *stage, struct player *leader, struct player *follower)
{
    const uint64_t position = leader->raft.commit;
    const uint64_t term = leader->log[position].term;
    if (follower->raft.saved.term == leader->raft.saved.term &&
        raft_needs_snapshot(&follower->raft, position, term)) {
        uint64_t listed = position;
        while (listed > 0 && !leader->log[listed].voters)
            listed--;
        if (listed == 0)
            return;
        const struct raft_nodes nodes = nodes_of(leader->log[listed], listed);
        memcpy(follower->log, leader->log, (position + 1) * sizeof(struct entry));
        follower->last = follower->stored = position;
        raft_restored(&follower->raft, position, term, &nodes);
        stage->snapshots++;
    }
    raft_snapshot_over(&leader->raft, follower->raft.options.id);
}

void stage_work(struct stage *stage, uint32_t id)
{
    struct player *player = &stage->players[id];
    if (!player->up)
        return;
    do {
        if (!player->disk_held)
            player->stored = player->last;
        raft_stored(&player->raft, stage->now, player->stored);
        raft_advance(&player->raft, stage->now);
    } while (supply(stage, player));
    player->saved = player->raft.saved;
    check_safety(stage, id);

    IDS_EACH(to) {
        const struct raft_peer *peer = raft_progress(&player->raft, to);
        if (peer && peer->pace == RAFT_SNAPSHOT && stage->players[to].up &&
            !stage->players[to].refuses_snapshots && !stage->blocked[id][to])
            send_snapshot(stage, player, &stage->players[to]);
    }
    struct raft_message message;
    while (raft_take_message(&player->raft, &message))
        post(stage, player, &message);
    CHECK(raft_deadline(&player->raft) > stage->now); /* Or a driver would spin. */
}

void stage_inject(struct stage *stage, const struct parcel *parcel)
{
    const struct raft_message *message = &parcel->message;
    struct player *player = &stage->players[message->to];
    player->appends_received += message->type == RAFT_APPEND;
    uint64_t keep;
    if (raft_receive(&player->raft, stage->now, message, &keep)) {
        CHECK(keep >= player->checked);
        player->last = keep;
        player->stored = min_u64(player->stored, keep);
        while (player->last < message->append.last)
            log_entry(player, parcel->entries[player->last - message->append.previous]);
    }
    stage_work(stage, message->to);
}

void stage_deliver(struct stage *stage, size_t index)
{
    const struct parcel parcel = stage->queue[index];
    stage->queued--;
    memmove(stage->queue + index, stage->queue + index + 1,
            (stage->queued - index) * sizeof parcel);
    if (stage->players[parcel.message.to].up &&
        !stage->blocked[parcel.message.from][parcel.message.to])
        stage_inject(stage, &parcel);
}

void stage_settle(struct stage *stage)
{
    IDS_EACH(id)
        stage_work(stage, id);
    for (unsigned steps = 0; stage->queued > 0; steps++) {
        CHECK(steps < 100000);
        stage_deliver(stage, 0);
    }
}

void stage_run(struct stage *stage, uint64_t duration)
{
    const uint64_t end = stage->now + duration;
    for (stage_settle(stage); stage->now < end; stage_settle(stage)) {
        uint64_t next = end;
        IDS_EACH(id)
            if (stage->players[id].up)
                next = min_u64(next, raft_deadline(raft_of(stage, id)));
        stage->now = max_u64(next, stage->now);
    }
}

bool stage_elect(struct stage *stage, uint32_t id)
{
    const struct raft *raft = raft_of(stage, id);
    stage_inject(stage, &(struct parcel){
                            .message = {.type = RAFT_TAKE_OVER, .to = id, .term = raft->saved.term},
                        });
    while (raft->role != RAFT_LEADER && stage->queued > 0)
        stage_deliver(stage, 0);
    return raft->role == RAFT_LEADER;
}
