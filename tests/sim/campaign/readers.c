/* The workloads that read topics: as a member, as an administrator, or straight from one node. */
#include "tests/sim/campaign/workload_internal.h"

#include <errno.h>
#include <inttypes.h>

/* Returns the offset after the batches, or the one that was asked for if there are none. */
static uint64_t observe_batches(struct trial *trial, struct observation read, struct bytes batches)
{
    struct expander expander = {0};
    struct observation event = read;
    event.kind = SEEN_EVENT;
    read.end = read.offset;
    struct kafka_batch batch;
    struct kafka_cursor cursor;
    while (kafka_batch_take(&batches, &batch) == 0 &&
           kafka_cursor_open(&cursor, &batch, &expander) == 0) {
        for (struct kafka_record record; kafka_cursor_next(&cursor, &record);) {
            event.offset = (uint64_t)record.offset;
            event.event = event_of_value(trial, record.value);
            observe_that(trial, event);
            if (read.count && event.offset < read.end)
                trial_fail(trial, "topics: a read goes back to offset %" PRIu64, event.offset);
            read.start = read.count++ ? read.start : event.offset;
            read.end = event.offset + 1;
        }
    }
    expander_free(&expander);
    trial->tally->events_read += read.count;
    observe_that(trial, read);
    return read.end;
}

bool disks_have_failed(const struct trial *trial)
{
    return world_faults(trial->world, FAULT_BIT_FLIP) ||
           world_faults(trial->world, FAULT_FILE_LOST) ||
           world_faults(trial->world, FAULT_IO_ERROR);
}

/* ---- Through the wire ---- */

static void got_events(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status == -EIO && disks_have_failed(trial))
        return;
    struct reader items = reader_of(reply->body);
    struct topics_item item;
    const bool found = reply->status == 0 && topics_take_item(&items, &item);
    observe_batches(trial, about, found ? item.bytes : (struct bytes){0});
}

void read_events(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    struct observation about = {
        .kind = SEEN_READ, .topic = topic, .partition = pick_partition(trial, topic)};
    about.offset = pick_offset(trial, topic, about.partition);
    struct buffer places = {0};
    topics_put_place(&places, (struct topic_place){about.partition, about.offset});
    const struct topics_query query = {.type = TOPICS_QUERY_READ,
                                       .topic = topic_name(topic),
                                       .wait = pick(trial, 2) * 20 * MILLISECOND,
                                       .places = buffer_bytes(&places)};
    ask_topics(host, &query, about, got_events);
    buffer_free(&places);
}

/* A partition that is not listed counts as an empty one. */
static void got_bounds(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct reader rows = reader_of(reply->status ? (struct bytes){0} : reply->body);
    for (; about.partition < ORACLE_PARTITIONS; about.partition++) {
        struct partition_row row;
        const bool listed = topics_take_partition_row(&rows, &row);
        about.start = listed ? row.start : 0;
        about.end = listed ? row.end : 0;
        observe_that(trial, about);
    }
}

void read_bounds(struct host *host, uint32_t topic)
{
    ask_topics(host,
               &(struct topics_query){.type = TOPICS_QUERY_PARTITIONS, .topic = topic_name(topic)},
               (struct observation){.kind = SEEN_BOUNDS, .topic = topic}, got_bounds);
}

/* ---- From a node, which has to be right as of the position that it has applied ---- */

static bool is_serving(const struct server *server)
{
    return server->node && !server->stopped && computer_alive(server->computer) &&
           judge_trusts(server->trial->judge, 0);
}

static struct node_read *node_read_of(const struct server *server)
{
    return &server->trial->workloads->node_reads[server->id - 1];
}

static const struct partition *partition_on(const struct server *server, struct observation about)
{
    return topics_find_partition(node_broker(server->node)->topics, topic_name(about.topic),
                                 about.partition);
}

static void observe_offsets(const struct server *server, struct observation about)
{
    const struct topics *topics = node_broker(server->node)->topics;
    const struct topic *topic = topics_find(topics, topic_name(about.topic));
    about.kind = SEEN_OFFSET;
    for (about.group = 0; about.group < ORACLE_GROUPS; about.group++) {
        const struct cursor *cursor =
            topic ? topics_find_cursor(topics, committing_group(about.group), topic) : NULL;
        const struct group_offset mark = cursor ? cursor_offset(cursor, about.partition)
                                                : (struct group_offset){.offset = OFFSET_NONE};
        struct reader metadata = reader_of(mark.metadata);
        about.value = take_u32(&metadata);
        /* When a gap expires, the offsets before it move up to the partition's start at most. */
        const bool moved = about.value && topics->offset_floor && mark.offset > about.value &&
                           mark.offset <= partition_on(server, about)->start;
        if (!moved && mark.offset != (about.value ? about.value : OFFSET_NONE))
            trial_fail(server->trial, "offsets: commit %u has become offset %" PRIu64, about.value,
                       mark.offset);
        observe_that(server->trial, about);
    }
}

