/* An atomic method's reads of its own state. The staged changes lie over the cache, and that over
 * the cluster, which is asked only for what neither knows. Its answer needs no check, since the
 * commit is refused if anybody else has written meanwhile. */
#include <stdlib.h>

#include "runtime/member/copy.h"
#include "runtime/member/transaction.h"

static const struct state_layer nothing_known;

/* A read that waits for the cluster. */
struct state_read {
    struct transaction *transaction; /* Null once that has ended. */
    struct list link;
    struct member_request *request;
    uint64_t limit;
    size_t fetches; /* Unanswered. */
    int64_t count;
    struct error failure;
};

/* One of its queries. */
struct fetch {
    struct member_request request;
    struct state_read *read;
    enum flow_query_type type;
    uint64_t flags;
    struct key_range range;
    int sign; /* With which it adds to the count. */
    struct buffer copy;
};

/* A read while it is being made. */
struct asking {
    struct transaction *transaction;
    const struct state_layer *cached;
    const struct flow_query *query;
    struct member_request *request;
    struct state_read *read; /* Null until something has to be fetched. */
    int64_t count;
};

void state_reads_detach(struct transaction *transaction)
{
    for (struct list *link; (link = list_pop(&transaction->reads));)
        CONTAINER_OF(link, struct state_read, link)->transaction = NULL;
}

/* ---- Pages ---- */

static void put_row(struct buffer *rows, const struct tree *entry, uint64_t flags)
{
    const struct bytes value = flags & FLOW_KEYS_ONLY ? (struct bytes){0} : tree_value(entry);
    flow_put_pair(rows, &(struct flow_pair){tree_key(entry), value});
}

/* Goes through the entries of two layers in order. The upper one hides what it knows. */
struct merge {
    const struct state_layer *upper;
    struct tree_cursor upper_cursor, lower_cursor;
    const struct tree *upper_entry, *lower_entry;
    struct tree *lower;
};

static const struct tree *merge_next(struct merge *merge)
{
    while (merge->lower_entry) {
        const struct tree *gone = state_layer_range_at(merge->upper, tree_key(merge->lower_entry));
        if (!gone)
            break;
        merge->lower_entry = gone->value_size
                                 ? tree_seek(&merge->lower_cursor, merge->lower, tree_value(gone))
                                 : NULL;
    }
    const struct tree *upper = merge->upper_entry, *lower = merge->lower_entry;
    const int order = upper && lower ? bytes_compare(tree_key(upper), tree_key(lower)) : 0;
    if (upper && order <= 0)
        merge->upper_entry = tree_next(&merge->upper_cursor);
    if (lower && order >= 0)
        merge->lower_entry = tree_next(&merge->lower_cursor);
    return upper && order <= 0 ? upper : lower;
}

/* The page that `query` makes of its range. `after` is its `next` if all the rows fit. */
static struct flow_page scan_layers(const struct state_layer *upper,
                                    const struct state_layer *lower, const struct flow_query *query,
                                    struct bytes after, struct buffer *memory)
{
    struct merge merge;
    merge.upper = upper;
    merge.lower = lower->entries;
    merge.upper_entry = tree_seek(&merge.upper_cursor, upper->entries, query->from);
    merge.lower_entry = tree_seek(&merge.lower_cursor, lower->entries, query->from);
    const uint64_t limit = min_u64(query->limit ? query->limit : UINT64_MAX, FLOW_PAGE_ROWS_MAX);
    struct flow_page page = {0};
    for (const struct tree *entry;
         (entry = merge_next(&merge)) && key_before_end(tree_key(entry), query->to); page.count++) {
        if (page.count == limit || memory->size >= FLOW_PAGE_BYTES) {
            after = tree_key(entry);
            break;
        }
        put_row(memory, entry, query->flags);
    }
    const size_t rows_bytes = memory->size;
    put_bytes(memory, after);
    page.rows = reader_of(bytes_of(memory->data, rows_bytes));
    page.next = bytes_after(buffer_bytes(memory), rows_bytes);
    return page;
}

/* ---- Fetching ---- */

static void load_rows(struct state_layer *layer, struct reader rows)
{
    for (struct flow_pair pair; flow_take_pair(&rows, &pair);)
        state_layer_set(layer, pair.key, pair.value);
}

