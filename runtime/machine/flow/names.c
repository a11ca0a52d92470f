/* Applications, types and actors. Each is made when it is first named and freed when nothing needs
 * it, so that memory follows live work and not history. */
#include <stdlib.h>

#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/memory.h"

struct application *flow_find_application(const struct flow *flow, struct bytes name)
{
    return OWNER_OF(tree_find(flow->applications, name), struct application, name);
}

struct application *flow_get_application(struct flow *flow, struct bytes name)
{
    struct application *application = flow_find_application(flow, name);
    if (application)
        return application;
    application = NEW_NAMED(struct application, name, (struct bytes){0});
    list_init(&application->members);
    list_init(&application->requests);
    list_init(&application->stranded);
    tree_insert(&flow->applications, &application->name);
    return application;
}

void flow_collect_application(struct flow *flow, struct application *application)
{
    if (application->store != FLOW_STORE_ANY || !list_empty(&application->members) ||
        application->types[FLOW_ACTOR] || application->types[FLOW_SERVICE] || application->sweep ||
        application->keys)
        return;
    tree_remove(&flow->applications, tree_key(&application->name));
    free(application);
}

void flow_set_store(struct flow *flow, struct application *application, enum flow_store store)
{
    const uint64_t cost = (uint64_t)COST_APPLICATION + application->name.key_size;
    flow_add_memory(flow, application, store != FLOW_STORE_ANY ? cost : 0);
    flow_remove_memory(flow, application, application->store != FLOW_STORE_ANY ? cost : 0);
    flow->store_count -= application->store != FLOW_STORE_ANY;
    flow->store_count += store != FLOW_STORE_ANY;
    application->store = store;
}

struct type *flow_find_type(const struct application *application, const struct flow_target *target)
{
    return OWNER_OF(tree_find(application->types[target->kind], target->type), struct type, name);
}

static struct type *add_type(const struct flow *flow, struct application *application,
                             const struct flow_target *target)
{
    struct type *type = NEW_NAMED(struct type, target->type, (struct bytes){0});
    type->application = application;
    type->kind = target->kind;
    type->hash_seed =
        hash_bytes(target->type, hash_bytes(tree_key(&application->name), flow->hash_seed));
    list_init(&type->parked);
    list_init(&type->waiting);
    tree_insert(&application->types[type->kind], &type->name);
    return type;
}

struct type *flow_get_type(struct flow *flow, struct application *application,
                           const struct flow_target *target)
{
    struct type *type = flow_find_type(application, target);
    if (!type)
        type = add_type(flow, application, target);
    flow_count_type(flow, type);
    return type;
}

static void free_type(struct type *type)
{
    free(type->hosts);
    heap_free(&type->overdue);
    free(type);
}

void flow_collect_type(struct flow *flow, struct type *type)
{
    flow_discount_type_if_unused(flow, type);
    if (type->host_count || type->request_count || type->actors)
        return;
    struct application *application = type->application;
    tree_remove(&application->types[type->kind], tree_key(&type->name));
    free_type(type);
    flow_collect_application(flow, application);
}

/* Calls find their actor by hash. The type's tree is for listing them in order. */
static struct actor *find_actor(const struct flow *flow, const struct type *type, struct bytes id,
                                uint64_t hash)
{
    for (struct table_entry *entry = table_find(&flow->actor_table, hash); entry;
         entry = table_find_next(entry)) {
        struct actor *actor = CONTAINER_OF(entry, struct actor, entry);
        if (actor->type == type && bytes_equal(tree_key(&actor->id), id))
            return actor;
    }
    return NULL;
}

bool flow_hash_actor(const struct application *application, const struct flow_target *target,
                     uint64_t *hash)
{
    const struct type *type = application ? flow_find_type(application, target) : NULL;
    if (type)
        *hash = hash_bytes(target->id, type->hash_seed);
    return type != NULL;
}

struct actor *flow_find_actor(const struct flow *flow, const struct application *application,
                              const struct flow_target *target)
{
    const struct type *type = application ? flow_find_type(application, target) : NULL;
    if (!type)
        return NULL;
    return find_actor(flow, type, target->id, hash_bytes(target->id, type->hash_seed));
}

static struct actor *add_actor(struct flow *flow, struct type *type, struct bytes id, uint64_t hash)
{
    struct actor *actor = NEW_NAMED(struct actor, id, (struct bytes){0});
    actor->type = type;
    list_init(&actor->inside);
    list_init(&actor->queue);
    table_insert(&flow->actor_table, &actor->entry, hash);
    tree_insert(&type->actors, &actor->id);
    flow_add_object(flow, &actor->object, OBJECT_ACTOR);
    return actor;
}

FLATTEN struct actor *flow_get_actor(struct flow *flow, struct type *type, struct bytes id)
{
    CHECK(type->kind == FLOW_ACTOR);
    const uint64_t hash = hash_bytes(id, type->hash_seed);
    struct actor *actor = find_actor(flow, type, id, hash);
    if (!actor)
        actor = add_actor(flow, type, id, hash);
    flow_count_actor(flow, actor);
    return actor;
}

void flow_collect_actor(struct flow *flow, struct actor *actor)
{
    if (!list_empty(&actor->inside) || (actor->destination && flow_move_idle_actor(flow, actor)))
        return;
    if (actor->host && (actor->vacant || !flow_host_of(actor)))
        flow_place(flow, actor, NULL);
    flow_discount_actor_if_idle(flow, actor);
    if (actor->host || flow_has_belongings(actor))
        return;
    struct type *type = actor->type;
    flow_remove_object(flow, &actor->object);
    table_remove(&flow->actor_table, &actor->entry);
    table_shrink(&flow->actor_table);
    tree_remove(&type->actors, tree_key(&actor->id));
    free(actor);
    flow_collect_type(flow, type);
}

/* Frees the structs whose nodes, `offset` bytes into them, make up the tree. */
static void free_all(struct tree *root, size_t offset)
{
    for (struct tree *node; (node = tree_dismantle(&root));)
        free(owner_of(node, offset));
}

static void free_types(struct tree *types)
{
    for (struct type *type; (type = OWNER_OF(tree_dismantle(&types), struct type, name));) {
        struct actor *actor;
        while ((actor = OWNER_OF(tree_dismantle(&type->actors), struct actor, id))) {
            free_all(actor->state, 0);
            free_all(actor->reminders, offsetof(struct reminder, id));
            free(actor);
        }
        free_all(type->shares, offsetof(struct share, member));
        free_type(type);
    }
}

void flow_free_names(struct flow *flow)
{
    for (struct tree *node; (node = tree_dismantle(&flow->applications));) {
        struct application *application = CONTAINER_OF(node, struct application, name);
        free_types(application->types[FLOW_ACTOR]);
        free_types(application->types[FLOW_SERVICE]);
        free_all(application->keys, offsetof(struct key, name));
        free(application);
    }
}
