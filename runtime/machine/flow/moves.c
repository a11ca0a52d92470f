#include "runtime/machine/flow/moves.h"

#include "runtime/machine/flow/values.h"

enum {
    MOVE_BYTES = 64 * 1024, /* Unless it has only one value. Reading any value reads them all. */
    VISITS_AT_ONCE = 2048,
    STORED_LEAST_USUAL = 256,
};

/* One value of a move. */
struct item {
    struct bytes application;
    struct flow_target target;
    struct bytes key;
    uint64_t position, offset;
    struct bytes value;
};

static bool take_item(struct reader *in, struct item *item)
{
    if (!in->rest.size)
        return false;
    item->application = take_blob(in);
    item->target = flow_take_target(in);
    item->key = take_blob(in);
    item->position = take_varint(in);
    item->offset = take_varint(in);
    item->value = take_blob(in);
    return !in->failed;
}

static struct actor *actor_of(const struct flow *flow, const struct item *item)
{
    return flow_find_actor(flow, flow_find_application(flow, item->application), &item->target);
}

static bool is_at(const struct tree *entry, struct excerpt excerpt)
{
    if (!entry || !entry->stored)
        return false;
    const struct excerpt present = flow_place_of(entry).excerpt;
    return present.position == excerpt.position && present.offset == excerpt.offset &&
           present.size == excerpt.size;
}

/* ---- Applying ---- */

static bool is_unchanged(const struct tree *entry, const struct item *item)
{
    if (!item->position)
        return entry && !entry->stored && bytes_equal(tree_value(entry), item->value);
    return is_at(entry, (struct excerpt){item->position, (uint32_t)item->offset,
                                         (uint32_t)item->value.size});
}

/* Only the values count towards the record's tally. Otherwise one with long keys would be sparse
 * from the start, and so would its copy. */
static bool weigh(const struct flow *flow, struct bytes items, uint32_t *tallied_bytes)
{
    size_t count = 0, bytes = 0;
    struct reader in = reader_of(items);
    for (struct item item; take_item(&in, &item); count++) {
        if (!flow_stays_on_disk(flow, item.value.size))
            return false;
        bytes += item.value.size;
    }
    *tallied_bytes = count > 1 ? (uint32_t)bytes : 0;
    return !in.failed;
}

void flow_apply_move(struct flow *flow, const struct record *record)
{
    const struct bytes items = bytes_after(record->body, 1);
    struct place place;
    flow->result = (struct flow_result){0};
    if (migration_v1(flow->machine->version) || !weigh(flow, items, &place.tallied_bytes)) {
        flow->result.outcome = FLOW_INVALID;
        return;
    }
    struct reader in = reader_of(items);
    for (struct item item; take_item(&in, &item);) {
        struct actor *actor = actor_of(flow, &item);
        if (!actor || !is_unchanged(tree_find(actor->state, item.key), &item))
            continue;
        place.excerpt = flow_excerpt_of(record, item.value);
        flow_write_entry(flow, actor, flow_new_stored_entry(flow, actor, item.key, place));
        flow->result.added++;
    }
    flow->stats.values_moved += flow->result.added;
}

/* ---- Gathering ---- */

struct flow_waste flow_waste(const struct flow *flow)
{
    const struct values *values = &flow->values;
    return (struct flow_waste){values->waste, values->sparse_waste, values->sparse_count};
}

uint64_t flow_resets(const struct flow *flow)
{
    return flow->resets;
}

bool flow_may_hold_values(const struct flow *flow, const struct record *record)
{
    const struct bytes body = record->body;
    return body.size > min_u64(flow->limits.stored_least, STORED_LEAST_USUAL) &&
           (body.data[0] == FLOW_UPDATE || body.data[0] == FLOW_COMMIT || flow_is_move(body));
}

/* False if the move has no room for it. `from` is zeros for a value in memory. */
static bool add_item(struct flow_move *move, const struct actor *actor, struct bytes key,
                     struct excerpt from, struct bytes value)
{
    struct buffer *out = &move->record;
    const struct flow_target target = flow_target_of(actor->type, actor);
    const struct bytes application = tree_key(&actor->type->application->name);
    const size_t bytes = application.size + target.type.size + target.id.size + key.size +
                         value.size + 8 * (size_t)VARINT_BYTES_MAX;
    move->full = out->size && out->size + bytes > MOVE_BYTES;
    if (move->full)
        return false;
    if (!out->size)
        put_u8(out, FLOW_MOVE);
    put_blob(out, application);
    flow_put_target(out, &target);
    put_blob(out, key);
    put_varint(out, from.position);
    put_varint(out, from.offset);
    put_blob(out, value);
    return true;
}

/* ---- From sparse records ---- */

uint64_t flow_next_sparse_record(struct flow *flow)
{
    struct list *link = list_pop(&flow->values.sparse);
    if (!link)
        return 0;
    list_append(&flow->values.sparse, link);
    return CONTAINER_OF(link, struct tally, link)->position;
}

