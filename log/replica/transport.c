/* Raft's messages on the wire. An append is followed by its batches, exactly as they are stored. */
#include <errno.h>
#include <inttypes.h>

#include "log/replica/internal.h"

enum { APPEND_BATCHES_MAX = 512, APPEND_BYTES_USUAL = 512 * KIB };

/* ---- Receiving ---- */

/* Whether the batches are sound, and exactly the entries that the append announces. */
static bool batches_match(struct replica *replica, const struct raft_append *append,
                          struct bytes batches)
{
    uint64_t last = append->previous;
    while (batches.size > 0) {
        struct batch batch;
        struct raft_nodes nodes;
        if (batch_decode(&batches, BATCH_BYTES_MAX, &batch) < 0 || batch.first != last + 1 ||
            batch.term != append->last_term || batch.last - last > BATCH_RECORDS_MAX)
            return false;
        if (batch_holds_kind(&batch, RECORD_NODES) && !disk_take_nodes(replica, &batch, &nodes))
            return false;
        last = batch.last;
    }
    return last == append->last;
}

static void store_entries(struct peer *peer, uint64_t keep, struct bytes batches)
{
    struct replica *replica = peer->replica;
    struct shared *memory = link_frame_memory(peer->link);
    if (keep < store_last(replica->store))
        store_truncate(replica->store, keep);
    for (struct batch batch; batch_take(&batches, &batch);) {
        batch.memory = memory;
        if (batch.first > keep && batch.first == store_last(replica->store) + 1)
            disk_append(replica, &batch);
    }
    if (store_last(replica->store) == replica->raft.term_map.last)
        return;
    struct error error;
    fail(&error, -EPROTO, "node %u sent batches that do not line up with those in %s", peer->id,
         replica->directory);
    replica_fail(replica, &error);
}

/* After a lossy recovery, a node that had no vote in it may have applied what the others lost. */
static void fail_diverged(struct replica *replica)
{
    struct error error;
    fail(&error, replica->options.durability == DURABILITY_REPLICATED ? -EBADMSG : -ENOTRECOVERABLE,
         "%s holds committed records, up to position %" PRIu64 ", that the leader's log "
         "contradicts",
         replica->directory, replica->raft.commit);
    replica_fail(replica, &error);
}

/* Returns false if the link should end. */
bool transport_receive(struct peer *peer, struct bytes body)
{
    struct replica *replica = peer->replica;
    struct raft *raft = &replica->raft;
    struct reader reader = reader_of(body);
    struct raft_message message;
    if (!raft_message_take(&reader, &message))
        return false;
    /* One of the two has found a cluster since they met. The next hello is refused by name. */
    if (message.cluster && raft->saved.cluster && message.cluster != raft->saved.cluster)
        return false;
    if (message.type == RAFT_APPEND &&
        (!message.cluster || !batches_match(replica, &message.append, reader.rest)))
        return false;

    if (message.type == RAFT_PREVOTE_REPLY) {
        peer->doubt = message.vote_reply.doubt;
        peer->doubt_told_at = replica_now(replica);
    }
    message.from = peer->id;
    message.to = replica->options.id;
    uint64_t keep;
    if (raft_receive(raft, replica_now(replica), &message, &keep))
        store_entries(peer, keep, reader.rest);
    if (raft->diverged)
        fail_diverged(replica);
    replica_wake(replica);
    return true;
}

/* ---- Finding entries to send ---- */

static void drop_fetched(struct peer *peer)
{
    buffer_free(&peer->fetched);
    peer->fetched_taken = 0;
}

void transport_forget(struct peer *peer)
{
    if (peer->reading)
        store_read_cancel(&peer->read);
    peer->reading = false;
    drop_fetched(peer);
}

static void fetched(struct store_read *read, int status, struct batches batches)
{
    struct peer *peer = CONTAINER_OF(read, struct peer, read);
    struct replica *replica = peer->replica;
    peer->reading = false;
    /* What was trimmed meanwhile may have come back as kept records, in other batches. */
    for (size_t i = 0; i < batches.count && read->position >= store_first(replica->store); i++)
        put_bytes(&peer->fetched, batches.at[i].bytes);
    raft_entries_ready(&replica->raft, peer->id);
    replica_wake(replica);
}

static void fetch(struct peer *peer, uint64_t position)
{
    if (peer->reading)
        return;
    drop_fetched(peer);
    peer->reading = true;
    peer->read = (struct store_read){
        .position = position,
        .bytes_max = APPEND_BYTES_USUAL,
        .waits = true,
        .done = fetched,
    };
    store_read(peer->replica->store, &peer->read);
}

/* A position and a term name one batch for ever, so what was fetched long ago is safe to use. */
static bool find_batch(struct peer *peer, uint64_t first, uint64_t term, struct batch *batch)
{
    struct bytes rest = bytes_after(buffer_bytes(&peer->fetched), peer->fetched_taken);
    if (batch_take(&rest, batch) && batch->first == first && batch->term == term) {
        peer->fetched_taken += batch->bytes.size;
        return true;
    }
    return store_cached(peer->replica->store, first, batch) && batch->first == first;
}

/* ---- Sending ---- */

static void send_append(struct peer *peer, struct raft_message *message)
{
    struct raft_append *append = &message->append;
    struct batch batches[APPEND_BATCHES_MAX];
    size_t count = 0;
    size_t bytes = 0;
    uint64_t last = append->previous;
    while (last < append->last && count < APPEND_BATCHES_MAX && bytes < APPEND_BYTES_USUAL &&
           find_batch(peer, last + 1, append->last_term, &batches[count])) {
        bytes += batches[count].bytes.size;
        last = batches[count++].last;
    }
    const bool starved = count == 0 && append->last > append->previous;
    append->last = last;

    raft_message_put(link_begin(peer->link, PEER_RAFT), message);
    for (size_t i = 0; i < count; i++)
        link_put(peer->link, batches[i].bytes, batches[i].memory);
    link_end(peer->link);

    if (starved)
        fetch(peer, last + 1);
    else if (peer->fetched.size > 0 && peer->fetched_taken == peer->fetched.size)
        drop_fetched(peer);
    raft_sent(&peer->replica->raft, message, bytes, starved);
}

void transport_send(struct replica *replica)
{
    struct raft_message message;
    while (raft_take_message(&replica->raft, &message)) {
        struct peer *peer = peers_find(replica, message.to);
        const bool connected = peer && peer->connected;
        if (message.type == RAFT_APPEND && connected) {
            send_append(peer, &message);
        } else if (message.type == RAFT_APPEND) {
            message.append.last = message.append.previous;
            raft_sent(&replica->raft, &message, 0, true);
        } else if (connected) {
            raft_message_put(link_begin(peer->link, PEER_RAFT), &message);
            link_end(peer->link);
        }
    }
}
