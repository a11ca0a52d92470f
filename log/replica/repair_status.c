/* What an operator hears of damage. */
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

static void put_positions(struct buffer *text, uint64_t first, uint64_t last)
{
    if (first == last)
        buffer_printf(text, "position %" PRIu64, first);
    else
        buffer_printf(text, "positions %" PRIu64 " to %" PRIu64, first, last);
}

static void put_remedy(const struct replica *replica, const char *last_resort, struct buffer *text)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    put_text(text, "; ");
    for (size_t i = 0; i < nodes->count; i++) {
        const uint32_t id = nodes->at[i].id;
        const struct peer *peer = peers_find(replica, id);
        if (id != replica->options.id && !(peer && peer->connected))
            buffer_printf(text, "start node %u, or ", id);
        else if (peer && peer->version < CLUSTER_VERSION_2)
            buffer_printf(text, "upgrade node %u, or ", id);
    }
    put_text(text, last_resort);
}

static void put_contents(const struct replica *replica, const struct store_hole *hole,
                         struct buffer *text)
{
    const struct hole_need need = hole->need;
    if (replica->repair.offline && hole->last > store_checkpoint(replica->store).position)
        put_text(text, ", without which the later ones cannot be applied");
    if (need.named)
        buffer_printf(text, ", where state and unfinished work have %" PRIu64 " of their payloads",
                      need.named);
    if (need.ranged)
        buffer_printf(text, "%s retained events may lie", need.named ? " and" : ", where");
}

void repair_explain_hole(const struct replica *replica, const struct store_hole *hole,
                         struct buffer *text)
{
    const struct store_hole *missing = store_hole_at(replica->store, hole->missing_first);
    struct error damage;
    store_hole_describe(replica->store, missing ? missing : hole, &damage);
    if (missing) {
        put_text(text, "there is no good copy of ");
        put_positions(text, hole->missing_first, hole->missing_last);
        put_contents(replica, missing, text);
        put_remedy(replica, "go on without them with `keel salvage`", text);
        buffer_printf(text, " (%s)", damage.message);
    } else if (hole_is_empty(hole)) {
        buffer_printf(text, "%s; writing it anew", damage.message);
    } else {
        buffer_printf(text, "%s; looking for another copy of ", damage.message);
        put_positions(text, hole->first, hole->last);
    }
}

/* The earliest of those without a copy, or else of all. Null if there is none. */
static const struct store_hole *worst_hole(const struct replica *replica)
{
    const struct store_holes holes = store_holes(replica->store);
    const struct store_hole *worst = NULL;
    for (size_t i = 0; i < holes.count; i++) {
        const struct store_hole *hole = &holes.at[i];
        if (!worst || hole->missing_first - 1 < worst->missing_first - 1)
            worst = hole;
    }
    return worst;
}

void repair_explain(const struct replica *replica, struct buffer *text)
{
    if (!replica->store)
        return;
    const struct error *checkpoint = store_checkpoint_damage(replica->store);
    const struct store_hole *hole = worst_hole(replica);
    if (checkpoint && replica->repair.offline) {
        buffer_printf(text, "%s; waiting for a peer's copy of the state", checkpoint->message);
        put_remedy(replica, "if no node has one, restore a backup", text);
    } else if (hole) {
        repair_explain_hole(replica, hole, text);
    }
}

static void warn_of(const struct replica *replica, const struct store_hole *hole)
{
    struct buffer text = {0};
    repair_explain_hole(replica, hole, &text);
    report(REPORT_WARNING, "node %u: %s", replica->options.id, buffer_text(&text));
    buffer_free(&text);
}

/* A hole without a copy is reported again once it is known what needs it. */
void repair_report(struct replica *replica)
{
    struct repair *repair = &replica->repair;
    const struct store_holes holes = store_holes(replica->store);
    for (size_t i = 0; i < holes.count; i++) {
        struct store_hole *hole = &holes.at[i];
        const bool missing =
            hole_is_lost(hole) || (repair->offline && hole->missing_first &&
                                   hole == store_hole_at(replica->store, hole->missing_first));
        if (hole->reports < 1U + missing)
            warn_of(replica, hole);
        hole->reports = (unsigned)max_u64(hole->reports, 1 + missing);
    }
    for (; repair->reported_mends < store_segments_mended(replica->store);
         repair->reported_mends++) {
        report(REPORT_INFO, "node %u mended a damaged segment", replica->options.id);
        replica->stats.repairs++;
    }
}
