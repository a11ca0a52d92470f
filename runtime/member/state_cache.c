#include "runtime/member/state_cache.h"

#include <stdlib.h>

enum { SHARES = 4 }; /* One actor gets at most one of them, so that it cannot push out the rest. */

static void empty(struct state_caches *caches, struct state_cache *cache)
{
    state_layer_clear(&cache->known);
    list_remove(&cache->link);
    caches->bytes -= cache->bytes;
    cache->bytes = 0;
}

static void note_use(struct state_caches *caches, struct state_cache *cache)
{
    const size_t bytes = state_layer_memory_bytes(&cache->known);
    if (!bytes || bytes > caches->bytes_max / SHARES) {
        empty(caches, cache);
        return;
    }
    caches->bytes += bytes - cache->bytes;
    cache->bytes = bytes;
    list_remove(&cache->link);
    list_append(&caches->by_use, &cache->link);
    while (caches->bytes > caches->bytes_max)
        empty(caches, CONTAINER_OF(caches->by_use.next, struct state_cache, link));
}

void state_cache_open(struct state_caches *caches, struct state_cache **cache, uint64_t version,
                      bool stateless)
{
    if (!*cache)
        *cache = NEW(struct state_cache);
    struct state_cache *opened = *cache;
    if (opened->version != version) {
        empty(caches, opened);
        opened->version = version;
        if (stateless)
            state_layer_remove(&opened->known, (struct key_range){0});
    }
    note_use(caches, opened);
}

void state_cache_absorb(struct state_caches *caches, struct state_cache *cache,
                        struct state_layer *newer)
{
    state_layer_absorb(&cache->known, newer);
    note_use(caches, cache);
}

void state_cache_free(struct state_caches *caches, struct state_cache *cache)
{
    if (cache)
        empty(caches, cache);
    free(cache);
}
