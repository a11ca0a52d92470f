#include "runtime/node/broker/key_map.h"

#include <stdlib.h>

#include "engine/base/table.h"

struct key_slot {
    uint64_t hashes[2];
    uint64_t end; /* The offset plus one, or 0 if the slot is free. */
};

_Static_assert(sizeof(struct key_slot) * 4 / 3 == KEY_MAP_BYTES_PER_KEY, "a quarter stays free");

void key_map_open(struct key_map *map, size_t keys_max, uint64_t seed, uint64_t other_seed)
{
    *map = (struct key_map){
        .slot_count = keys_max + keys_max / 3 + 1, .room = keys_max, .seeds = {seed, other_seed}};
    map->slots = must_calloc(map->slot_count, sizeof *map->slots);
}

void key_map_free(struct key_map *map)
{
    free(map->slots);
    *map = (struct key_map){0};
}

static struct key_slot slot_for(const struct key_map *map, struct bytes key, uint64_t offset)
{
    return (struct key_slot){{hash_bytes(key, map->seeds[0]), hash_bytes(key, map->seeds[1])},
                             offset + 1};
}

/* The key's slot, or the free one where it belongs. */
static struct key_slot *find(const struct key_map *map, const struct key_slot *wanted)
{
    size_t i = (size_t)((__uint128_t)wanted->hashes[0] * map->slot_count >> 64);
    while (map->slots[i].end && (map->slots[i].hashes[0] != wanted->hashes[0] ||
                                 map->slots[i].hashes[1] != wanted->hashes[1]))
        i = i + 1 < map->slot_count ? i + 1 : 0;
    return &map->slots[i];
}

bool key_map_put(struct key_map *map, struct bytes key, uint64_t offset)
{
    const struct key_slot filled = slot_for(map, key, offset);
    struct key_slot *slot = find(map, &filled);
    if (!slot->end && !map->room)
        return false;
    map->room -= !slot->end;
    *slot = filled;
    return true;
}

bool key_map_supersedes(const struct key_map *map, struct bytes key, uint64_t offset)
{
    if (!map->slots)
        return false;
    const struct key_slot own = slot_for(map, key, offset);
    return find(map, &own)->end > own.end;
}
