#include "tests/sim/campaign/stocks.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/flow/moves.h"
#include "tests/sim/campaign/workload_internal.h"

#define STOCK "Stock"

enum { STOCKS = 2, KEYS = 8, WASTE_PART = 8 };

/* The values' numbers from a position on. 0 is none. */
struct model {
    uint64_t position;
    uint32_t values[STOCKS][KEYS];
};

/* The last reading of one node's stocks. */
struct inventory {
    struct server *server; /* Null unless a stock is being read. */
    uint32_t stock;
    struct flow_answer answer;
    size_t filled;
    uint64_t waste;
    bool found;
    struct service_scan scan;
};

struct stocks {
    size_t cache_bytes;
    uint64_t waste_bytes;
    unsigned percent; /* Of a host's chances to act. */
    uint32_t values;
    struct model *models; /* The first is empty. */
    size_t count, capacity;
    struct inventory inventories[SERVERS_MAX];
};

static struct model *add_model(struct stocks *stocks, struct model model)
{
    stocks->models = must_grow(stocks->models, &stocks->capacity, stocks->count + 1, sizeof model);
    stocks->models[stocks->count] = model;
    return &stocks->models[stocks->count++];
}

void stocks_open(struct trial *trial)
{
    struct stocks *stocks = trial->stocks = NEW(struct stocks);
    add_model(stocks, (struct model){0});
    stocks->cache_bytes = chance(trial, 25) ? 0 : pick_scaled(trial->random, 64, 64 * KIB);
    stocks->waste_bytes = pick_scaled(trial->random, 1, 4 * KIB);
    stocks->percent = pick(trial, 60);
    /* An account's value has four bytes. */
    if (trial->plan.atomic && chance(trial, 50))
        trial->workloads->flow_limits.stored_least = 4;
    else if (chance(trial, 80))
        trial->workloads->flow_limits.stored_least = pick_scaled(trial->random, 8, 128);
}

void stocks_close(struct trial *trial)
{
    free(trial->stocks->models);
    free(trial->stocks);
}

void stocks_configure(const struct trial *trial, struct node_options *options)
{
    options->value_cache_bytes = trial->stocks->cache_bytes;
    options->value_waste_bytes = trial->stocks->waste_bytes;
}

static struct flow_target stock_target(uint32_t stock)
{
    return (struct flow_target){FLOW_ACTOR, BYTES(STOCK), bytes_of(&"s0s1"[2 * (size_t)stock], 2)};
}

static struct bytes stock_key(uint32_t key)
{
    return bytes_of(&"k0k1k2k3k4k5k6k7k8"[2 * (size_t)key], 2);
}

static struct flow_query scan_of(uint32_t stock)
{
    return (struct flow_query){FLOW_QUERY_SCAN, .application = bytes_of_text(APPLICATION),
                               stock_target(stock)};
}

/* ---- Hosts ---- */

/* A page may end before the stock does. */
static void judge_scan(struct trial *trial, uint32_t stock, uint64_t since, struct flow_page page)
{
    uint32_t values[KEYS] = {0};
    const size_t keys = page.next.size ? number_in_name(page.next) : KEYS;
    for (struct flow_pair pair; flow_take_pair(&page.rows, &pair);)
        values[number_in_name(pair.key)] = number_of_message(trial, pair.value);
    for (size_t i = trial->stocks->count; i-- > 0;) {
        const struct model *model = &trial->stocks->models[i];
        if (memcmp(model->values[stock], values, keys * sizeof *values) == 0)
            return;
        if (model->position <= since)
            break;
    }
    trial_fail(trial, "values: stock %u was never as a scan shows, from position %" PRIu64 " on",
               stock, since);
}

static void scanned(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status < 0)
        trial_fail(trial, "values: a scan failed with error %d", -reply->status);
    else
        judge_scan(trial, about.actor, about.since, reply->page);
}

static void update(struct host *host, uint32_t stock)
{
    struct trial *trial = host->trial;
    struct buffer changes = {0};
    const unsigned count = 1 + pick(trial, 5);
    for (unsigned i = 0; i < count && changes.size < 4 * KIB; i++) {
        const uint32_t key = pick(trial, KEYS), roll = pick(trial, 100);
        struct flow_change change = {roll < 90 ? FLOW_SET : FLOW_REMOVE, .key = stock_key(key)};
        if (roll < 90)
            change.value = message_of_number(trial, ++trial->stocks->values);
        else if (roll < 94)
            change = (struct flow_change){FLOW_REMOVE_RANGE, change.key,
                                          stock_key(key + 1 + pick(trial, KEYS - key))};
        flow_put_change(&changes, &change);
    }
    const struct flow_record record = {FLOW_UPDATE, .target = stock_target(stock),
                                       .message.body = buffer_bytes(&changes)};
    send_to_flow(host, &record, (struct observation){0}, NULL);
    buffer_free(&changes);
}

void stocks_act(struct host *host)
{
    struct trial *trial = host->trial;
    if (!chance(trial, trial->stocks->percent))
        return;
    const uint32_t stock = pick(trial, STOCKS);
    const struct flow_query query = scan_of(stock);
    if (chance(trial, 60))
        update(host, stock);
    else
        ask_flow(host, &query, (struct observation){.actor = stock}, scanned);
}

/* ---- The log ---- */

