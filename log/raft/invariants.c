/* What must hold after every event, checked in every build. A node that breaks one of these has a
 * bug, and a crash is safer for the cluster than its next message.
 *
 * No message that raft_message_take() accepts can break one, however wrong its sender is: the code
 * that receives it has to refuse it first. tests/fuzz/raft.c holds Raft to that. */
#include "log/raft/internal.h"

static void check_log(const struct raft *raft)
{
    const struct term_map *term_map = &raft->term_map;
    CHECK(term_map->base <= raft->commit && raft->commit <= term_map->last);
    CHECK(raft->stored <= term_map->last && raft->following.matched <= term_map->last);
    CHECK(term_map_last_term(term_map) <= raft->saved.term);
    /* At most one change of nodes is uncommitted, so undoing one is always enough. */
    CHECK(raft->nodes.position <= term_map->last && raft->earlier_nodes.position <= raft->commit);
}

static void check_role(const struct raft *raft)
{
    const uint32_t id = raft->options.id;
    switch (raft->role) {
    case RAFT_FOLLOWER:
        CHECK(raft->leader != id && raft->peer_count == 0);
        break;
    case RAFT_PRECANDIDATE:
        CHECK(!raft->leader);
        break;
    case RAFT_CANDIDATE:
        CHECK(!raft->leader && raft->saved.vote == id);
        break;
    case RAFT_LEADER:
        CHECK(raft->leader == id && raft->saved.vote == id);
        PEERS_EACH(peer, raft)
            CHECK(peer->id != id && max_u64(peer->sent, peer->stored) <= raft->term_map.last);
        break;
    }
}

/* A node takes back none of its promises. */
static void check_against(const struct raft *raft, const struct raft_checked *before)
{
    const struct raft_saved *saved = &raft->saved;
    CHECK(saved->term >= before->saved.term && raft->commit >= before->commit);
    CHECK(before->commit < raft->term_map.base ||
          term_map_term(&raft->term_map, before->commit) == before->commit_term);
    /* Only a restart begins a doubt. */
    CHECK(saved->doubt == before->saved.doubt || saved->doubt == RAFT_SOUND);
    if (saved->term > before->saved.term)
        return;

    /* The end of a doubt replaces the vote: see hear_leader(). */
    CHECK(!before->saved.vote || saved->vote == before->saved.vote ||
          saved->doubt != before->saved.doubt);
    /* A leader only appends, and one that has stepped down needs a new term to lead again. */
    if (raft->role == RAFT_LEADER)
        CHECK(before->role >= RAFT_CANDIDATE && raft->term_map.last >= before->last);
}

void invariants_begin(struct raft *raft)
{
    check_log(raft);
    check_role(raft);
    raft->checked = (struct raft_checked){
        .saved = raft->saved,
        .role = raft->role,
        .last = raft->term_map.last,
        .commit = raft->commit,
        .commit_term = term_map_term(&raft->term_map, raft->commit),
    };
}

void invariants_check(struct raft *raft)
{
    check_against(raft, &raft->checked);
    invariants_begin(raft);
}
