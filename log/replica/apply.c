/* Hands committed records to the owner, and keeps the latest batches decoded for replica_peek(). */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/replica/internal.h"

/* After either, the loop gets a turn, and members start on their deliveries while more is applied.
 */
enum { RUN_BYTES_USUAL = 512 * KIB, RUN_RECORDS_USUAL = 256 };

static void release(struct decoded_batch *decoded)
{
    buffer_free(&decoded->expanded);
    free(decoded->records);
    *decoded = (struct decoded_batch){0};
}

/* The result borrows the batch's bytes, and is null if its records are malformed. */
static struct decoded_batch *decode(struct applier *applier, const struct batch *batch, bool cached)
{
    struct decoded_batch *decoded;
    do
        decoded = &applier->decoded[applier->next_slot++ % DECODED_BATCHES];
    while (decoded == applier->applying);

    decoded->cached = false;
    const uint64_t count = batch->last - batch->first + 1;
    if (count > BATCH_RECORDS_MAX)
        return NULL;
    decoded->records =
        must_grow(decoded->records, &decoded->capacity, count, sizeof *decoded->records);
    if (batch_records(batch, &applier->compressor, &decoded->expanded, decoded->records) < 0)
        return NULL;
    decoded->batch = *batch;
    decoded->cached = cached;
    return decoded;
}

static struct decoded_batch *decode_cached(struct replica *replica, uint64_t position)
{
    struct applier *applier = &replica->applier;
    if (position < store_first_cached(replica->store))
        return NULL;
    for (size_t i = 1; i <= DECODED_BATCHES; i++) {
        struct decoded_batch *decoded =
            &applier->decoded[(applier->next_slot - i) % DECODED_BATCHES];
        if (decoded->cached && position >= decoded->batch.first && position <= decoded->batch.last)
            return decoded;
    }
    struct batch batch;
    return store_cached(replica->store, position, &batch) ? decode(applier, &batch, true) : NULL;
}

bool replica_peek(struct replica *replica, uint64_t position, struct record *record)
{
    if (position == 0 || position > replica->applier.position || !replica_is_sound(replica))
        return false;
    const struct decoded_batch *decoded = replica->applier.applying;
    if (!decoded || position < decoded->batch.first)
        decoded = decode_cached(replica, position);
    if (decoded)
        *record = decoded->records[position - decoded->batch.first];
    return decoded != NULL;
}

struct shared *replica_peek_memory(struct replica *replica, uint64_t position)
{
    const struct decoded_batch *decoded = decode_cached(replica, position);
    return decoded ? decoded->batch.memory : NULL;
}

/* Decodes the batch into `applying`, and takes from it what concerns the replica itself. */
static int open_batch(struct replica *replica, const struct batch *batch, bool cached,
                      struct error *error)
{
    struct applier *applier = &replica->applier;
    applier->applying = batch->last <= replica->raft.commit ? decode(applier, batch, cached) : NULL;
    if (!applier->applying || (batch_holds_kind(batch, RECORD_NODES) &&
                               !disk_take_nodes(replica, batch, &applier->nodes)))
        return fail(error, -EPROTO,
                    "the batch at position %" PRIu64 " in %s is intact but malformed", batch->first,
                    replica->directory);
    if (batch_holds_kind(batch, RECORD_NODES))
        replica_wake(replica); /* To note it in the meta. */
    if (batch_holds_kind(batch, RECORD_VERSION))
        return versions_take(replica, batch, &applier->version, error);
    return 0;
}

static void apply_batch(struct replica *replica, const struct batch *batch, bool cached)
{
    struct applier *applier = &replica->applier;
    CHECK(batch->first == applier->position + 1);
    struct error error;
    if (open_batch(replica, batch, cached, &error) < 0) {
        replica_fail(replica, &error);
        applier->applying = NULL;
        return;
    }

    const struct record *records = applier->applying->records;
    for (size_t i = 0, count = batch->last - batch->first + 1; i < count && !replica->failure.code;
         i++) {
        applier->position++;
        replica->handler->apply(replica->context, &records[i], count - i);
    }
    if (!replica->failure.code)
        store_applied(replica->store, batch, records);
    applier->applying = NULL;
    applier->term = batch->term;
    digests_note_batch(replica, batch);
    applier->wall = batch->time.wall;
    applier->steady = batch->time.steady;
    proposals_note_applied(replica, batch);
}

static void end_run(struct replica *replica)
{
    replica->handler->applied(replica->context);
    for (size_t i = 0; i < DECODED_BATCHES; i++)
        if (replica->applier.decoded[i].expanded.capacity > 4 * (size_t)BATCH_BYTES_USUAL)
            release(&replica->applier.decoded[i]);
}

static void apply_fetched(struct store_read *read, int status, struct batches batches)
{
    struct replica *replica = CONTAINER_OF(read, struct replica, applier.read);
    replica->applier.reading = false;
    CHECK(status == 0); /* Nothing is trimmed before it is applied. */

    /* Only what was committed as the read began: the rest may have been overwritten since. */
    size_t bytes = 0, saving = 0;
    for (size_t i = 0; i < batches.count && batches.at[i].last <= replica->applier.read_last &&
                       bytes + saving < RUN_BYTES_USUAL && replica_is_sound(replica);
         i++) {
        apply_batch(replica, &batches.at[i], false);
        bytes += batches.at[i].bytes.size;
        saving += batch_saving(&batches.at[i]);
    }
    replica->applier.expansion = saving / max_u64(bytes, 1);
    end_run(replica);
    replica_wake(replica);
}

static void fetch_next(struct replica *replica)
{
    struct applier *applier = &replica->applier;
    applier->reading = true;
    applier->read_last = replica->raft.commit;
    applier->read = (struct store_read){
        .position = applier->position + 1,
        .bytes_max = RUN_BYTES_USUAL / (1 + applier->expansion),
        .waits = true,
        .done = apply_fetched,
    };
    store_read(replica->store, &applier->read);
}

/* Returns true if it stopped only to let the loop turn. */
bool apply_committed(struct replica *replica)
{
    struct applier *applier = &replica->applier;
    const uint64_t goal = min_u64(replica->raft.commit, applier->position + RUN_RECORDS_USUAL);
    size_t bytes = 0;
    while (applier->position < goal && !applier->reading && bytes < RUN_BYTES_USUAL &&
           replica_is_sound(replica)) {
        struct batch batch;
        if (!store_cached(replica->store, applier->position + 1, &batch)) {
            fetch_next(replica);
            break;
        }
        apply_batch(replica, &batch, true);
        bytes += BATCH_HEADER_BYTES + batch.expanded_bytes;
    }
    if (bytes > 0)
        end_run(replica);
    return applier->position < replica->raft.commit && !applier->reading;
}

void apply_free(struct replica *replica)
{
    if (replica->applier.reading)
        store_read_cancel(&replica->applier.read);
    replica->applier.reading = false;
    for (size_t i = 0; i < DECODED_BATCHES; i++)
        release(&replica->applier.decoded[i]);
    compressor_free(&replica->applier.compressor);
}

void apply_reset(struct replica *replica)
{
    apply_free(replica);
    replica->applier = (struct applier){.version = CLUSTER_VERSION_1, .current_at = NEVER};
    digests_reset(replica);
}

uint64_t replica_applied(const struct replica *replica)
{
    return replica->applier.position;
}
