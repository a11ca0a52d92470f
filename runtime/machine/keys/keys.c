#include <stdlib.h>

#include "runtime/machine/keys/internal.h"

/* So that expiry does not cost a tick for each key. */
#define GRAIN_COARSE (60 * SECOND)
#define GRAIN_COARSE_FROM (3600 * SECOND)

enum {
    COST_OWNER = 192, /* These two shape what applying does. Neither includes the name. */
    COST_SCOPE = 640, /* With its first block. */
    NUMBERS_BYTES_MAX = 7 * 10,
    EXPIRIES_PER_BATCH = 4096,
};

/* ---- Counting ---- */

static void add_usage(struct keys *keys, struct key_owner *owner, uint64_t count, uint64_t memory)
{
    owner->usage.count += count;
    owner->usage.memory += memory;
    keys->usage.count += count;
    keys->usage.memory += memory;
    keys->machine->memory.used += memory;
}

static void remove_usage(struct keys *keys, struct key_owner *owner, uint64_t count,
                         uint64_t memory)
{
    CHECK(count <= owner->usage.count && memory <= owner->usage.memory);
    add_usage(keys, owner, -count, -memory);
}

uint64_t keys_cost(const struct key_name *name)
{
    return COST_OWNER + COST_SCOPE + 2 * name->application.size +
           key_entry_cost(name->text.size + NUMBERS_BYTES_MAX);
}

/* ---- Owners ---- */

static struct key_owner *find_owner(const struct keys *keys, struct bytes application)
{
    for (struct table_entry *entry =
             table_find(&keys->owner_table, hash_bytes(application, keys->hash_seed));
         entry; entry = table_find_next(entry)) {
        struct key_owner *owner = CONTAINER_OF(entry, struct key_owner, entry);
        if (bytes_equal(owner->application, application))
            return owner;
    }
    return NULL;
}

static struct key_owner *get_owner(struct keys *keys, struct bytes application)
{
    struct key_owner *owner = find_owner(keys, application);
    if (owner)
        return owner;
    owner = must_calloc(1, sizeof *owner + application.size);
    bytes_copy(owner + 1, application);
    owner->application = bytes_of(owner + 1, application.size);
    owner->lifetime = KEYS_LIFETIME_DEFAULT;
    list_init(&owner->scopes);
    list_append(&keys->owners, &owner->link);
    table_insert(&keys->owner_table, &owner->entry, hash_bytes(application, keys->hash_seed));
    add_usage(keys, owner, 0, COST_OWNER + application.size);
    return owner;
}

static void collect_owner(struct keys *keys, struct key_owner *owner)
{
    if (!list_empty(&owner->scopes) || owner->lifetime != KEYS_LIFETIME_DEFAULT)
        return;
    remove_usage(keys, owner, 0, COST_OWNER + owner->application.size);
    list_remove(&owner->link);
    table_remove(&keys->owner_table, &owner->entry);
    free(owner);
}

struct keys_usage keys_usage(const struct keys *keys)
{
    return keys->usage;
}

struct keys_usage keys_usage_of(const struct keys *keys, struct bytes application)
{
    const struct key_owner *owner = find_owner(keys, application);
    return owner ? owner->usage : (struct keys_usage){0};
}

void keys_list_applications(const struct keys *keys,
                            void (*found)(void *context, struct bytes application), void *context)
{
    LIST_EACH(link, &keys->owners)
        found(context, CONTAINER_OF(link, struct key_owner, link)->application);
}

/* ---- Scopes ---- */

static uint64_t hash_scope(struct bytes application, uint64_t number, uint64_t seed)
{
    return hash_bytes(application, seed ^ hash_number(number));
}

static struct key_scope *find_scope(const struct keys *keys, struct bytes application,
                                    uint64_t number)
{
    for (struct table_entry *entry =
             table_find(&keys->scope_table, hash_scope(application, number, keys->hash_seed));
         entry; entry = table_find_next(entry)) {
        struct key_scope *scope = CONTAINER_OF(entry, struct key_scope, entry);
        if (scope->number == number && bytes_equal(scope->application, application))
            return scope;
    }
    return NULL;
}

static struct key_scope *add_scope(struct keys *keys, struct bytes application, uint64_t number)
{
    struct key_scope *scope = must_calloc(1, sizeof *scope + application.size);
    bytes_copy(scope + 1, application);
    scope->application = bytes_of(scope + 1, application.size);
    scope->number = number;
    scope->owner = get_owner(keys, application);
    list_append(&keys->scopes, &scope->link);
    list_append(&scope->owner->scopes, &scope->sibling);
    table_insert(&keys->scope_table, &scope->entry,
                 hash_scope(application, number, keys->hash_seed));
    add_usage(keys, scope->owner, 0, COST_SCOPE + application.size);
    return scope;
}

void keys_free_scope(struct keys *keys, struct key_scope *scope)
{
    snapshot_unlink(&keys->writer, &scope->link);
    key_queue_free(&scope->queue);
    free(scope);
}

/* The caller collects the owner. */
static void forget_scope(struct keys *keys, struct key_scope *scope)
{
    remove_usage(keys, scope->owner, scope->queue.index.count,
                 COST_SCOPE + scope->application.size + scope->queue.memory);
    scope->owner = NULL;
    list_remove(&scope->sibling);
    table_remove(&keys->scope_table, &scope->entry);
    heap_remove(&keys->expiring, &scope->expiry);
    if (!scope->queue.unsaved_count)
        keys_free_scope(keys, scope);
}