/* Only what fits in one page is kept, so that scanning a large map does not fill the cache. */
static void cache_fetched(const struct fetch *fetch, const struct flow_page *page,
                          struct state_layer *rows)
{
    struct transaction *transaction = fetch->read->transaction;
    struct state_cache *cache = transaction ? transaction_cache(transaction) : NULL;
    const bool has_values = fetch->type != FLOW_QUERY_COUNT && !(fetch->flags & FLOW_KEYS_ONLY);
    const bool found = rows->entries || page->count;
    if (!cache || page->next.size || (found && !has_values))
        return;
    struct state_layer fetched = {0};
    if (fetch->type != FLOW_QUERY_GET || !found)
        state_layer_remove(&fetched, fetch->range);
    state_layer_absorb(&fetched, rows);
    state_cache_absorb(&transaction->execution->member->hosting.caches, cache, &fetched);
}

static void finish_read(struct state_read *read, const struct flow_page *page)
{
    list_remove(&read->link);
    if (read->failure.code)
        member_request_fail(read->request, &read->failure);
    else
        read->request->done(read->request, &(struct member_answer){.page = *page});
    free(read);
}

static void fetched(struct member_request *request, const struct member_answer *answer)
{
    struct fetch *fetch = CONTAINER_OF(request, struct fetch, request);
    struct state_read *read = fetch->read;
    struct flow_page page = answer->page;
    struct state_layer rows = {0};
    struct buffer memory = {0};
    if (answer->status < 0) {
        fail(&read->failure, answer->status, "%.*s", BYTES_ARGS(answer->message.body));
    } else {
        load_rows(&rows, page.rows);
        if (fetch->type == FLOW_QUERY_SCAN && read->transaction) {
            const struct flow_query part = {.flags = fetch->flags,
                                            .from = fetch->range.from,
                                            .to = page.next.size ? page.next : fetch->range.to,
                                            .limit = read->limit};
            page = scan_layers(&read->transaction->changes, &rows, &part, page.next, &memory);
        } else if (fetch->type == FLOW_QUERY_COUNT) {
            read->count += fetch->sign * (int64_t)page.count;
            page.count = read->count > 0 ? (uint64_t)read->count : 0;
        }
        cache_fetched(fetch, &answer->page, &rows);
    }
    if (--read->fetches == 0)
        finish_read(read, &page);
    state_layer_clear(&rows);
    buffer_free(&memory);
    buffer_free(&fetch->copy);
    free(fetch);
}

static void fetch_range(struct asking *asking, struct key_range range, int sign)
{
    struct execution *execution = asking->transaction->execution;
    if (!asking->read) {
        asking->read = NEW(struct state_read);
        asking->read->transaction = asking->transaction;
        asking->read->request = asking->request;
        asking->read->limit = asking->query->limit;
        list_append(&asking->transaction->reads, &asking->read->link);
    }
    struct flow_query query = *asking->query;
    struct fetch *fetch = NEW(struct fetch);
    *fetch = (struct fetch){.request.done = fetched,
                            .read = asking->read,
                            .type = query.type,
                            .flags = query.flags,
                            .range = range,
                            .sign = sign};
    struct bytes *const parts[] = {&fetch->range.from, &fetch->range.to};
    copy_parts(&fetch->copy, parts, COUNT_OF(parts));
    asking->read->fetches++;

    query.application = execution->member->application;
    if (query.type != FLOW_QUERY_GET) {
        query.from = range.from;
        query.to = range.to;
    }
    requests_query(execution->member, &query, &fetch->request);
}

/* ---- The three reads ---- */

static struct flow_page get(struct asking *asking, struct buffer *memory)
{
    const struct bytes key = asking->query->key;
    const struct state_layer *const layers[] = {&asking->transaction->changes, asking->cached};
    for (size_t i = 0; i < COUNT_OF(layers); i++) {
        const struct tree *entry = tree_find(layers[i]->entries, key);
        if (entry)
            put_row(memory, entry, asking->query->flags);
        if (entry || state_layer_range_at(layers[i], key))
            return (struct flow_page){.rows = reader_of(buffer_bytes(memory)), .count = !!entry};
    }
    fetch_range(asking, key_range_of(key, memory), 0);
    return (struct flow_page){0};
}

static struct flow_page scan(struct asking *asking, struct key_range range, struct buffer *memory)
{
    const struct state_layer *staged = &asking->transaction->changes;
    if (!state_layer_knows(staged, range) && !state_layer_knows(asking->cached, range)) {
        fetch_range(asking, range, 0);
        return (struct flow_page){0};
    }
    struct flow_query part = *asking->query;
    part.from = range.from;
    part.to = range.to;
    return scan_layers(staged, asking->cached, &part, (struct bytes){0}, memory);
}

