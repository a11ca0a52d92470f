/* The latest offset of each key in a stretch of a partition. It holds 128-bit hashes in place of
 * the keys, so its memory is known beforehand. */
#ifndef KEEL_RUNTIME_NODE_BROKER_KEY_MAP_H
#define KEEL_RUNTIME_NODE_BROKER_KEY_MAP_H

#include "engine/base/bytes.h"

enum { KEY_MAP_BYTES_PER_KEY = 32 };

/* All zeros is a map that is empty, and has no room. */
struct key_map {
    struct key_slot *slots;
    size_t slot_count, room;
    uint64_t seeds[2];
};

/* The seeds are secret, since producers choose the keys. */
void key_map_open(struct key_map *map, size_t keys_max, uint64_t seed, uint64_t other_seed);
void key_map_free(struct key_map *map);

/* Offsets must rise. False if the key is new and there is no room. */
bool key_map_put(struct key_map *map, struct bytes key, uint64_t offset);

/* Whether the map has a later offset for the key. */
bool key_map_supersedes(const struct key_map *map, struct bytes key, uint64_t offset);

#endif
