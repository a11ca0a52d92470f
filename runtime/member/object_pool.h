/* Objects of one kind that are kept for reuse, so that steady work allocates nothing. All zeros is
 * empty. It is a stack of pointers and not a list, whose links would lie in the cold objects. */
#ifndef KEEL_RUNTIME_MEMBER_OBJECT_POOL_H
#define KEEL_RUNTIME_MEMBER_OBJECT_POOL_H

#include <stdlib.h>

#include "engine/base/base.h"

enum { POOLED_OBJECTS_MAX = 4096 };

#define POOLED_BUFFER_BYTES_MAX (4 * KIB) /* For each buffer that a pooled object holds on to. */

struct object_pool {
    void **at;
    size_t count, capacity;
};

/* An object as it was given, or else a zeroed one. They are taken in bursts, so the next is fetched
 * into the cache meanwhile, for the row `actors-1m` of `bench/run scale`. */
static inline void *object_pool_take(struct object_pool *pool, size_t object_bytes)
{
    if (pool->count == 0)
        return must_calloc(1, object_bytes);
    if (--pool->count > 0)
        prefetch(pool->at[pool->count - 1], object_bytes);
    return pool->at[pool->count];
}

/* Destroys the object if there are enough. */
static inline void object_pool_give(struct object_pool *pool, void *object,
                                    void (*destroy)(void *object))
{
    if (pool->count == POOLED_OBJECTS_MAX) {
        destroy(object);
        return;
    }
    if (pool->count == pool->capacity)
        pool->at = must_grow(pool->at, &pool->capacity, pool->count + 1, sizeof(void *));
    pool->at[pool->count++] = object;
}

static inline void object_pool_free(struct object_pool *pool, void (*destroy)(void *object))
{
    for (size_t i = 0; i < pool->count; i++)
        destroy(pool->at[i]);
    free(pool->at);
    *pool = (struct object_pool){0};
}

#endif
