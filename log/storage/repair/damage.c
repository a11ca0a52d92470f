#include "log/storage/repair/damage.h"

#include <stdlib.h>

#include "log/storage/internal.h"

struct segment *damage_find_segment(const struct store *store, uint64_t number, size_t *index)
{
    const struct segments *segments = &store->manifest.segments;
    for (size_t i = 0; i < segments->count; i++) {
        if (segments->at[i]->number != number)
            continue;
        if (index)
            *index = i;
        return segments->at[i];
    }
    return NULL;
}

/* Mending, trimming, truncation and an import all take holes away by changing the segments. */
static void forget_bygone_holes(struct store *store)
{
    struct damage *damage = &store->damage;
    if (damage->layout == store->layout)
        return;
    damage->layout = store->layout;
    size_t kept = 0;
    for (size_t i = 0; i < damage->count; i++) {
        struct store_hole hole = damage->holes[i];
        const struct segment *segment = damage_find_segment(store, hole.segment, NULL);
        if (!segment || hole.first > segment->last + hole_is_empty(&hole))
            continue;
        hole.last = min_u64(hole.last, segment->last);
        damage->holes[kept++] = hole;
    }
    store->changed |= damage->count > 0;
    damage->count = kept;
    list_splice(&store->fetcher.waiting, &damage->waiting);
}

void damage_work(struct store *store)
{
    forget_bygone_holes(store);
}

struct store_holes store_holes(struct store *store)
{
    forget_bygone_holes(store);
    return (struct store_holes){store->damage.holes, store->damage.count};
}

struct store_hole *store_hole_at(struct store *store, uint64_t position)
{
    const struct store_holes holes = store_holes(store);
    for (size_t i = 0; i < holes.count; i++)
        if (holes.at[i].first <= position && position <= holes.at[i].last)
            return &holes.at[i];
    return NULL;
}

uint64_t damage_mark_max(const struct store *store)
{
    return max_u64(store->damage.vouched, store->manifest.checkpoint.position);
}

bool store_hole_is_torn(const struct store *store, const struct store_hole *hole)
{
    return hole && hole->first > damage_mark_max(store);
}

int store_hole_describe(const struct store *store, const struct store_hole *hole,
                        struct error *error)
{
    return directory_damage(&store->directory, error,
                            (struct dir_entry){ENTRY_SEGMENT, hole->segment}, hole->offset,
                            hole->cause);
}

const struct error *store_checkpoint_damage(const struct store *store)
{
    return store->damage.checkpoint.code ? &store->damage.checkpoint : NULL;
}

bool store_can_replay(struct store *store)
{
    const struct store_holes holes = store_holes(store);
    for (size_t i = 0; i < holes.count; i++)
        if (!hole_is_empty(&holes.at[i]) && holes.at[i].last > store->manifest.checkpoint.position)
            return false;
    return !store_checkpoint_damage(store);
}

static bool touch(const struct store_hole *a, const struct store_hole *b)
{
    return a->segment == b->segment && a->first <= b->last + 1 && b->first <= a->last + 1;
}

static void absorb(struct store_hole *hole, const struct store_hole *other)
{
    if (other->first < hole->first || other->last > hole->last)
        hole->bytes = 0;
    if (other->first < hole->first) {
        hole->first = other->first;
        hole->offset = other->offset;
    }
    if (other->last > hole->last) {
        hole->last = other->last;
        hole->next = other->next;
        hole->next_term = other->next_term;
    }
}

void damage_note(struct store *store, struct segment *segment, struct store_hole hole)
{
    struct damage *damage = &store->damage;
    forget_bygone_holes(store);
    hole.segment = segment->number;
    segment->damaged = true;
    for (size_t i = 0; i < damage->count; i++) {
        const struct store_hole *known = &damage->holes[i];
        if (touch(known, &hole) && known->first <= hole.first && hole.last <= known->last)
            return;
    }

    size_t kept = 0;
    for (size_t i = 0; i < damage->count; i++) {
        if (touch(&damage->holes[i], &hole))
            absorb(&hole, &damage->holes[i]);
        else
            damage->holes[kept++] = damage->holes[i];
    }
    damage->holes = must_grow(damage->holes, &damage->capacity, kept + 1, sizeof hole);
    damage->holes[kept] = hole;
    damage->count = kept + 1;
    store->changed = true;
    store_wake(store);
}

void damage_count_needs(struct store *store, uint64_t position)
{
    const struct store_holes holes = store_holes(store);
    for (size_t i = 0; i < holes.count; i++)
        holes.at[i].counting = (struct hole_need){.known = holes.at[i].last <= position};
}

void damage_note_need(struct store *store, uint64_t first, uint64_t last)
{
    for (size_t i = 0; i < store->damage.count; i++) {
        struct store_hole *hole = &store->damage.holes[i];
        if (first > hole->last || last < hole->first)
            continue;
        const uint64_t from = max_u64(first, hole->first);
        hole->counting.first = hole->counting.last ? min_u64(hole->counting.first, from) : from;
        hole->counting.last = max_u64(hole->counting.last, min_u64(last, hole->last));
        hole->counting.named += first == last;
        hole->counting.ranged |= first < last;
    }
}

void damage_settle_needs(struct store *store)
{
    for (size_t i = 0; i < store->damage.count; i++)
        store->damage.holes[i].need = store->damage.holes[i].counting;
}

void damage_init(struct store *store)
{
    list_init(&store->damage.waiting);
    store->damage.vouched = NEVER;
}

void damage_close(struct store *store)
{
    while (list_pop(&store->damage.waiting)) {
    }
    free(store->damage.holes);
}
