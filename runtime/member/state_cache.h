/* The host's copies of its actors' state. Each belongs to an instance, and holds what has been read
 * or committed at one version. Together they stay within the member's `cache_bytes`: the least
 * recently used are emptied first. */
#ifndef KEEL_RUNTIME_MEMBER_STATE_CACHE_H
#define KEEL_RUNTIME_MEMBER_STATE_CACHE_H

#include "engine/base/list.h"
#include "runtime/member/state_layer.h"

struct state_cache {
    struct state_layer known;
    uint64_t version;
    size_t bytes;     /* As last counted. */
    struct list link; /* In `by_use`, unless it is empty. */
};

struct state_caches {
    struct list by_use;
    size_t bytes, bytes_max;
};

/* Makes `*cache` if it is null, and empties it unless it has this version. */
void state_cache_open(struct state_caches *caches, struct state_cache **cache, uint64_t version,
                      bool stateless);

/* Takes over what `newer` knows, and leaves that empty. */
void state_cache_absorb(struct state_caches *caches, struct state_cache *cache,
                        struct state_layer *newer);

void state_cache_free(struct state_caches *caches, struct state_cache *cache); /* Null is fine. */

#endif
