#include "log/storage/write/uncache.h"

#include "log/storage/internal.h"

static void drop_slice(struct uncache *uncache, struct dir_entry entry, uint64_t offset);

/* Whether it worked makes no difference. */
static void slice_dropped(struct store_job *job, int64_t result)
{
    struct uncache *uncache = CONTAINER_OF(job, struct uncache, job);
    const uint64_t next = job->op.offset + job->op.size;
    if (next < uncache->end)
        drop_slice(uncache, job->entry, next);
    else
        directory_close_file(&job->store->directory, &uncache->file);
}

static void drop_slice(struct uncache *uncache, struct dir_entry entry, uint64_t offset)
{
    const struct file_op op = {
        .kind = FILE_UNCACHE,
        .file = uncache->file,
        .offset = offset,
        .size = UNCACHE_SLICE_BYTES,
    };
    store_job_run(&uncache->job, entry, op, slice_dropped);
}

void uncache_offer(struct uncache *uncache, struct segment *segment)
{
    if (uncache->file >= 0)
        return;
    uncache->file = segment->file;
    uncache->end = max_u64(segment->capacity, segment->end);
    segment->file = -1;
    segment->uncached = true;
    drop_slice(uncache, segment_entry(segment), 0);
}

void uncache_init(struct uncache *uncache, struct store *store)
{
    *uncache = (struct uncache){.job.store = store, .file = -1};
}

void uncache_close(struct uncache *uncache)
{
    store_job_settle(&uncache->job);
    directory_close_file(&uncache->job.store->directory, &uncache->file);
}
