#include "tests/log/replica/cluster.h"

#include <stdio.h>
#include <stdlib.h>

#include "engine/base/reader.h"

enum { SECTION_STATE = SNAPSHOT_MACHINE, SECTION_BALLAST, BALLAST_ITEM_BYTES = 64 * KIB };

static void put_noise(struct buffer *buffer, uint64_t seed, size_t bytes)
{
    struct random random = {seed};
    for (size_t size = 0; size < bytes; size += 8)
        put_u64(buffer, random_next(&random));
}

/* ---- The state machine ---- */

static void apply(void *context, const struct record *record, size_t count)
{
    struct node *node = context;
    struct cluster *cluster = node->cluster;
    CHECK(record->position == ++node->applied);
    CHECK(count >= 1 && record[count - 1].position == record->position + count - 1);
    struct record peeked;
    CHECK(replica_peek(node->replica, record->position, &peeked));
    CHECK(bytes_equal(peeked.body, record->body));

    node->run_bytes += record->body.size;
    struct random mixer = {node->hash ^ record->kind ^ record->sequence << 8 ^ record->time.steady};
    node->hash = random_next(&mixer) + record->body.size;
    if (record->position > cluster->known) {
        cluster->hashes = must_grow(cluster->hashes, &cluster->capacity, record->position + 1,
                                    sizeof *cluster->hashes);
        cluster->hashes[++cluster->known] = node->hash;
        cluster->recoveries += record->kind == RECORD_RECOVERY;
    }
    CHECK(cluster->forked || cluster->hashes[record->position] == node->hash);
}

static void end_run(void *context)
{
    struct node *node = context;
    node->longest_run_bytes = max_u64(node->longest_run_bytes, node->run_bytes);
    node->run_bytes = 0;
}

static void ignore(void *context)
{
}

static void writable(void *context)
{
    struct node *node = context;
    node->writable_calls++;
}

static void stopped(void *context, const struct error *error)
{
    struct node *node = context;
    CHECK(!node->stopped);
    node->stopped = true;
    node->outcome = *error;
}

static void save_begin(void *context, struct snapshot *snapshot)
{
    struct node *node = context;
    CHECK(!node->snapshot);
    uint8_t state[8];
    store_u64(state, node->hash);
    snapshot->put(snapshot, SECTION_STATE, bytes_of(state, sizeof state));
    for (uint64_t position = KEPT_EVERY; position <= node->applied; position += KEPT_EVERY)
        snapshot->keep(snapshot, position, position, 100);
    node->snapshot = snapshot;
    node->ballast_left = node->cluster->ballast_bytes;
}

static bool save_step(void *context, size_t budget_bytes)
{
    struct node *node = context;
    if (node->ballast_left == 0) {
        node->snapshot = NULL;
        return true;
    }
    const size_t bytes = min_u64(node->ballast_left, BALLAST_ITEM_BYTES);
    struct buffer item = {0};
    put_noise(&item, node->ballast_left, bytes);
    node->snapshot->put(node->snapshot, SECTION_BALLAST, buffer_bytes(&item));
    buffer_free(&item);
    node->ballast_left -= bytes;
    return false;
}

static bool keeps(void *context, const struct record *record)
{
    return record->position % KEPT_EVERY == 0;
}

static void reset(void *context)
{
    struct node *node = context;
    node->applied = node->hash = 0;
    node->snapshot = NULL;
}

static int load(void *context, uint32_t section, struct bytes item, struct error *error)
{
    struct node *node = context;
    if (section == SECTION_STATE)
        node->hash = load_u64(item.data);
    return 0;
}

static int loaded(void *context, uint64_t position, struct error *error)
{
    struct node *node = context;
    CHECK(position <= node->cluster->known);
    CHECK(node->hash == (position ? node->cluster->hashes[position] : 0));
    node->applied = position;
    return 0;
}

static const struct replica_handler handler = {
    .apply = apply,
    .applied = end_run,
    .changed = ignore,
    .writable = writable,
    .stopped = stopped,
    .snapshot.save_begin = save_begin,
    .snapshot.save_step = save_step,
    .snapshot.keeps = keeps,
    .snapshot.reset = reset,
    .snapshot.load = load,
    .snapshot.loaded = loaded,
};

