#include "runtime/node/record_cache.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/flow/moves.h"

enum {
    BYTES_MAX_DEFAULT = 256 << 20, /* Behind it is the kernel's page cache. */
    BUDGET_PART = 4,               /* An update takes at most an eighth, so it fits. */
    OVERHEAD_BYTES = 80,
    LOADS_AHEAD_MAX = 64,
};

struct cached {
    struct table_entry entry;
    struct list link;
    size_t size;
    uint8_t body[];
};

/* A read from storage, which all who want its record share. */
struct load {
    struct table_entry entry;
    struct list link;
    struct record_cache *cache;
    struct list reads;
    uint64_t resets;
    bool keep, lost;
    struct cached *found;
    uint64_t tag;
    struct tags tags;
    struct service_scan scan;
};

/* Indexes store it. */
static uint64_t tag_of(uint64_t position)
{
    return position * UINT64_C(0x9e3779b97f4a7c15);
}

void record_cache_tag(const struct flow *flow, const struct record *record, struct tags *tags)
{
    if (flow_may_hold_values(flow, record))
        tags_add(tags, tag_of(record->position));
}

/* ---- What is kept ---- */

/* It follows the state too, so that removing state gives memory back. */
size_t record_cache_capacity(const struct record_cache *cache)
{
    const struct flow *flow = cache->runtime->flow;
    const struct budget budget = cache->runtime->machine.memory;
    const struct flow_stats stats = flow_stats(flow);
    const uint64_t wanted =
        min_u64(cache->bytes_max, 2 * stats.stored_bytes + flow_waste(flow).bytes +
                                      stats.stored_values * OVERHEAD_BYTES);
    if (!budget.limit)
        return wanted;
    const uint64_t spare = budget.limit - min_u64(budget.limit, budget.used);
    return min_u64(wanted, min_u64(spare, budget.limit / BUDGET_PART));
}

static void shrink_to(struct record_cache *cache, size_t bytes)
{
    while (cache->bytes > bytes) {
        struct cached *cached = CONTAINER_OF(list_pop(&cache->used), struct cached, link);
        table_remove(&cache->records, &cached->entry);
        table_shrink(&cache->records);
        cache->bytes -= OVERHEAD_BYTES + cached->size;
        free(cached);
    }
}

static void forget_other_history(struct record_cache *cache)
{
    if (cache->resets == flow_resets(cache->runtime->flow))
        return;
    cache->resets = flow_resets(cache->runtime->flow);
    shrink_to(cache, 0);
}

void record_cache_shrink(struct record_cache *cache)
{
    if (cache->bytes)
        shrink_to(cache, record_cache_capacity(cache));
}

/* Takes `cached`. */
static void keep(struct record_cache *cache, uint64_t position, struct cached *cached)
{
    const size_t capacity = record_cache_capacity(cache), bytes = OVERHEAD_BYTES + cached->size;
    forget_other_history(cache);
    if (bytes > capacity || table_find(&cache->records, hash_number(position))) {
        free(cached);
        return;
    }
    shrink_to(cache, capacity - bytes);
    table_insert(&cache->records, &cached->entry, hash_number(position));
    list_append(&cache->used, &cached->link);
    cache->bytes += bytes;
}

static struct cached *use(struct record_cache *cache, uint64_t position)
{
    forget_other_history(cache);
    struct table_entry *entry = table_find(&cache->records, hash_number(position));
    if (!entry)
        return NULL;
    struct cached *cached = CONTAINER_OF(entry, struct cached, entry);
    list_remove(&cached->link);
    list_append(&cache->used, &cached->link);
    return cached;
}

bool record_cache_peek(struct record_cache *cache, uint64_t position, struct bytes *body)
{
    const struct cached *cached = use(cache, position);
    struct record record;
    if (cached)
        *body = bytes_of(cached->body, cached->size);
    else if (replica_peek(service_replica(cache->service), position, &record))
        *body = record.body;
    else
        return false;
    return true;
}

