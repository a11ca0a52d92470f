/* Memory that is freed all at once: that of one request and its response. All zeros is empty. */
#ifndef KEEL_NET_KAFKA_ARENA_H
#define KEEL_NET_KAFKA_ARENA_H

#include "engine/base/bytes.h"

struct arena {
    struct arena_block *blocks;
    uint8_t *next;
    size_t room;
    size_t bytes; /* Handed out. */
};

/* Zeroed, aligned for any type, and never null. */
void *arena_alloc(struct arena *arena, size_t count, size_t size);

/* Keeps null `data` null. */
struct bytes arena_copy(struct arena *arena, struct bytes bytes);
void arena_free(struct arena *arena);

#endif
