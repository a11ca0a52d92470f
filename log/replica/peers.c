/* One connection to each other node, kept alive. Either end may dial, since a node that is new or
 * behind does not know everybody. Followers stay connected too, so that an election starts at once.
 */
#include <errno.h>

#include "engine/base/report.h"
#include "engine/base/table.h"
#include "log/replica/internal.h"

#define PEER_FRAME_BYTES_MAX (BATCH_BYTES_MAX + 2 * MIB)
#define IDLE_STAMP_INTERVAL (60 * SECOND)

static uint64_t ping_interval(const struct replica *replica)
{
    return replica->options.election_timeout / 3;
}

static uint64_t silence_max(const struct replica *replica)
{
    return 3 * replica->options.election_timeout;
}

static void tend_by(struct replica *replica, uint64_t deadline)
{
    if (replica->halted ||
        (timer_running(&replica->peers_timer) && replica->peers_due_at <= deadline))
        return;
    replica->peers_due_at = deadline;
    timer_start(replica->loop, &replica->peers_timer, deadline);
}

struct peer *peers_find(const struct replica *replica, uint32_t id)
{
    SLOTS_EACH(peer, replica)
        if (peer->id == id)
            return (struct peer *)peer;
    return NULL;
}

/* Null if every slot is taken. */
static struct peer *find_or_add(struct replica *replica, uint32_t id)
{
    struct peer *peer = peers_find(replica, id);
    if (!peer && (peer = peers_find(replica, 0)))
        *peer = (struct peer){.replica = replica, .id = id};
    return peer;
}

const char *peers_address(const struct replica *replica, const struct raft_node *node)
{
    const struct raft_node *listed = nodes_find(&replica->listed, node->id);
    return listed && listed->address[0] ? listed->address : node->address;
}

/* ---- A link's life ---- */

static void unlink_peer(struct peer *peer, bool gently)
{
    struct replica *replica = peer->replica;
    transport_forget(peer);
    catch_up_forget(peer);
    repair_forget(peer);
    if (peer->connected)
        raft_disconnected(&replica->raft, replica_now(replica), peer->id);
    if (gently && peer->connected)
        link_finish(peer->link);
    else if (peer->link)
        link_close(peer->link);
    peer->link = NULL;
    peer->connected = false;
    peer->clock.known = false;
}

void peer_drop(struct peer *peer)
{
    struct replica *replica = peer->replica;
    const uint64_t timeout = replica->options.election_timeout;
    unlink_peer(peer, false);
    peer->dial_delay = min_u64(max_u64(2 * peer->dial_delay, timeout / 32), timeout / 2);
    peer->dial_at = replica_now(replica) + peer->dial_delay +
                    loop_random(replica->loop) % (peer->dial_delay + 1);
    tend_by(replica, peer->dial_at);
    replica_wake(replica);
}

void peers_disconnect(struct replica *replica, bool gently)
{
    SLOTS_EACH(peer, replica)
        if (peer->id)
            unlink_peer(peer, gently);
    search_stop(replica);
}

void replica_review_peers(struct replica *replica,
                          bool (*distrusts)(void *context, const struct stream *stream),
                          void *context)
{
    SLOTS_EACH(peer, replica)
        if (peer->link && distrusts(context, link_stream(peer->link)))
            peer_drop(peer);
}

static void note_connected(struct peer *peer)
{
    struct replica *replica = peer->replica;
    peer->connected = true;
    peer->dial_delay = 0;
    peer->marks.count = 0;
    peer->comparison = (struct comparison){0};
    peer->dial_error.code = 0;
    peer->frame_at = replica_now(replica);
    /* Ahead of any vote request, so that a candidate has a voter's time before it has its vote. */
    clocks_ask(peer);
    lineage_tell(peer);
    raft_connected(&replica->raft, replica_now(replica), peer->id);
    replica_wake(replica);
}

/* Calls are repeated without end, so each reason why they fail is reported once. */
static void report_once(struct replica *replica, const char *reason)
{
    const uint64_t hash = hash_bytes(bytes_of_text(reason), 0);
    for (size_t i = 0; i < COUNT_OF(replica->reported); i++)
        if (replica->reported[i] == hash)
            return;
    replica->reported[replica->reported_count++ % COUNT_OF(replica->reported)] = hash;
    report(REPORT_WARNING, "node %u: %s", replica->options.id, reason);
}

