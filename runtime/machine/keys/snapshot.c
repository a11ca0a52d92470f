/* The keys in a snapshot. An item is a u8 kind and the application's name as a blob, and then:
 *
 *   ITEM_LIFETIME  varint lifetime
 *   ITEM_KEYS      varint scope, then keys to the end, as key_entry_put() writes them
 *
 * The keys of a scope are in their order. There are no items under cluster version 1. */
#include <errno.h>

#include "runtime/machine/keys/internal.h"

enum item_kind { ITEM_LIFETIME = 0, ITEM_KEYS = 1 }; /* These numbers are stored. */

enum { ITEM_BYTES = 32 * KIB };

static struct buffer *begin_item(struct keys *keys, enum item_kind kind, struct bytes application,
                                 uint64_t number)
{
    struct buffer *item = snapshot_begin_item(&keys->writer);
    put_u8(item, (uint8_t)kind);
    put_blob(item, application);
    put_varint(item, number);
    return item;
}

void keys_save_begin(struct keys *keys, struct snapshot *snapshot)
{
    snapshot_begin(&keys->writer, snapshot, &keys->scopes);
    LIST_EACH(link, &keys->owners) {
        const struct key_owner *owner = CONTAINER_OF(link, struct key_owner, link);
        if (owner->lifetime == KEYS_LIFETIME_DEFAULT)
            continue;
        begin_item(keys, ITEM_LIFETIME, owner->application, owner->lifetime);
        snapshot_end_item(&keys->writer, KEYS_SECTION);
    }
    LIST_EACH(link, &keys->scopes) {
        struct key_queue *queue = &CONTAINER_OF(link, struct key_scope, link)->queue;
        queue->unsaved = queue->head;
        queue->unsaved_count = queue->index.count;
    }
}

static void save_some(struct keys *keys, struct key_scope *scope, size_t enough_bytes)
{
    struct snapshot *snapshot = keys->writer.snapshot;
    struct buffer *item = begin_item(keys, ITEM_KEYS, scope->application, scope->number);
    do {
        const struct key_entry entry = key_queue_next_unsaved(&scope->queue);
        const struct excerpt excerpt = entry.result.excerpt;
        key_entry_put(item, &entry);
        if (excerpt.size)
            snapshot->keep(snapshot, excerpt.position, excerpt.position,
                           (uint64_t)excerpt.offset + excerpt.size);
    } while (scope->queue.unsaved_count && item->size < enough_bytes);
    snapshot_end_item(&keys->writer, KEYS_SECTION);
    key_queue_trim(&scope->queue);
}

static bool visit(struct snapshot_writer *writer, size_t left_bytes)
{
    if (!writer->next)
        return false;
    struct keys *keys = CONTAINER_OF(writer, struct keys, writer);
    struct key_scope *scope = CONTAINER_OF(writer->next, struct key_scope, link);
    save_some(keys, scope, min_u64(left_bytes, ITEM_BYTES));
    if (scope->queue.unsaved_count)
        return true;
    snapshot_next_object(writer);
    if (!scope->owner)
        keys_free_scope(keys, scope);
    return true;
}

bool keys_save_step(struct keys *keys, size_t budget_bytes)
{
    return snapshot_step(&keys->writer, budget_bytes, visit);
}

int keys_load(struct keys *keys, struct bytes item, struct error *error)
{
    struct reader in = reader_of(item);
    const uint8_t kind = take_u8(&in);
    const struct bytes application = take_blob(&in);
    const uint64_t number = take_varint(&in);
    if (kind > ITEM_KEYS)
        return fail(error, -ENOTSUP,
                    "the checkpoint's idempotency keys have an item (%u) that this program does "
                    "not know; upgrade it",
                    kind);
    if (kind == ITEM_LIFETIME && !in.failed)
        keys_set_lifetime(keys, application, number);
    while (kind == ITEM_KEYS && in.rest.size) {
        const struct key_entry entry = key_entry_take(&in);
        if (!in.failed)
            keys_add_entry(keys, application, number, &entry);
    }
    return in.failed ? fail(error, -EBADMSG, "the checkpoint's idempotency keys cannot be read")
                     : 0;
}
