#include "runtime/sidecar/format/listing.h"

#include <stdlib.h>

#include "engine/base/utf8.h"
#include "runtime/member/member.h"
#include "runtime/sidecar/format/json.h"

void listing_put_member_id(struct buffer *out, uint64_t member)
{
    put_text(out, "node-");
    put_decimal(out, member);
}

static uint64_t port_of(const struct flow_member_row *row)
{
    const struct bytes prefix = BYTES(KAR_PORT_DETAIL), details = row->greeting.details;
    uint64_t port;
    const bool stated = bytes_start_with(details, prefix) &&
                        bytes_to_decimal(bytes_after(details, prefix.size), &port);
    return stated ? port : 0;
}

static void put_name(struct buffer *out, struct bytes name, bool first, bool json)
{
    if (!first)
        put_u8(out, json ? ',' : ' ');
    (json ? json_put_string : put_printable)(out, name);
}

static void put_offers(struct buffer *out, const struct flow_member_row *row, enum flow_kind kind,
                       bool json)
{
    struct reader offers = reader_of(row->greeting.offers);
    size_t count = 0;
    put_u8(out, '[');
    for (struct flow_target offer; flow_take_offer(&offers, &offer);)
        if (offer.kind == kind)
            put_name(out, offer.type, count++ == 0, json);
    if (count == 0 && kind == FLOW_SERVICE)
        put_name(out, BYTES(KAR_NO_SERVICE), true, json);
    put_u8(out, ']');
}

void listing_put_members(struct buffer *out, struct reader member_rows, bool json)
{
    put_text(out, json ? "{" : "Sidecar:Port : Actors : Services\n");
    for (struct flow_member_row row; flow_take_member_row(&member_rows, &row);) {
        if (json) {
            json_put_separator(out);
            put_u8(out, '"');
        }
        listing_put_member_id(out, row.member);
        put_text(out, json ? "\":{\"port\":" : ":");
        put_decimal(out, port_of(&row));
        put_text(out, json ? ",\"actors\":" : " : ");
        put_offers(out, &row, FLOW_ACTOR, json);
        put_text(out, json ? ",\"services\":" : " : ");
        put_offers(out, &row, FLOW_SERVICE, json);
        put_text(out, json ? "}" : "\n");
    }
    put_text(out, json ? "}" : "");
}

/* A row of a listing with two levels: an actor under its type, or an entry under its submap. */
struct item {
    struct bytes outer;
    bool nested;
    struct bytes inner, value;
};

struct items {
    struct item *list;
    size_t count, capacity;
};

static void add_item(struct items *items, struct item item)
{
    items->list = must_grow(items->list, &items->capacity, items->count + 1, sizeof item);
    items->list[items->count++] = item;
}

static int compare_items(const void *left, const void *right)
{
    const struct item *a = left, *b = right;
    const int order = bytes_compare(a->outer, b->outer);
    if (order || a->nested != b->nested)
        return order ? order : a->nested - b->nested;
    return bytes_compare(a->inner, b->inner);
}

static void sort_items(struct items *items)
{
    if (items->count)
        qsort(items->list, items->count, sizeof *items->list, compare_items);
}

static bool starts_group(const struct items *items, size_t i)
{
    return i == 0 || !items->list[i - 1].nested ||
           !bytes_equal(items->list[i - 1].outer, items->list[i].outer);
}

static bool ends_group(const struct items *items, size_t i)
{
    return i + 1 == items->count || !bytes_equal(items->list[i + 1].outer, items->list[i].outer);
}

void listing_put_actors(struct buffer *out, struct reader actor_rows, bool json)
{
    void (*const put)(struct buffer *, struct bytes) = json ? json_put_string : put_printable;
    struct items items = {0};
    for (struct flow_actor_row row; flow_take_actor_row(&actor_rows, &row);)
        add_item(&items, (struct item){row.target.type, true, row.target.id, {0}});
    sort_items(&items);

    put_text(out, json ? "{" : "");
    for (size_t i = 0; i < items.count; i++) {
        if (starts_group(&items, i)) {
            put_text(out, !json ? "" : i ? ",\n  " : "\n  ");
            put(out, items.list[i].outer);
            put_text(out, ": [\n");
        }
        put_text(out, "    ");
        put(out, items.list[i].inner);
        if (ends_group(&items, i))
            put_text(out, json ? "\n  ]" : "\n]\n");
        else
            put_text(out, json ? ",\n" : "\n");
    }
    if (json)
        put_text(out, items.count ? "\n}" : "}");
    free(items.list);
}

static void put_entry(struct buffer *out, struct bytes key, struct bytes stored)
{
    struct bytes value;
    json_put_key(out, key);
    put_bytes(out, json_parse(stored, &value, NULL) == 0 ? value : BYTES("null"));
}

void listing_put_state(struct buffer *out, struct reader pairs)
{
    struct items items = {0};
    for (struct flow_pair pair; flow_take_pair(&pairs, &pair);) {
        struct state_key key;
        if (state_key_take(pair.key, &key))
            add_item(&items, (struct item){key.in_map ? key.map : key.key, key.in_map, key.key,
                                           pair.value});
    }
    sort_items(&items);

    put_u8(out, '{');
    for (size_t i = 0; i < items.count; i++) {
        const struct item *item = &items.list[i];
        if (item->nested && starts_group(&items, i)) {
            json_put_key(out, item->outer);
            put_u8(out, '{');
        }
        if (item->nested || ends_group(&items, i))
            put_entry(out, item->inner, item->value);
        if (item->nested && ends_group(&items, i))
            put_u8(out, '}');
    }
    put_u8(out, '}');
    free(items.list);
}