bool stocks_witness(struct server *server, const struct record *record)
{
    struct trial *trial = server->trial;
    struct stocks *stocks = trial->stocks;
    const struct flow_result result = flow_last_result(node_flow(server->node));
    if (flow_is_move(record->body)) {
        if (result.outcome != FLOW_OK)
            trial_fail(trial, "values: the move at %" PRIu64 " is refused", record->position);
        trial->tally->values_moved += result.added;
        return true;
    }
    struct flow_record update;
    if (!flow_take_record(record->body, &update) || !bytes_are(update.target.type, STOCK))
        return false;
    if (result.outcome != FLOW_OK)
        return true;
    struct model *model = add_model(stocks, stocks->models[stocks->count - 1]);
    uint32_t *values = model->values[number_in_name(update.target.id)];
    model->position = record->position;
    struct reader changes = reader_of(update.message.body);
    for (struct flow_change change; flow_take_change(&changes, &change);) {
        const uint32_t key = number_in_name(change.key);
        values[key] = change.type == FLOW_SET ? number_of_message(trial, change.value) : 0;
        if (change.type == FLOW_REMOVE_RANGE)
            memset(values + key, 0, (number_in_name(change.value) - key) * sizeof *values);
    }
    return true;
}

void stocks_rewind(struct trial *trial, uint64_t position)
{
    struct stocks *stocks = trial->stocks;
    while (stocks->count > 1 && stocks->models[stocks->count - 1].position >= position)
        stocks->count--;
}

/* ---- The end ---- */

static bool is_bearable(const struct server *server, uint64_t waste)
{
    return waste < server->trial->stocks->waste_bytes ||
           waste < flow_stats(node_flow(server->node)).stored_bytes / WASTE_PART;
}

bool stocks_settled(struct trial *trial, struct error *why_not)
{
    const struct server *leader = servers_leader(trial);
    if (!trial->calm || !leader)
        return true;
    const struct flow *flow = node_flow(leader->node);
    if (flow_has_values_to_store(flow) || !is_bearable(leader, flow_waste(flow).sparse_bytes))
        return fail(why_not, -EAGAIN, "the leader has values to move") == 0;
    return true;
}

void stocks_leave_server(struct server *server)
{
    struct inventory *inventory = &server->trial->stocks->inventories[server->id - 1];
    service_scan_cancel(&inventory->scan);
    flow_answer_free(&inventory->answer);
    inventory->server = NULL;
}

/* A move is weighed by the values of other actors too, which this does not see. */
static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct inventory *inventory = CONTAINER_OF(scan, struct inventory, scan);
    const struct flow_answer *answer = &inventory->answer;
    size_t live = 0, first = answer->hole_count;
    for (size_t i = 0; i < answer->hole_count; i++) {
        const struct excerpt excerpt = answer->holes[i].excerpt;
        if (excerpt.position != record->position)
            continue;
        bytes_copy(answer->page.data + answer->holes[i].offset,
                   bytes_slice(record->body, excerpt.offset, excerpt.size));
        live += excerpt.size;
        first = min_u64(first, i);
    }
    if (first == inventory->filled && !flow_is_move(record->body) && 2 * live < record->body.size)
        inventory->waste += record->body.size - live;
    inventory->found = true;
    return false;
}

static void judge_inventory(struct inventory *inventory)
{
    struct server *server = inventory->server;
    struct trial *trial = server->trial;
    struct flow_page page;
    CHECK(flow_take_page(buffer_bytes(&inventory->answer.page), &page));
    judge_scan(trial, inventory->stock, audit_last(trial->audit), page);
    size_t large = 0;
    for (struct flow_pair pair; flow_take_pair(&page.rows, &pair);)
        large += pair.value.size >= trial->workloads->flow_limits.stored_least;
    if (large != inventory->answer.hole_count)
        trial_fail(trial, "values: node %u has %zu large values, and %zu on disk", server->id,
                   large, inventory->answer.hole_count);
    if (!is_bearable(server, inventory->waste))
        trial_fail(trial, "values: node %u keeps %" PRIu64 " bytes of garbage for a few values",
                   server->id, inventory->waste);
    inventory->stock++;
    stocks_leave_server(server);
}

static void on_scanned(struct service_scan *scan, int status);

static void read_on(struct inventory *inventory)
{
    if (inventory->filled == inventory->answer.hole_count) {
        judge_inventory(inventory);
        return;
    }
    const uint64_t position = inventory->answer.holes[inventory->filled].excerpt.position;
    inventory->found = false;
    inventory->scan =
        (struct service_scan){position, position, .record = on_record, .done = on_scanned};
    service_scan(node_service(inventory->server->node), &inventory->scan);
}

static void on_scanned(struct service_scan *scan, int status)
{
    struct inventory *inventory = CONTAINER_OF(scan, struct inventory, scan);
    struct trial *trial = inventory->server->trial;
    if (inventory->found) {
        trial->tally->values_read++;
        inventory->filled++;
        read_on(inventory);
    } else if (status == -EIO && disks_have_failed(trial)) {
        inventory->stock = STOCKS;
        stocks_leave_server(inventory->server);
    } else {
        trial_fail(trial, "values: node %u cannot read record %" PRIu64 ": error %d",
                   inventory->server->id, scan->first, -status);
    }
}

bool stocks_sweep(struct trial *trial)
{
    bool reading = false;
    EACH_SERVER(server, trial) {
        struct inventory *inventory = &trial->stocks->inventories[server->id - 1];
        if (server->standing != SERVER_VOTER || !server->node || server->stopped ||
            inventory->stock == STOCKS)
            continue;
        reading = true;
        if (inventory->server)
            continue;
        if (service_applied(node_service(server->node)) < audit_last(trial->audit))
            continue;
        const struct flow_query query = scan_of(inventory->stock);
        CHECK(node_inspect(server->node, &query, &inventory->answer, NULL) == 0);
        inventory->server = server;
        inventory->filled = 0;
        read_on(inventory);
    }
    return reading;
}