static void note_obstacle(struct peer *peer, const struct error *reason)
{
    struct error line;
    peer->dial_error = *reason;
    fail(&line, reason->code, "cannot connect to node %u: %s", peer->id, reason->message);
    report_once(peer->replica, line.message);
}

/* Sets `dial_error` if the peer lacks the cluster's version. */
static bool is_recent_enough(struct peer *peer)
{
    struct error reason;
    if (versions_check_peer(peer->replica, peer->id, peer->version, &reason) == 0)
        return true;
    note_obstacle(peer, &reason);
    return false;
}

static void take_welcome(struct peer *peer, struct bytes body)
{
    struct reader reader = reader_of(body);
    peer->version = version_take(&reader);
    peer->memory_budget = reader.rest.size > 0 ? take_varint(&reader) : 0;
    if (!reader.failed && is_recent_enough(peer))
        note_connected(peer);
}

static bool take_greeting(struct peer *peer, uint16_t type, struct bytes body)
{
    struct error reason;
    if (type == PEER_WELCOME)
        take_welcome(peer, body);
    else if (type == WIRE_REFUSAL && wire_take_refusal(body, &reason) < 0)
        note_obstacle(peer, &reason);
    if (type == WIRE_REFUSAL)
        lineage_note_refusal(peer->replica, body);
    return peer->connected;
}

static bool take_frame(struct peer *peer, uint16_t type, struct bytes body)
{
    const bool offline = peer->replica->repair.offline;
    switch (type) {
    case PEER_RAFT:
        return (offline ? repair_overhear : transport_receive)(peer, body);
    case PEER_PIECE:
        return offline || catch_up_receive_piece(peer, body);
    case PEER_PIECE_REPLY:
        return catch_up_receive_reply(peer, body);
    case PEER_PING:
        return clocks_receive_question(peer, body);
    case PEER_CLOCK:
        return clocks_receive_answer(peer, body);
    case PEER_LINEAGE:
        return lineage_receive(peer, body);
    case PEER_DIGESTS:
        return digests_receive(peer, body);
    case PEER_REPAIR_REQUEST:
        return supply_receive_request(peer, body);
    case PEER_REPAIR_ANSWER:
        return repair_receive_answer(peer, body);
    default:
        return true; /* Something that a later version can do without. */
    }
}

static void frame_arrived(void *context, uint16_t type, struct bytes body)
{
    struct peer *peer = context;
    if (!replica_is_sound(peer->replica))
        return;
    peer->frame_at = replica_now(peer->replica);
    if (!(peer->connected ? take_frame : take_greeting)(peer, type, body))
        peer_drop(peer);
}

static void link_ended(void *context, const struct error *error)
{
    struct peer *peer = context;
    if (peer->connected)
        report(REPORT_INFO, "node %u lost its connection to node %u: %s", peer->replica->options.id,
               peer->id, error->message);
    else if (error->code == -ECONNREFUSED || error->code == -ECONNRESET || error->code == -EPIPE)
        peer->dial_error.code = 0; /* It is down, or called at the same moment. */
    else
        note_obstacle(peer, error);
    peer_drop(peer);
}

static const struct link_handler link_handler = {.frame = frame_arrived, .ended = link_ended};

struct stream *peers_connect(struct replica *replica, uint32_t node, const char *address)
{
    const struct replica_options *options = &replica->options;
    struct stream *stream =
        options->dial ? options->dial(options->dial_context, node, address) : NULL;
    return stream ? stream : stream_connect(replica->loop, address);
}

static void dial(struct peer *peer, const char *address)
{
    struct replica *replica = peer->replica;
    struct stream *stream = peers_connect(replica, peer->id, address);
    peer->link = link_open(stream, PEER_FRAME_BYTES_MAX, &link_handler, peer);
    peer->dialled = true;
    peer->linked_at = peer->frame_at = replica_now(replica);
    hello_put(replica, peer->id, link_begin(peer->link, WIRE_HELLO));
    link_end(peer->link);
}

/* When two calls cross, that of the lower id is kept. Any later call replaces the link, which the
 * caller evidently thinks dead. */
static bool crosses_own_call(const struct peer *peer)
{
    const struct replica *replica = peer->replica;
    return peer->link && peer->dialled && replica->options.id < peer->id &&
           replica_now(replica) - peer->linked_at < ping_interval(replica) / 2;
}

