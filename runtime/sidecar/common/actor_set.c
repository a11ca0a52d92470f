#include "runtime/sidecar/common/actor_set.h"

#include <stdlib.h>

struct actor_set_entry {
    struct table_entry entry;
    struct bytes type, id;
    uint8_t names[];
};

static uint64_t hash_actor(const struct flow_target *actor)
{
    return hash_bytes(actor->id, hash_bytes(actor->type, 0));
}

static struct actor_set_entry *find(const struct actor_set *set, const struct flow_target *actor)
{
    if (set->table.count == 0)
        return NULL;
    struct table_entry *entry = table_find(&set->table, hash_actor(actor));
    for (; entry; entry = table_find_next(entry)) {
        struct actor_set_entry *element = CONTAINER_OF(entry, struct actor_set_entry, entry);
        if (bytes_equal(element->id, actor->id) && bytes_equal(element->type, actor->type))
            return element;
    }
    return NULL;
}

bool actor_set_has(const struct actor_set *set, const struct flow_target *actor)
{
    return find(set, actor) != NULL;
}

void actor_set_add(struct actor_set *set, const struct flow_target *actor)
{
    if (find(set, actor))
        return;
    struct actor_set_entry *element =
        must_calloc(1, sizeof *element + actor->type.size + actor->id.size);
    bytes_copy(element->names, actor->type);
    bytes_copy(element->names + actor->type.size, actor->id);
    element->type = bytes_of(element->names, actor->type.size);
    element->id = bytes_of(element->names + actor->type.size, actor->id.size);
    table_insert(&set->table, &element->entry, hash_actor(actor));
}

bool actor_set_remove(struct actor_set *set, const struct flow_target *actor)
{
    struct actor_set_entry *element = find(set, actor);
    if (!element)
        return false;
    table_remove(&set->table, &element->entry);
    free(element);
    return true;
}

void actor_set_clear(struct actor_set *set)
{
    for (struct table_entry *entry = table_next(&set->table, NULL), *next; entry; entry = next) {
        next = table_next(&set->table, entry);
        free(CONTAINER_OF(entry, struct actor_set_entry, entry));
    }
    table_free(&set->table);
}
