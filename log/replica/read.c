/* The owner's reads of applied records from storage. */
#include <errno.h>
#include <stdlib.h>

#include "log/replica/internal.h"

enum {
    READ_BYTES_USUAL = 256 * KIB,
    DELIVERED_BYTES_ENOUGH = MIB, /* Compressed batches can expand a thousandfold. */
};

struct read_job {
    struct replica *replica;
    struct replica_read *owner; /* Null if it was cancelled from its own callback. */
    struct store_read read;
    bool at_store; /* If not, and not delivering, it has met a hole or its store is gone. */
    bool delivering;
    struct list link;
};

static void free_job(struct read_job *job)
{
    if (job->at_store)
        store_read_cancel(&job->read);
    if (job->owner)
        job->owner->job = NULL;
    list_remove(&job->link);
    free(job);
}

static void finish(struct read_job *job, int status)
{
    struct replica_read *owner = job->owner;
    free_job(job);
    if (owner)
        owner->done(owner, status);
}

/* Returns whether it found a record. Kept records have gaps between their batches. */
static bool deliver(struct read_job *job, struct batches batches)
{
    struct batch_cursor *cursor = &job->replica->read_cursor;
    struct replica_read wanted = *job->owner;
    bool found = false;
    size_t delivered = 0;
    for (size_t i = 0; i < batches.count && job->owner && delivered < DELIVERED_BYTES_ENOUGH; i++) {
        const struct batch *batch = &batches.at[i];
        if (batch->first > wanted.last || batch_open(cursor, batch) < 0)
            break;
        job->owner->memory = batch->memory;
        struct record record;
        while (job->owner && batch_next(cursor, &record) && record.position <= wanted.last) {
            if (record.position < wanted.first)
                continue;
            wanted.first = record.position + 1; /* Excerpts may overlap. */
            found = true;
            delivered += record.body.size;
            job->owner->record(job->owner, &record);
        }
    }
    if (cursor->expanded.capacity > 4 * (size_t)BATCH_BYTES_USUAL)
        batch_cursor_free(cursor);
    return found;
}

static void fetched(struct store_read *read, int status, struct batches batches)
{
    struct read_job *job = CONTAINER_OF(read, struct read_job, read);
    job->at_store = false;
    if (status == -EBADMSG && read->damaged <= job->owner->last) {
        list_remove(&job->link);
        list_append(&job->replica->damaged_reads, &job->link);
        replica_wake(job->replica);
        return;
    }
    job->delivering = true;
    finish(job, status == 0 && deliver(job, batches) ? 0 : -ENOENT);
}

void replica_read(struct replica *replica, struct replica_read *read)
{
    CHECK(!read->job && read->first >= 1 && read->first <= read->last);
    struct read_job *job = NEW(struct read_job);
    job->replica = replica;
    job->owner = read;
    job->read = (struct store_read){
        .position = read->first,
        .bytes_max = read->first == read->last ? 1 : READ_BYTES_USUAL,
        .skip_trimmed = read->skip_trimmed,
        .streaming = read->streaming,
        .tags = read->tags,
        .done = fetched,
    };
    read->job = job;

    /* A retry from `done` may come just after a repair took the replica back to the start. */
    job->at_store = replica_is_sound(replica) && read->last <= replica->applier.position;
    list_append(job->at_store ? &replica->reads : &replica->failed_reads, &job->link);
    if (job->at_store)
        store_read(replica->store, &job->read);
}

void replica_read_cancel(struct replica_read *read)
{
    struct read_job *job = read->job;
    if (job && job->delivering) {
        job->owner = NULL;
        read->job = NULL;
    } else if (job) {
        free_job(job);
    }
}

uint64_t replica_first(const struct replica *replica)
{
    return replica->store ? store_first(replica->store) : 1;
}

/* Takes the reads back from a store that is about to close. */
void reads_detach(struct replica *replica)
{
    LIST_EACH(link, &replica->reads) {
        struct read_job *job = CONTAINER_OF(link, struct read_job, link);
        store_read_cancel(&job->read);
        job->at_store = false;
    }
    list_splice(&replica->failed_reads, &replica->reads);
    list_splice(&replica->failed_reads, &replica->damaged_reads);
}

static void retry_or_fail_damaged(struct replica *replica)
{
    LIST_EACH(link, &replica->damaged_reads) {
        struct read_job *job = CONTAINER_OF(link, struct read_job, link);
        const struct store_hole *hole = store_hole_at(replica->store, job->read.damaged);
        if (hole && (!hole->missing_first || job->owner->waits))
            continue;
        list_remove(link);
        job->at_store = !hole;
        list_append(job->at_store ? &replica->reads : &replica->failed_reads, link);
        if (job->at_store)
            store_read(replica->store, &job->read);
    }
}

void reads_advance(struct replica *replica)
{
    retry_or_fail_damaged(replica);
    struct list failed;
    list_init(&failed);
    list_splice(&failed, &replica->failed_reads);
    for (struct list *link; (link = list_pop(&failed));)
        finish(CONTAINER_OF(link, struct read_job, link), -EIO);
}

void reads_free(struct replica *replica)
{
    for (struct list *link; (link = list_pop(&replica->failed_reads));)
        free_job(CONTAINER_OF(link, struct read_job, link));
    batch_cursor_free(&replica->read_cursor);
}
