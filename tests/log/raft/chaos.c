/* Raft on a network worse than TCP, which loses, repeats and reorders single messages, with
 * crashes, lost tails, wipes, trimming and changes of nodes. The stage checks safety at every step.
 * Usage: test-raft-chaos [SEEDS [FIRST]] */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "tests/log/raft/stage.h"

enum { STEPS = 4000, PLAYERS = 5 };

static uint64_t seed_first = 1;
static uint64_t seed_count = 150;

static bool one_in(struct stage *stage, uint64_t chances)
{
    return random_below(&stage->random, chances) == 0;
}

static void disturb_network(struct stage *stage)
{
    if (stage->queued == 0)
        return;
    const size_t index = one_in(stage, 4) ? random_below(&stage->random, stage->queued) : 0;
    const struct parcel parcel = stage->queue[index];
    if (one_in(stage, 30))
        stage->queue[index].message.to = 0; /* Nobody is there. */
    else if (one_in(stage, 30) && stage->players[parcel.message.to].up)
        stage_inject(stage, &parcel);
    stage_deliver(stage, index);
}

/* No connection outlives either of its processes. */
static void crash(struct stage *stage, uint32_t id)
{
    stage_crash(stage, (char[]){(char)('0' + id), 0});
    for (size_t i = 0; i < stage->queued; i++)
        if (stage->queue[i].message.to == id)
            stage->queue[i].message.to = 0;
}

/* Data is lost on one node at a time. */
static bool may_lose_data(const struct stage *stage)
{
    for (uint32_t id = 1; id <= PLAYERS; id++)
        if (stage->players[id].saved.doubt != RAFT_SOUND && stage->players[id].founders)
            return false;
    return true;
}

static void disturb_node(struct stage *stage, uint32_t id, bool changing_nodes)
{
    struct player *player = &stage->players[id];
    if (!player->up) {
        stage_start(stage, (char[]){(char)('0' + id), 0});
    } else if (one_in(stage, 4)) {
        player->disk_held = !player->disk_held && one_in(stage, 2);
    } else if (one_in(stage, 4)) {
        raft_trimmed(&player->raft, player->raft.commit);
    } else if (one_in(stage, 3)) {
        crash(stage, id);
        if (changing_nodes || !may_lose_data(stage) || stage->commit < 2)
            return;
        if (one_in(stage, 2))
            stage_wipe(stage, id, one_in(stage, 2) ? RAFT_DOUBT_EMPTY : RAFT_DOUBT_DAMAGED);
        else
            stage_lose_tail(stage, id, random_below(&stage->random, player->last + 1));
    }
}

static void disturb_leader(struct stage *stage, uint32_t id, bool changing_nodes)
{
    struct raft *raft = raft_of(stage, id);
    const uint32_t other = (uint32_t)random_between(&stage->random, 1, PLAYERS);
    if (!stage->players[id].up || !raft_accepting(raft))
        return;
    if (one_in(stage, 30))
        raft_transfer(raft, stage->now, other);
    else if (!changing_nodes || !raft_settled(raft) || !one_in(stage, 4))
        stage_propose(stage, id);
    else if (!nodes_find(&raft->nodes, other))
        raft_add(raft, other, "");
    else if (nodes_voters(&raft->nodes) > 1)
        raft_remove(raft, other);
}

static void disturb(struct stage *stage, bool changing_nodes)
{
    const uint32_t id = (uint32_t)random_between(&stage->random, 1, PLAYERS);
    const uint32_t other = (uint32_t)random_between(&stage->random, 1, PLAYERS);
    const uint64_t roll = random_below(&stage->random, 100);
    if (roll < 72)
        disturb_network(stage);
    else if (roll < 82)
        stage->now += random_below(&stage->random, one_in(stage, 8) ? TIMEOUT / 2 : TIMEOUT / 20);
    else if (roll < 95)
        disturb_leader(stage, id, changing_nodes);
    else if (roll < 98)
        disturb_node(stage, id, changing_nodes);
    else if (roll < 99)
        stage->blocked[id][other] = one_in(stage, 3);
    else if (stage->players[id].up && id != other)
        (one_in(stage, 2) ? raft_disconnected : raft_connected)(raft_of(stage, id), stage->now,
                                                                other);
    stage_work(stage, id);
}

static void check_recovery(struct stage *stage, uint64_t seed)
{
    stage_connect_only(stage, NULL);
    for (uint32_t id = 1; id <= PLAYERS; id++) {
        stage->players[id].disk_held = false;
        if (!stage->players[id].up || stage->players[id].raft.dismissed) {
            crash(stage, id);
            stage_start(stage, (char[]){(char)('0' + id), 0});
        }
    }
    stage_run(stage, 10 * TIMEOUT);
    const uint32_t leader = stage_leader(stage);
    if (!leader || !raft_settled(raft_of(stage, leader)))
        fail_msg("seed %llu: no working leader", (unsigned long long)seed);

    const uint64_t position = stage_propose(stage, leader);
    stage_run(stage, 3 * LAZY_INTERVAL);
    const struct raft_nodes *nodes = &raft_of(stage, leader)->nodes;
    for (size_t i = 0; i < nodes->count; i++) {
        const struct raft *raft = raft_of(stage, nodes->at[i].id);
        if (raft->commit != position || raft->saved.doubt != RAFT_SOUND || !nodes->at[i].voter)
            fail_msg("seed %llu: node %u did not catch up", (unsigned long long)seed,
                     nodes->at[i].id);
    }
}

static void safe_throughout_and_live_afterwards(void **state)
{
    uint64_t committed = 0;
    uint64_t snapshots = 0;
    for (uint64_t seed = seed_first; seed < seed_first + seed_count; seed++) {
        const char *founders = seed % 3 ? "123" : "12345";
        struct stage *stage = stage_open(founders, seed & 1, seed);
        stage->unawaited = seed & 4;
        stage_start(stage, "12345");
        if (seed % 5)
            stage_run(stage, TIMEOUT / 4);
        for (unsigned step = 0; step < STEPS; step++)
            disturb(stage, seed & 2);
        committed += stage->commit;
        snapshots += stage->snapshots;
        check_recovery(stage, seed);
        stage_close(stage);
    }
    print_message("%llu entries committed, %llu snapshots\n", (unsigned long long)committed,
                  (unsigned long long)snapshots);
    assert_true(committed > 10 * seed_count);
}

int main(int argc, char **argv)
{
    if (argc > 1)
        seed_count = strtoull(argv[1], NULL, 10);
    if (argc > 2)
        seed_first = strtoull(argv[2], NULL, 10);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(safe_throughout_and_live_afterwards),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