static void count_committed(struct asking *asking, struct key_range range, int sign)
{
    if (state_layer_knows(asking->cached, range))
        asking->count += sign * (int64_t)state_layer_count(asking->cached, range);
    else
        fetch_range(asking, range, sign);
}

static void subtract_removed(struct asking *asking, struct key_range range)
{
    const struct state_layer *staged = &asking->transaction->changes;
    const struct tree *first = state_layer_range_at(staged, range.from);
    struct tree_cursor cursor;
    const struct tree *at =
        tree_seek(&cursor, staged->ranges, first ? tree_key(first) : range.from);
    for (; at && key_before_end(tree_key(at), range.to); at = tree_next(&cursor)) {
        const bool ends_within = at->value_size && key_before_end(tree_value(at), range.to);
        const struct key_range removed = {at == first ? range.from : tree_key(at),
                                          ends_within ? tree_value(at) : range.to};
        count_committed(asking, removed, -1);
    }
}

static void subtract_replaced(struct asking *asking, struct key_range range, struct buffer *memory)
{
    const struct state_layer *staged = &asking->transaction->changes;
    struct tree_cursor cursor;
    const struct tree *at = tree_seek(&cursor, staged->entries, range.from);
    for (; at && key_before_end(tree_key(at), range.to); at = tree_next(&cursor))
        if (!state_layer_range_at(staged, tree_key(at)))
            count_committed(asking, key_range_of(tree_key(at), memory), -1);
}

/* The staged entries, and the committed ones that are neither removed nor replaced. No value is
 * fetched, and the queries go together, so it takes one round trip at most. */
static struct flow_page count(struct asking *asking, struct key_range range, struct buffer *memory)
{
    const struct state_layer *staged = &asking->transaction->changes;
    asking->count = (int64_t)state_layer_count(staged, range);
    if (!state_layer_knows(staged, range)) {
        count_committed(asking, range, +1);
        subtract_removed(asking, range);
        subtract_replaced(asking, range, memory);
    }
    if (asking->read)
        asking->read->count = asking->count;
    return (struct flow_page){.count = (uint64_t)asking->count};
}

static struct flow_page scan_or_count(struct asking *asking, struct buffer *memory)
{
    const struct flow_query *query = asking->query;
    struct buffer bounds = {0}; /* Copies, since `from` may lie in the last page, in `memory`. */
    put_bytes(&bounds, bytes_compare(query->from, query->key) > 0 ? query->from : query->key);
    const size_t from_bytes = bounds.size;
    flow_put_prefix_end(&bounds, query->key);
    struct key_range range = {bytes_of(bounds.data, from_bytes),
                              bytes_after(buffer_bytes(&bounds), from_bytes)};
    if (query->to.size && key_before_end(query->to, range.to))
        range.to = query->to;
    buffer_reset(memory, SCRATCH_BYTES_KEPT);
    const struct flow_page page =
        query->type == FLOW_QUERY_SCAN ? scan(asking, range, memory) : count(asking, range, memory);
    buffer_free(&bounds);
    return page;
}

static bool reads_own_state(const struct member *member, const struct invocation *from,
                            const struct flow_query *query)
{
    return is_restricted(from) && reads_state(query) && is_own_actor(from, &query->target) &&
           (!query->application.size || bytes_equal(query->application, member->application));
}

int member_read(struct member *member, const struct invocation *from,
                const struct flow_query *query, struct flow_page *page,
                struct member_request *request, struct error *error)
{
    struct transaction *transaction =
        reads_own_state(member, from, query) ? transaction_visible_to(from) : NULL;
    if (!transaction)
        return member_query(member, from, query, request, error);
    int status = requests_check_asker(member, from, error);
    if (status == 0)
        status = requests_check_read(query, error);
    if (status < 0)
        return status;

    const struct state_cache *cache = transaction_cache(transaction);
    struct asking asking = {.transaction = transaction,
                            .cached = cache ? &cache->known : &nothing_known,
                            .query = query,
                            .request = request};
    struct buffer *memory = &member->hosting.scratch;
    if (query->type == FLOW_QUERY_GET) {
        buffer_reset(memory, SCRATCH_BYTES_KEPT);
        *page = get(&asking, memory);
    } else {
        *page = scan_or_count(&asking, memory);
    }
    return asking.read ? 0 : MEMBER_DONE;
}
