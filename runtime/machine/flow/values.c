#include "runtime/machine/flow/values.h"

#include <stdlib.h>

#include "runtime/machine/flow/memory.h"

/* ---- Places ---- */

bool flow_take_place(struct bytes encoded, struct place *place)
{
    struct reader in = reader_of(encoded);
    place->excerpt.position = take_u64(&in);
    place->excerpt.offset = take_u32(&in);
    place->excerpt.size = take_u32(&in);
    place->tallied_bytes = take_u32(&in);
    return encoded.size == PLACE_BYTES && place->excerpt.position && place->excerpt.size;
}

struct place flow_place_of(const struct tree *entry)
{
    struct place place;
    CHECK(entry->stored && flow_take_place(tree_value(entry), &place));
    return place;
}

/* A value that is alone in its record, and most of it, needs no tally: they go together. */
uint32_t flow_tallied_bytes(const struct flow *flow, const struct record *source,
                            struct bytes changes)
{
    if (!flow_stays_on_disk(flow, changes.size))
        return 0;
    size_t count = 0, bytes = 0;
    struct reader list = reader_of(changes);
    for (struct flow_change change; count < 2 && flow_take_change(&list, &change);) {
        if (change.type == FLOW_SET && flow_stays_on_disk(flow, change.value.size)) {
            count++;
            bytes = change.value.size;
        }
    }
    return count == 1 && 2 * bytes >= source->body.size ? 0 : (uint32_t)source->body.size;
}

/* ---- Tallies ---- */

static uint32_t share_of_tally(uint64_t value_bytes, uint32_t tallied_bytes)
{
    if (!tallied_bytes)
        return 0;
    return (uint32_t)min_u64(COST_TALLY,
                             (2 * value_bytes * COST_TALLY + tallied_bytes - 1) / tallied_bytes);
}

size_t flow_held_bytes(const struct flow *flow, size_t value_bytes, uint32_t tallied_bytes)
{
    return flow_stays_on_disk(flow, value_bytes)
               ? PLACE_BYTES + share_of_tally(value_bytes, tallied_bytes)
               : value_bytes;
}

struct tally *flow_find_tally(const struct flow *flow, uint64_t position)
{
    return OWNER_OF(table_find(&flow->values.tallies, hash_number(position)), struct tally, entry);
}

static struct tally *get_tally(struct flow *flow, const struct actor *actor, struct place place)
{
    struct tally *tally = flow_find_tally(flow, place.excerpt.position);
    if (tally)
        return tally;
    tally = NEW(struct tally);
    tally->position = place.excerpt.position;
    tally->actor_hash = actor->entry.hash;
    tally->bytes = place.tallied_bytes;
    table_insert(&flow->values.tallies, &tally->entry, hash_number(tally->position));
    return tally;
}

static uint32_t waste_of(const struct tally *tally)
{
    return tally->live_bytes && tally->live_bytes < tally->bytes ? tally->bytes - tally->live_bytes
                                                                 : 0;
}

static void set_live_bytes(struct flow *flow, struct tally *tally, uint32_t live_bytes)
{
    struct values *values = &flow->values;
    if (list_linked(&tally->link)) {
        values->sparse_count--;
        values->sparse_waste -= waste_of(tally);
    }
    values->waste -= waste_of(tally);
    tally->live_bytes = live_bytes;
    values->waste += waste_of(tally);
    if (waste_of(tally) <= live_bytes) {
        list_remove(&tally->link);
        return;
    }
    values->sparse_count++;
    values->sparse_waste += waste_of(tally);
    if (!list_linked(&tally->link))
        list_append(&values->sparse, &tally->link);
}

static void untally(struct flow *flow, struct place place)
{
    struct tally *tally = flow_find_tally(flow, place.excerpt.position);
    set_live_bytes(flow, tally, tally->live_bytes - place.excerpt.size);
    if (tally->live_bytes)
        return;
    table_remove(&flow->values.tallies, &tally->entry);
    table_shrink(&flow->values.tallies);
    free(tally);
}

uint64_t flow_share_of_record(const struct flow *flow, struct place place)
{
    if (!place.tallied_bytes)
        return (uint64_t)place.excerpt.offset + place.excerpt.size;
    const struct tally *tally = flow_find_tally(flow, place.excerpt.position);
    return (uint64_t)place.excerpt.size * tally->bytes / tally->live_bytes;
}

/* ---- Entries ---- */

struct tree *flow_new_inline_entry(struct flow *flow, struct bytes key, struct bytes value)
{
    flow->values.largest_inline = max_u64(flow->values.largest_inline, value.size);
    return NEW_NAMED(struct tree, key, value);
}

struct tree *flow_new_stored_entry(struct flow *flow, const struct actor *actor, struct bytes key,
                                   struct place place)
{
    struct buffer *encoded = &flow->values.place;
    encoded->size = 0;
    put_u64(encoded, place.excerpt.position);
    put_u32(encoded, place.excerpt.offset);
    put_u32(encoded, place.excerpt.size);
    put_u32(encoded, place.tallied_bytes);
    struct tree *entry = NEW_NAMED(struct tree, key, buffer_bytes(encoded));
    entry->stored = true;
    tree_surcharge(entry, share_of_tally(place.excerpt.size, place.tallied_bytes));

    flow->values.held_bytes += PLACE_BYTES + entry->surcharge;
    flow->stats.stored_values++;
    flow->stats.stored_bytes += place.excerpt.size;
    if (place.tallied_bytes) {
        struct tally *tally = get_tally(flow, actor, place);
        set_live_bytes(flow, tally, tally->live_bytes + place.excerpt.size);
    }
    return entry;
}

void flow_free_entry(struct flow *flow, struct tree *entry)
{
    if (entry->stored) {
        const struct place place = flow_place_of(entry);
        flow->values.held_bytes -= PLACE_BYTES + entry->surcharge;
        flow->stats.stored_values--;
        flow->stats.stored_bytes -= place.excerpt.size;
        if (place.tallied_bytes)
            untally(flow, place);
    }
    free(entry);
}

void flow_free_values(struct flow *flow)
{
    struct values *values = &flow->values;
    for (struct table_entry *entry = table_next(&values->tallies, NULL); entry;) {
        struct tally *tally = CONTAINER_OF(entry, struct tally, entry);
        entry = table_next(&values->tallies, entry);
        free(tally);
    }
    table_free(&values->tallies);
    buffer_free(&values->place);
    buffer_free(&values->walk);
}