/* ---- The listener ---- */

struct caller {
    struct node *node;
    struct link *link;
    struct list entry;
};

static struct link *forget_caller(struct caller *caller)
{
    struct link *link = caller->link;
    list_remove(&caller->entry);
    free(caller);
    return link;
}

static void caller_greets(void *context, uint16_t type, struct bytes body)
{
    struct caller *caller = context;
    struct replica *replica = caller->node->replica;
    struct wire_hello hello;
    CHECK(wire_take_hello(type, body, &hello, NULL) == 0);
    replica_accept(replica, forget_caller(caller), &hello);
}

static void caller_left(void *context, const struct error *error)
{
    link_close(forget_caller(context));
}

static void accepted(void *context, struct stream *stream)
{
    static const struct link_handler greeting = {.frame = caller_greets, .ended = caller_left};
    struct caller *caller = NEW(struct caller);
    caller->node = context;
    caller->link = link_open(stream, WIRE_HELLO_BYTES_MAX, &greeting, caller);
    list_append(&caller->node->callers, &caller->entry);
}

/* ---- Nodes ---- */

int node_start(struct node *node)
{
    CHECK(!node->replica);
    struct loop *loop = computer_start(node->computer);
    reset(node);
    node->stopped = false;
    const int status =
        replica_open(loop, &node->options, &handler, node, &node->replica, &node->outcome);
    if (status < 0)
        computer_kill(node->computer);
    else
        CHECK(listener_open(loop, node->address, accepted, node, &node->listener, NULL) == 0);
    return status;
}

void node_kill(struct node *node)
{
    computer_kill(node->computer);
    if (!node->replica)
        return;
    LIST_EACH(entry, &node->callers)
        link_close(forget_caller(CONTAINER_OF(entry, struct caller, entry)));
    listener_close(node->listener);
    replica_close(node->replica);
    node->replica = NULL;
}

void node_cut_power(struct node *node, enum loss loss)
{
    computer_cut_power(node->computer, loss);
    node_kill(node);
}

void node_stop(struct node *node)
{
    replica_stop(node->replica);
    AWAIT(node->cluster, node->stopped);
    assert_int_equal(node->outcome.code, 0);
    node_kill(node);
}

uint64_t node_propose(struct node *node, size_t bytes)
{
    const uint64_t number = ++node->cluster->proposals;
    struct buffer body = {0};
    put_noise(&body, number, bytes);
    const uint64_t position =
        replica_propose(node->replica, RECORD_DATA, 1, number, buffer_bytes(&body));
    buffer_free(&body);
    return position;
}

struct replica_status node_status(const struct node *node)
{
    struct replica_status status;
    replica_status(node->replica, &status);
    return status;
}

const char *node_file(const struct node *node, const char *text)
{
    const char *path;
    for (size_t i = 0; (path = disk_path(node->computer, i)); i++)
        if (strstr(path, text))
            return path;
    return NULL;
}

/* ---- The cluster ---- */

struct cluster *cluster_open(size_t founders, enum durability durability, uint64_t seed)
{
    struct cluster *cluster = NEW(struct cluster);
    cluster->world = world_open(&(struct world_options){.seed = seed, .split_percent = 5});
    for (uint32_t id = 1; id <= CLUSTER_NODES; id++) {
        struct node *node = &cluster->nodes[id];
        *node = (struct node){.cluster = cluster, .id = id};
        list_init(&node->callers);
        node->computer = world_add(cluster->world, (char[]){'n', (char)('0' + id), 0});
        (void)snprintf(node->address, sizeof node->address, "n%u:7400", id);
        cluster->founders[id - 1] = (struct replica_peer){id, node->address};
        node->options = (struct replica_options){
            .directory = "/data",
            .id = id,
            .peers = cluster->founders,
            .peer_count = id <= founders ? founders : 0,
            .join = id > founders,
            .durability = durability,
            .segment_bytes = 64 * KIB,
            .checkpoint_bytes = 256 * KIB,
            .cache_bytes = 32 * KIB,
            .window_bytes = 128 * KIB,
        };
    }
    return cluster;
}

