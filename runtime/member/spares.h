/* Objects of one kind that are kept for reuse, so that steady work allocates nothing. All zeros is
 * empty. It is a stack of pointers and not a list, whose links would lie in the cold objects. */
#ifndef KEEL_RUNTIME_MEMBER_SPARES_H
#define KEEL_RUNTIME_MEMBER_SPARES_H

#include <stdlib.h>

#include "engine/base/base.h"

enum { SPARE_OBJECTS_MAX = 4096 };

#define SPARE_BUFFER_BYTES_KEPT (4 * KIB) /* For each buffer that a spare holds on to. */

struct spares {
    void **at;
    size_t count, capacity;
};

/* An object as it was given, or else a zeroed one. They are taken in bursts, so the next is fetched
 * into the cache meanwhile, for the row `actors-1m` of `bench/run scale`. */
static inline void *spares_take(struct spares *spares, size_t object_bytes)
{
    if (spares->count == 0)
        return must_calloc(1, object_bytes);
    if (--spares->count > 0)
        prefetch(spares->at[spares->count - 1], object_bytes);
    return spares->at[spares->count];
}

/* Destroys the object if there are enough. */
static inline void spares_give(struct spares *spares, void *object, void (*destroy)(void *object))
{
    if (spares->count == SPARE_OBJECTS_MAX) {
        destroy(object);
        return;
    }
    if (spares->count == spares->capacity)
        spares->at = must_grow(spares->at, &spares->capacity, spares->count + 1, sizeof(void *));
    spares->at[spares->count++] = object;
}

static inline void spares_free(struct spares *spares, void (*destroy)(void *object))
{
    for (size_t i = 0; i < spares->count; i++)
        destroy(spares->at[i]);
    free(spares->at);
    *spares = (struct spares){0};
}

#endif
