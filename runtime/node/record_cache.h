/* Reads single records back from the log for the flow's sake, and keeps those that hold values of
 * state for a while. A record never changes, so nothing here is ever out of date.
 *
 * The cache is no part of the replicated count. It takes only what that leaves of the budget. */
#ifndef KEEL_RUNTIME_NODE_RECORD_CACHE_H
#define KEEL_RUNTIME_NODE_RECORD_CACHE_H

#include "engine/base/table.h"
#include "log/format/tags.h"
#include "log/service/service.h"
#include "runtime/machine/machine.h"

struct record_cache {
    struct service *service; /* The owner sets it before the first read. */
    const struct runtime_machine *runtime;
    size_t bytes_max;

    struct table records, loads; /* By position. */
    struct list used;            /* The records, least recently used first. */
    struct list loading;
    size_t bytes;
    uint64_t resets; /* The flow's, which the records belong to. */
};

/* Zero it, then set the fields above `link`. */
struct record_read {
    uint64_t position;
    bool has_values; /* The flow has left some in it, so the index knows it. */
    bool keep;

    /* `body` is valid during the call. The status is 0, -ENOENT if the record was trimmed, -ENODATA
     * if a salvage gave it up, or -EIO if it is damaged here and no other node supplies it. */
    void (*done)(struct record_read *read, int status, struct bytes body);

    struct list link;
};

/* `cache` is zeroed. A `bytes_max` of 0 is the default. */
void record_cache_open(struct record_cache *cache, const struct runtime_machine *runtime,
                       size_t bytes_max);

/* Before the service closes. No callback follows. */
void record_cache_close(struct record_cache *cache);

/* Finds an applied record in memory. `body` is valid until the next call on the cache or the
 * service. */
bool record_cache_peek(struct record_cache *cache, uint64_t position, struct bytes *body);

/* `done` never runs inside the call. */
void record_cache_read(struct record_cache *cache, struct record_read *read);

/* Does nothing unless it is under way. */
static inline void record_read_cancel(struct record_read *read)
{
    list_remove(&read->link);
}

/* Begins to read a record that has values, unless many reads are under way. */
void record_cache_read_ahead(struct record_cache *cache, uint64_t position);

size_t record_cache_capacity(const struct record_cache *cache);

/* Call it after applying, which may have left less room. */
void record_cache_shrink(struct record_cache *cache);

/* Adds the tag by which such a record is found, if it may hold values. */
void record_cache_tag(const struct flow *flow, const struct record *record, struct tags *tags);

#endif