void cluster_close(struct cluster *cluster)
{
    for (uint32_t id = 1; id <= CLUSTER_NODES; id++)
        node_kill(&cluster->nodes[id]);
    world_close(cluster->world);
    free(cluster->hashes);
    free(cluster);
}

struct cluster *cluster_found(size_t founders, enum durability durability)
{
    const char *seed = getenv("KEEL_SEED");
    struct cluster *cluster =
        cluster_open(founders, durability, seed ? strtoull(seed, NULL, 10) : 1);
    for (size_t id = 1; id <= founders; id++)
        assert_int_equal(node_start(&cluster->nodes[id]), 0);
    cluster_await_agreement(cluster);
    return cluster;
}

static bool is_running(const struct node *node)
{
    return node->replica && !node->stopped;
}

struct node *cluster_leading(struct cluster *cluster)
{
    struct node *leader = NULL;
    uint64_t term = 0;
    for (struct node *node = cluster->nodes + 1; node <= cluster->nodes + CLUSTER_NODES; node++) {
        const struct replica_view *view = is_running(node) ? replica_view(node->replica) : NULL;
        if (view && view->leading && view->term > term) {
            leader = node;
            term = view->term;
        }
    }
    return leader;
}

struct node *cluster_await_leader(struct cluster *cluster)
{
    AWAIT(cluster, cluster_leading(cluster) != NULL);
    return cluster_leading(cluster);
}

struct node *cluster_follower(struct cluster *cluster, bool quickest)
{
    const struct node *leader = cluster_await_leader(cluster);
    const struct replica_status status = node_status(leader);
    for (size_t i = 0; i < status.node_count; i++) {
        struct node *node = &cluster->nodes[status.nodes[i].node.id];
        if (node != leader && is_running(node) && status.nodes[i].eager == quickest)
            return node;
    }
    UNREACHABLE();
}

static bool has_outcome(struct node *leader, uint64_t position)
{
    return leader->applied >= position || cluster_leading(leader->cluster) != leader;
}

uint64_t cluster_write(struct cluster *cluster, size_t count, size_t bytes_each)
{
    uint64_t position = 0;
    while (count > 0) {
        struct node *leader = cluster_await_leader(cluster);
        const uint64_t term = replica_view(leader->replica)->term;
        const size_t burst = min_u64(count, random_between(world_random(cluster->world), 1, 8));
        replica_await(leader->replica);
        for (size_t i = 0; i < burst; i++)
            position = node_propose(leader, bytes_each);
        if (position == 0)
            world_run(cluster->world, MILLISECOND);
        AWAIT(cluster, has_outcome(leader, position));
        if (position && leader->applied >= position && replica_view(leader->replica)->term == term)
            count -= burst;
    }
    return position;
}

static bool all_agree(struct cluster *cluster)
{
    const struct node *leader = cluster_leading(cluster);
    if (!leader)
        return false;
    const struct replica_status status = node_status(leader);
    for (size_t i = 0; i < status.node_count; i++) {
        const struct node *node = &cluster->nodes[status.nodes[i].node.id];
        if (is_running(node) && (node->applied != status.last || node_status(node).in_doubt ||
                                 status.nodes[i].in_doubt || status.nodes[i].stored != status.last))
            return false;
    }
    return true;
}

void cluster_await_agreement(struct cluster *cluster)
{
    AWAIT(cluster, all_agree(cluster));
}

static void note_outcome(void *context, const struct error *outcome)
{
    *(int *)context = outcome->code;
}

int cluster_change(struct cluster *cluster, enum replica_change_kind kind, uint32_t id)
{
    int code = 1;
    const struct replica_change change = {
        .kind = kind,
        .node = id,
        .address = cluster->nodes[id].address,
        .done = note_outcome,
        .context = &code,
    };
    const int status = replica_change(cluster_await_leader(cluster)->replica, &change, NULL);
    if (status < 0)
        return status;
    AWAIT(cluster, code <= 0);
    return code;
}