/* ---- Loading ---- */

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct load *load = CONTAINER_OF(scan, struct load, scan);
    load->found = must_alloc(sizeof *load->found + record->body.size);
    *load->found = (struct cached){.size = record->body.size};
    bytes_copy(load->found->body, record->body);
    return false;
}

static void on_lost(struct service_scan *scan, uint64_t first, uint64_t last)
{
    CONTAINER_OF(scan, struct load, scan)->lost = true;
}

static int status_of(const struct load *load, int scanned)
{
    if (load->resets != flow_resets(load->cache->runtime->flow))
        return -ENOENT;
    if (load->found)
        return 0;
    if (load->lost)
        return -ENODATA;
    return scanned == -ENOENT ? -ENOENT : -EIO;
}

static void on_scanned(struct service_scan *scan, int scanned)
{
    struct load *load = CONTAINER_OF(scan, struct load, scan);
    struct record_cache *cache = load->cache;
    if (scan->tags && !load->found && scan->last <= service_applied(cache->service)) {
        scan->tags = NULL; /* Only a plain read tells why it is missing. */
        scan->skip_trimmed = false;
        service_scan(cache->service, scan);
        return;
    }
    table_remove(&cache->loads, &load->entry);
    list_remove(&load->link);
    const int status = status_of(load, scanned);
    const struct bytes body =
        status ? (struct bytes){0} : bytes_of(load->found->body, load->found->size);
    for (struct list *link; (link = list_pop(&load->reads));) {
        struct record_read *read = CONTAINER_OF(link, struct record_read, link);
        read->done(read, status, body);
    }
    if (!status && load->keep)
        keep(cache, scan->first, load->found);
    else
        free(load->found);
    free(load);
}

static struct load *get_load(struct record_cache *cache, uint64_t position, bool has_values)
{
    struct table_entry *entry = table_find(&cache->loads, hash_number(position));
    if (entry)
        return CONTAINER_OF(entry, struct load, entry);
    struct load *load = NEW(struct load);
    load->cache = cache;
    load->resets = flow_resets(cache->runtime->flow);
    load->tag = tag_of(position);
    load->tags = (struct tags){&load->tag, 1, 1};
    load->scan = (struct service_scan){
        .first = position,
        .last = position,
        .skip_trimmed = has_values,
        .tags = has_values ? &load->tags : NULL,
        .record = on_record,
        .lost = on_lost,
        .done = on_scanned,
    };
    list_init(&load->reads);
    list_append(&cache->loading, &load->link);
    table_insert(&cache->loads, &load->entry, hash_number(position));
    service_scan(cache->service, &load->scan);
    return load;
}

void record_cache_read(struct record_cache *cache, struct record_read *read)
{
    struct load *load = get_load(cache, read->position, read->has_values);
    load->keep |= read->keep;
    list_append(&load->reads, &read->link);
}

void record_cache_read_ahead(struct record_cache *cache, uint64_t position)
{
    struct record record;
    if (cache->loads.count < LOADS_AHEAD_MAX && !use(cache, position) &&
        !replica_peek(service_replica(cache->service), position, &record))
        get_load(cache, position, true)->keep = true;
}

/* ---- Opening and closing ---- */

void record_cache_open(struct record_cache *cache, const struct runtime_machine *runtime,
                       size_t bytes_max)
{
    cache->runtime = runtime;
    cache->bytes_max = bytes_max ? bytes_max : BYTES_MAX_DEFAULT;
    list_init(&cache->used);
    list_init(&cache->loading);
}

void record_cache_close(struct record_cache *cache)
{
    for (struct list *link; (link = list_pop(&cache->loading));) {
        struct load *load = CONTAINER_OF(link, struct load, link);
        service_scan_cancel(&load->scan);
        while (list_pop(&load->reads)) {
        }
        free(load->found);
        free(load);
    }
    shrink_to(cache, 0);
    table_free(&cache->records);
    table_free(&cache->loads);
}