void keys_forget_application(struct keys *keys, struct bytes application)
{
    struct key_owner *owner = find_owner(keys, application);
    if (!owner)
        return;
    LIST_EACH(link, &owner->scopes)
        forget_scope(keys, CONTAINER_OF(link, struct key_scope, sibling));
    owner->lifetime = KEYS_LIFETIME_DEFAULT;
    collect_owner(keys, owner);
}

void keys_forget_scope(struct keys *keys, uint64_t number)
{
    LIST_EACH(link, &keys->owners) {
        struct key_owner *owner = CONTAINER_OF(link, struct key_owner, link);
        struct key_scope *scope = find_scope(keys, owner->application, number);
        if (scope)
            forget_scope(keys, scope);
        collect_owner(keys, owner);
    }
}

/* ---- Expiry ---- */

/* Scopes that are due together go in the order of a hash that is the same on every replica. */
static void schedule(struct keys *keys, struct key_scope *scope)
{
    const uint64_t lifetime = scope->owner->lifetime;
    const uint64_t grain = lifetime >= GRAIN_COARSE_FROM ? GRAIN_COARSE : SECOND;
    const uint64_t born = key_queue_oldest(&scope->queue).second * SECOND;
    const uint64_t due =
        born < NEVER / 2 && lifetime < NEVER / 4 ? round_up(born + lifetime, grain) : NEVER;
    heap_set(&keys->expiring, &scope->expiry, due,
             hash_scope(scope->application, scope->number, 0));
}

uint64_t keys_deadline(const struct keys *keys)
{
    return keys->expiring.count ? heap_first(&keys->expiring)->key : NEVER;
}

void keys_expire(struct keys *keys, uint64_t now)
{
    for (size_t n = 0; n < EXPIRIES_PER_BATCH && keys->expiring.count && keys_deadline(keys) <= now;
         n++) {
        struct key_scope *scope =
            CONTAINER_OF(heap_first(&keys->expiring), struct key_scope, expiry);
        struct key_owner *owner = scope->owner;
        const uint64_t before = scope->queue.memory;
        key_queue_pop(&scope->queue);
        remove_usage(keys, owner, 1, before - scope->queue.memory);
        if (scope->queue.index.count) {
            schedule(keys, scope);
        } else {
            forget_scope(keys, scope);
            collect_owner(keys, owner);
        }
    }
}

uint64_t keys_lifetime(const struct keys *keys, struct bytes application)
{
    const struct key_owner *owner = find_owner(keys, application);
    return owner ? owner->lifetime : KEYS_LIFETIME_DEFAULT;
}

void keys_set_lifetime(struct keys *keys, struct bytes application, uint64_t lifetime)
{
    struct key_owner *owner = get_owner(keys, application);
    owner->lifetime = lifetime;
    LIST_EACH(link, &owner->scopes)
        schedule(keys, CONTAINER_OF(link, struct key_scope, sibling));
    collect_owner(keys, owner);
}

/* ---- Keys ---- */

bool keys_find(const struct keys *keys, const struct key_name *name, struct key_result *result)
{
    const struct key_scope *scope = find_scope(keys, name->application, name->scope);
    struct key_entry entry;
    if (!scope ||
        !key_queue_find(&scope->queue, name->text, hash_bytes(name->text, keys->hash_seed), &entry))
        return false;
    *result = entry.result;
    return true;
}

void keys_add_entry(struct keys *keys, struct bytes application, uint64_t number,
                    const struct key_entry *entry)
{
    struct key_scope *scope = find_scope(keys, application, number);
    if (!scope)
        scope = add_scope(keys, application, number);
    keys->packed.size = 0;
    key_entry_put(&keys->packed, entry);
    key_queue_push(&scope->queue, buffer_bytes(&keys->packed),
                   hash_bytes(entry->text, keys->hash_seed));
    add_usage(keys, scope->owner, 1, key_entry_cost(keys->packed.size));
    if (!heap_linked(&scope->expiry))
        schedule(keys, scope);
}

void keys_add(struct keys *keys, const struct key_name *name, const struct key_result *result,
              uint64_t now)
{
    struct key_entry entry = {name->text, now / SECOND + (now % SECOND > 0), *result};
    if (!result->excerpt.size)
        entry.result.excerpt = (struct excerpt){0};
    keys_add_entry(keys, name->application, name->scope, &entry);
}

/* ---- Opening and closing ---- */

struct keys *keys_open(struct machine *machine, uint64_t hash_seed)
{
    struct keys *keys = NEW(struct keys);
    keys->machine = machine;
    keys->hash_seed = hash_seed;
    list_init(&keys->owners);
    list_init(&keys->scopes);
    return keys;
}

void keys_reset(struct keys *keys)
{
    LIST_EACH(link, &keys->owners)
        keys_forget_application(keys, CONTAINER_OF(link, struct key_owner, link)->application);
    LIST_EACH(link, &keys->scopes)
        keys_free_scope(keys, CONTAINER_OF(link, struct key_scope, link));
    keys->writer.snapshot = NULL;
}

void keys_close(struct keys *keys)
{
    keys_reset(keys);
    table_free(&keys->owner_table);
    table_free(&keys->scope_table);
    heap_free(&keys->expiring);
    buffer_free(&keys->writer.item);
    buffer_free(&keys->packed);
    free(keys);
}