/* A node fails a read, for the client to repeat, if a peer's snapshot replaces its log meanwhile.
 */
static bool may_fail(const struct node_read *own)
{
    return disks_have_failed(own->server->trial) ||
           replica_stats(server_replica(own->server))->snapshots_installed !=
               own->snapshots_installed;
}

static void node_read_done(struct topics_read *read)
{
    struct node_read *own = CONTAINER_OF(read, struct node_read, read);
    struct server *server = own->server;
    struct trial *trial = server->trial;
    own->next = UINT64_MAX;
    if (is_serving(server) && own->rewinds == trial->workloads->rewinds &&
        !(own->part.status == -EIO && may_fail(own))) {
        const struct partition *partition = partition_on(server, own->about);
        own->about.held = partition && partition->start <= own->about.offset;
        const struct bytes batches = buffer_bytes(rope_flatten(&own->part.batches));
        const uint64_t end = observe_batches(trial, own->about, batches);
        if (batches.size || !own->about.held)
            own->next = end;
    }
    workloads_leave_server(server);
}

/* Checks a partition's bounds and offsets. Then starts to read it at `about.offset` or its start,
 * and returns true, if there is anything from there on. */
static bool visit(struct server *server, struct observation about)
{
    struct trial *trial = server->trial;
    const struct partition *partition = partition_on(server, about);
    about.since = service_applied(node_service(server->node));
    struct observation bounds = about;
    bounds.kind = SEEN_BOUNDS;
    bounds.start = partition ? partition->start : 0;
    bounds.end = partition ? partition->end : 0;
    observe_that(trial, bounds);
    observe_offsets(server, about);
    about.offset = max_u64(about.offset, bounds.start);
    if (about.offset >= bounds.end)
        return false;

    struct node_read *own = node_read_of(server);
    const size_t bytes_max = pick_scaled(trial->random, trial->calm ? 8 * KIB : 64, 256 * KIB);
    own->server = server;
    own->about = about;
    own->rewinds = trial->workloads->rewinds;
    own->snapshots_installed = replica_stats(server_replica(server))->snapshots_installed;
    own->part = (struct read_part){topic_name(about.topic), about.partition, about.offset,
                                   .bytes_max = bytes_max};
    own->read = (struct topics_read){&own->part, 1, bytes_max, .done = node_read_done};
    topics_read(node_broker(server->node), &own->read);
    return true;
}

void read_on_node(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    struct server *server = &trial->servers[pick(trial, trial->server_count)];
    struct observation about = {
        .kind = SEEN_READ, .topic = topic, .partition = pick_partition(trial, topic)};
    about.offset = pick_offset(trial, topic, about.partition);
    if (is_serving(server) && !node_read_of(server)->server)
        visit(server, about);
}

void workloads_leave_server(struct server *server)
{
    struct node_read *own = node_read_of(server);
    if (!own->server)
        return;
    topics_read_cancel(&own->read);
    rope_free(&own->part.batches);
    own->server = NULL;
}

static bool sweep_node(struct server *server)
{
    struct node_read *own = node_read_of(server);
    if (!own->sweeping && !own->server)
        *own = (struct node_read){.sweeping = true};
    while (!own->server && own->swept < ORACLE_TOPICS * ORACLE_PARTITIONS) {
        const struct observation about = {.kind = SEEN_READ,
                                          .topic = own->swept / ORACLE_PARTITIONS,
                                          .partition = own->swept % ORACLE_PARTITIONS,
                                          .offset = own->next};
        if (!visit(server, about)) {
            own->swept++;
            own->next = 0;
        }
    }
    return own->server != NULL;
}

bool workloads_sweep(struct trial *trial)
{
    bool reading = false;
    EACH_SERVER(server, trial)
        if (server->standing == SERVER_VOTER && is_serving(server))
            reading |= sweep_node(server);
    return reading;
}
