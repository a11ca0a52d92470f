#include "runtime/node/kafka/names.h"

#include "runtime/node/kafka/internal.h"

struct counted_name {
    struct table_entry entry;
    struct bytes name;
    size_t count;
};

static uint64_t hash_of(const struct names *names, struct bytes name)
{
    return hash_bytes(name, names->call->server->topics->options.hash_seed);
}

static struct counted_name *find(const struct names *names, struct bytes name)
{
    for (struct table_entry *entry = table_find(&names->table, hash_of(names, name)); entry;
         entry = table_find_next(entry)) {
        struct counted_name *counted = CONTAINER_OF(entry, struct counted_name, entry);
        if (bytes_equal(counted->name, name))
            return counted;
    }
    return NULL;
}

size_t names_add(struct names *names, struct bytes name)
{
    struct counted_name *counted = find(names, name);
    if (!counted) {
        counted = arena_alloc(&names->call->arena, 1, sizeof *counted);
        counted->name = name;
        table_insert(&names->table, &counted->entry, hash_of(names, name));
    }
    return ++counted->count;
}

size_t names_count(const struct names *names, struct bytes name)
{
    const struct counted_name *counted = find(names, name);
    return counted ? counted->count : 0;
}

void names_free(struct names *names)
{
    table_free(&names->table);
}