static void refuse(struct replica *replica, struct link *link, const struct error *reason)
{
    if (reason->code != -EXDEV && reason->code != -EAGAIN) /* Routine answers to a search. */
        report_once(replica, reason->message);
    struct buffer *body = link_begin(link, WIRE_REFUSAL);
    wire_put_refusal(body, reason);
    put_u64(body, replica->raft.saved.cluster);
    link_end(link);
    link_finish(link);
}

void replica_accept(struct replica *replica, struct link *link, const struct wire_hello *hello)
{
    struct error reason;
    uint32_t version = 0;
    uint64_t memory_budget = 0;
    if (replica_is_sound(replica) &&
        hello_check(replica, hello, &version, &memory_budget, &reason) < 0) {
        refuse(replica, link, &reason);
        return;
    }
    struct peer *peer =
        replica_is_sound(replica) ? find_or_add(replica, replica_hello_node(hello)) : NULL;
    if (!peer || crosses_own_call(peer)) {
        link_close(link);
        return;
    }

    unlink_peer(peer, false);
    peer->link = link;
    peer->dialled = false;
    peer->version = version;
    peer->memory_budget = memory_budget;
    link_attach(link, PEER_FRAME_BYTES_MAX, &link_handler, peer);
    struct buffer *welcome = link_begin(link, PEER_WELCOME);
    put_varint(welcome, replica->options.version_max);
    put_varint(welcome, replica->options.memory_budget);
    link_end(link);
    note_connected(peer);
}

/* ---- Tending ---- */

/* Notices a peer that went silent without closing, unless this process was the one stalled. */
static void keep_alive(struct peer *peer, bool was_stalled)
{
    struct replica *replica = peer->replica;
    const uint64_t now = replica_now(replica);
    const uint64_t heard_at = max_u64(link_heard_at(peer->link), peer->frame_at);
    if (now - heard_at >= silence_max(replica) && !was_stalled) {
        peer_drop(peer);
        return;
    }
    if (!peer->connected)
        return;
    if (heard_at > peer->frame_at && now - heard_at <= ping_interval(replica))
        raft_hearing(&replica->raft, now, peer->id);
    clocks_ask(peer);
}

static void dial_if_due(struct peer *peer)
{
    struct replica *replica = peer->replica;
    const struct raft_node *node = nodes_find(&replica->raft.nodes, peer->id);
    if (!node)
        peer->id = 0;
    else if (replica_now(replica) >= peer->dial_at)
        dial(peer, peers_address(replica, node));
    else
        tend_by(replica, peer->dial_at);
}

static void tend(struct timer *timer)
{
    struct replica *replica = CONTAINER_OF(timer, struct replica, peers_timer);
    const uint64_t now = replica_now(replica);
    const bool pinging = now >= replica->ping_at;
    const bool was_stalled = now >= replica->ping_at + ping_interval(replica);
    if (pinging)
        replica->ping_at = now + ping_interval(replica);
    tend_by(replica, replica->ping_at);

    for (size_t i = 0; i < replica->raft.nodes.count; i++)
        if (replica->raft.nodes.at[i].id != replica->options.id)
            find_or_add(replica, replica->raft.nodes.at[i].id);
    SLOTS_EACH(peer, replica) {
        if (peer->link && pinging)
            keep_alive(peer, was_stalled);
        if (peer->id && !peer->link)
            dial_if_due(peer);
    }
    clocks_judge(replica);
    lineage_advance(replica);
    proposals_stamp_if_idle(replica, IDLE_STAMP_INTERVAL);
    replica_wake(replica); /* The replica's own long timeouts rely on this. */
}

void peers_open(struct replica *replica)
{
    replica->peers_timer.fire = tend;
    replica->peers_position = NEVER;
}

static void drop_older_peers(struct replica *replica)
{
    replica->peers_version = store_version(replica->store);
    SLOTS_EACH(peer, replica)
        if (peer->connected && !is_recent_enough(peer))
            peer_drop(peer);
}

void peers_advance(struct replica *replica)
{
    if (replica->peers_version != store_version(replica->store))
        drop_older_peers(replica);
    if (replica->peers_position == replica->raft.nodes.position)
        return;
    replica->peers_position = replica->raft.nodes.position;
    tend_by(replica, 0);
}
