/* A successor goes on calling the addresses of its predecessor, so that old nodes stop even if they
 * never call it. Such a call is a hello to node 0, which is always refused. The code answers it:
 *
 *   ESTALE     an old node is there, and stops
 *   EALREADY   the predecessor was in service all along, so this cluster is only a copy of it
 *   EXDEV      what is there is no old node
 *   EINVAL     it runs release 1, which cannot be stopped; EACCES means as much
 *   any other  ask again */
#include <errno.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

static void hang_up(struct search *search)
{
    if (search->link)
        link_close(search->link);
    search->link = NULL;
}

/* A cluster that may be a copy gives up for good. Otherwise it would stop the original after that
 * one's next outage or upgrade. */
static void take_answer(struct replica *replica, const struct raft_node *node, int code)
{
    struct raft_nodes *sought = &replica->lineage.succession.sought;
    const uint32_t id = replica->options.id;
    switch (code) {
    case -ESTALE:
        report(REPORT_INFO, "node %u found node %u of the cluster that it replaces, and stopped it",
               id, node->id);
        return;
    case -EXDEV:
        nodes_remove(sought, node->id);
        break;
    case -EALREADY:
    case -EINVAL:
    case -EACCES:
        report(REPORT_WARNING,
               "node %u: the cluster that this one was made from still answers at %s, and is left "
               "alone; unless this is a drill, stop its nodes",
               id, node->address);
        sought->count = 0;
        break;
    default:
        return;
    }
    replica->lineage.unsaved = true;
    replica_wake(replica);
}

static void answered(void *context, uint16_t type, struct bytes body)
{
    struct search *search = context;
    const struct raft_node *node =
        nodes_find(&search->replica->lineage.succession.sought, search->node);
    struct error reason;
    if (node && type == WIRE_REFUSAL)
        take_answer(search->replica, node, wire_take_refusal(body, &reason));
    hang_up(search);
}

static void unanswered(void *context, const struct error *error)
{
    hang_up(context);
}

static void call(struct replica *replica, struct search *search, const struct raft_node *node)
{
    static const struct link_handler handler = {.frame = answered, .ended = unanswered};
    struct stream *stream = peers_connect(replica, node->id, node->address);
    *search = (struct search){
        .replica = replica,
        .link = link_open(stream, WIRE_HELLO_BYTES_MAX, &handler, search),
        .node = node->id,
        .dialled_at = replica_now(replica),
    };
    struct succession stated = replica->lineage.succession;
    stated.sought.count = 0;
    struct buffer encoded = {0};
    succession_put(&encoded, &stated);
    hello_put_search(replica, buffer_bytes(&encoded), link_begin(search->link, WIRE_HELLO));
    link_end(search->link);
    buffer_free(&encoded);
}

void search_advance(struct replica *replica)
{
    struct lineage *lineage = &replica->lineage;
    const struct raft_nodes *sought = &lineage->succession.sought;
    const uint64_t now = replica_now(replica);
    const uint64_t timeout = replica->options.election_timeout;
    if (sought->count == 0 || now < lineage->search_at || !lineage_is_successor(replica) ||
        !replica->view.leader)
        return;
    lineage->search_at = now + timeout / 4;
    for (size_t i = 0; i < sought->count; i++) {
        struct search *search = &lineage->searches[i];
        if (now - search->dialled_at >= 3 * timeout)
            hang_up(search);
        if (!search->link)
            call(replica, search, &sought->at[i]);
    }
}

void search_stop(struct replica *replica)
{
    for (size_t i = 0; i < RAFT_NODES_MAX; i++)
        hang_up(&replica->lineage.searches[i]);
}