struct flow_sifting flow_begin_sifting(uint64_t position, struct bytes body)
{
    struct flow_sifting sifting = {.source = {.position = position, .body = body}};
    struct flow_record record;
    if (flow_is_move(body))
        sifting.rest = reader_of(bytes_after(body, 1));
    else if (flow_take_record(body, &record))
        sifting.rest = reader_of(record.type == FLOW_COMMIT ? record.changes : record.message.body);
    return sifting;
}

/* These two return false if the value is live and the move has no room for it. */

static bool sift_value(const struct flow *flow, const struct record *source,
                       const struct actor *actor, struct flow_pair pair, struct flow_move *move)
{
    const struct excerpt excerpt = flow_excerpt_of(source, pair.value);
    const struct tree *entry = actor ? tree_find(actor->state, pair.key) : NULL;
    if (!is_at(entry, excerpt))
        return true;
    if (!add_item(move, actor, pair.key, excerpt, pair.value))
        return false;
    move->freed_bytes += flow_share_of_record(flow, flow_place_of(entry));
    return true;
}

static bool sift_next(const struct flow *flow, const struct tally *tally,
                      const struct record *source, struct reader *in, struct flow_move *move)
{
    if (flow_is_move(source->body)) {
        struct item item;
        return !take_item(in, &item) || sift_value(flow, source, actor_of(flow, &item),
                                                   (struct flow_pair){item.key, item.value}, move);
    }
    struct flow_change change;
    if (!flow_take_change(in, &change) || change.type != FLOW_SET ||
        !flow_stays_on_disk(flow, change.value.size))
        return true;
    for (struct table_entry *entry = table_find(&flow->actor_table, tally->actor_hash); entry;
         entry = table_find_next(entry))
        if (!sift_value(flow, source, CONTAINER_OF(entry, struct actor, entry),
                        (struct flow_pair){change.key, change.value}, move))
            return false;
    return true;
}

bool flow_sift(struct flow *flow, struct flow_sifting *sifting, struct flow_move *move)
{
    const struct tally *tally = flow_find_tally(flow, sifting->source.position);
    for (size_t visits = 0; tally && sifting->rest.rest.size && !sifting->rest.failed; visits++) {
        struct reader in = sifting->rest;
        if (visits == VISITS_AT_ONCE || !sift_next(flow, tally, &sifting->source, &in, move))
            return false;
        sifting->rest = in;
    }
    return true;
}

/* ---- From memory ---- */

/* The walk goes down four levels of trees, and its cursor is a blob for each. */
enum level { APPLICATIONS, TYPES, ACTORS, ENTRIES, LEVELS };

struct walk {
    struct flow *flow;
    struct flow_move *move;
    struct bytes at[LEVELS];
    size_t visits;
};

static struct tree *children_of(struct tree *node, enum level level)
{
    if (level == APPLICATIONS)
        return CONTAINER_OF(node, struct application, name)->types[FLOW_ACTOR];
    if (level == TYPES)
        return CONTAINER_OF(node, struct type, name)->actors;
    return CONTAINER_OF(node, struct actor, id)->state;
}

static bool gather_entry(struct walk *walk, const struct actor *actor, const struct tree *entry)
{
    return entry->stored || !flow_stays_on_disk(walk->flow, entry->value_size) ||
           add_item(walk->move, actor, tree_key(entry), (struct excerpt){0}, tree_value(entry));
}

/* False if it stopped short of the end. `at` then says where to go on. */
static bool walk_level(struct walk *walk, struct tree *parent, struct tree *root, enum level level)
{
    struct tree_cursor cursor;
    for (struct tree *node = tree_seek(&cursor, root, walk->at[level]); node;
         node = tree_next(&cursor)) {
        if (!bytes_equal(tree_key(node), walk->at[level]))
            for (size_t below = level + 1; below < LEVELS; below++)
                walk->at[below] = (struct bytes){0};
        walk->at[level] = tree_key(node);
        if (walk->visits++ == VISITS_AT_ONCE)
            return false;
        if (!(level == ENTRIES ? gather_entry(walk, CONTAINER_OF(parent, struct actor, id), node)
                               : walk_level(walk, node, children_of(node, level), level + 1)))
            return false;
    }
    return true;
}

bool flow_has_values_to_store(const struct flow *flow)
{
    return flow_stays_on_disk(flow, flow->values.largest_inline);
}

void flow_gather_values_to_store(struct flow *flow, struct flow_move *move)
{
    struct walk walk = {.flow = flow, .move = move};
    struct reader from = reader_of(buffer_bytes(&flow->values.walk));
    for (size_t level = 0; level < LEVELS; level++)
        walk.at[level] = take_blob(&from);

    struct buffer next = {0};
    if (walk_level(&walk, NULL, flow->applications, APPLICATIONS))
        flow->values.largest_inline = 0;
    else
        for (size_t level = 0; level < LEVELS; level++)
            put_blob(&next, walk.at[level]);
    buffer_swap(&flow->values.walk, &next);
    buffer_free(&next);
}

void flow_restart_gathering(struct flow *flow)
{
    flow->values.largest_inline = UINT64_MAX;
    flow->values.walk.size = 0;
}
