#include "bench/shipping/actors/containers.h"

#include <limits.h>
#include <stdio.h>

#define PAST_ALL LLONG_MAX

/* Stands on the range from `first` up to but without `end`. Both are PAST_ALL after the last. */
struct cursor {
    const char *rest;
    json_int_t first, end;
};

static void advance(struct cursor *cursor)
{
    cursor->first = cursor->end = PAST_ALL;
    if (!cursor->rest || !*cursor->rest)
        return;
    char *at;
    cursor->first = strtoll(cursor->rest, &at, 10);
    cursor->end = *at == '-' ? strtoll(at + 1, &at, 10) + 1 : cursor->first + 1;
    cursor->rest = *at == ',' ? at + 1 : NULL;
}

static struct cursor cursor_on(const json_t *set)
{
    struct cursor cursor = {.rest = json_string_value(set)};
    advance(&cursor);
    return cursor;
}

/* Takes ascending ranges, and joins those that touch. */
struct builder {
    char *text;
    size_t size, capacity;
    json_int_t first, end; /* Not in `text` yet. */
};

static void flush(struct builder *builder)
{
    enum { RANGE_BYTES_MAX = 48 };
    if (builder->first == builder->end)
        return;
    if (builder->capacity - builder->size < RANGE_BYTES_MAX) {
        builder->capacity = 2 * builder->capacity + RANGE_BYTES_MAX;
        builder->text = allocated(realloc(builder->text, builder->capacity));
    }
    builder->size += (size_t)snprintf(builder->text + builder->size, RANGE_BYTES_MAX, "%s%lld-%lld",
                                      builder->size ? "," : "", builder->first, builder->end - 1);
}

static void append(struct builder *builder, json_int_t first, json_int_t end)
{
    if (first >= end)
        return;
    if (first != builder->end) {
        flush(builder);
        builder->first = first;
    }
    builder->end = end;
}

static json_t *finish(struct step *step, struct builder *builder)
{
    flush(builder);
    json_t *set = json_string_nocheck(builder->text ? builder->text : "");
    free(builder->text);
    return keep(step, allocated(set));
}

static json_int_t lower(json_int_t a, json_int_t b)
{
    return a < b ? a : b;
}

enum { ONLY_A = 1 << 1, ONLY_B = 1 << 2, BOTH = 1 << 3 };

/* Sweeps both sets from edge to edge, and keeps the stretches of the wanted kinds. */
static json_t *combine(struct step *step, const json_t *set_a, const json_t *set_b, unsigned wanted)
{
    struct cursor a = cursor_on(set_a), b = cursor_on(set_b);
    struct builder builder = {0};
    for (json_int_t at = 0; a.first != PAST_ALL || b.first != PAST_ALL;) {
        const bool in_a = at >= a.first, in_b = at >= b.first;
        const json_int_t edge = lower(in_a ? a.end : a.first, in_b ? b.end : b.first);
        if (wanted & 1u << (in_a + 2 * in_b))
            append(&builder, at, edge);
        at = edge;
        if (at == a.end)
            advance(&a);
        if (at == b.end)
            advance(&b);
    }
    return finish(step, &builder);
}

json_int_t containers_count(const json_t *set)
{
    json_int_t count = 0;
    for (struct cursor range = cursor_on(set); range.first != PAST_ALL; advance(&range))
        count += range.end - range.first;
    return count;
}

bool containers_have(const json_t *set, json_int_t id)
{
    struct cursor range = cursor_on(set);
    while (range.first != PAST_ALL && range.end <= id)
        advance(&range);
    return range.first <= id && id < range.end;
}

json_t *containers_range(struct step *step, json_int_t first, json_int_t count)
{
    return finish(step, &(struct builder){.first = first, .end = first + count});
}

json_t *containers_plus(struct step *step, const json_t *a, const json_t *b)
{
    return combine(step, a, b, ONLY_A | ONLY_B | BOTH);
}

json_t *containers_minus(struct step *step, const json_t *a, const json_t *b)
{
    return combine(step, a, b, ONLY_A);
}

json_t *containers_shared(struct step *step, const json_t *a, const json_t *b)
{
    return combine(step, a, b, BOTH);
}

/* In pairs, because adding one set after the other would take quadratic time. */
json_t *containers_merge(struct step *step, const json_t *sets)
{
    do {
        json_t *fewer = make(step, "[]");
        for (size_t i = 0; i == 0 || i < json_array_size(sets); i += 2)
            json_array_append(
                fewer, containers_plus(step, json_array_get(sets, i), json_array_get(sets, i + 1)));
        sets = fewer;
    } while (json_array_size(sets) > 1);
    return json_array_get(sets, 0);
}

json_t *containers_pick(struct step *step, const json_t *set, json_int_t count)
{
    json_int_t skip = (json_int_t)(random_bits() % (uint64_t)(containers_count(set) - count + 1));
    struct builder builder = {0};
    for (struct cursor range = cursor_on(set); count > 0; advance(&range)) {
        const json_int_t skipped = lower(skip, range.end - range.first);
        const json_int_t first = range.first + skipped, taken = lower(count, range.end - first);
        append(&builder, first, first + taken);
        skip -= skipped;
        count -= taken;
    }
    return finish(step, &builder);
}

void containers_add(struct step *step, json_t *object, const char *key, const json_t *more)
{
    json_object_set(object, key, containers_plus(step, field(object, key), more));
}

void containers_remove(struct step *step, json_t *object, const char *key, const json_t *fewer)
{
    json_object_set(object, key, containers_minus(step, field(object, key), fewer));
}
