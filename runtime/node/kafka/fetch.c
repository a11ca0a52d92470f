/* Fetch and ListOffsets, as reads of the topics. */
#include <errno.h>

#include "runtime/node/kafka/spread.h"

/* The clients' fetches share a part of the quota on buffers, and as much again may be read ahead.
 * So consumers that are catching up never come to the limit, where they would be cut off. */
enum {
    FETCH_QUOTA_PART = 4,
    FETCH_BYTES_MOST = 4 << 20,
    FETCH_BYTES_LEAST = 128 << 10,
};

/* Timestamps that ListOffsets takes for something else. */
enum { SEEK_END_OFFSET = -1, SEEK_START_OFFSET = -2, SEEK_NEWEST = -3 };
enum { SEEK_LOCAL_START = -4, SEEK_TIERED_END = -5, SEEK_UNTIERED_START = -6 };

enum { FETCH_BY_ID = 13 }; /* A version. */

/* Its parts are in the order of the response's partitions. */
struct fetch_state {
    struct topics_read read;
    struct call *call;
};

static void release(struct call *call)
{
    struct fetch_state *reading = call->context;
    topics_read_cancel(&reading->read);
    for (size_t i = 0; i < reading->read.part_count; i++)
        rope_free(&reading->read.parts[i].batches);
}

static struct topics_read *prepare(struct call *call, size_t part_count,
                                   void (*done)(struct topics_read *read))
{
    struct fetch_state *reading = arena_alloc(&call->arena, 1, sizeof *reading);
    reading->call = call;
    reading->read.parts = arena_alloc(&call->arena, part_count, sizeof(struct read_part));
    reading->read.part_count = part_count;
    reading->read.done = done;
    call->context = reading;
    call->release = release;
    return &reading->read;
}

static void start(struct call *call, struct topics_read *read)
{
    call_hold(call);
    topics_read(call->server->broker, read);
}

static struct call *call_of(struct topics_read *read)
{
    return CONTAINER_OF(read, struct fetch_state, read)->call;
}

static enum kafka_error error_of(int status)
{
    switch (status) {
    case 0:
    case -ENODATA:
        return KAFKA_OK;
    case -ENOENT:
        return KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
    case -ERANGE:
        return KAFKA_OFFSET_OUT_OF_RANGE;
    case -EINVAL:
        return KAFKA_INVALID_REQUEST;
    default:
        return KAFKA_STORAGE_ERROR;
    }
}

static size_t at_least_zero(int32_t value)
{
    return value > 0 ? (size_t)value : 0;
}

/* ---- Fetch ---- */

static KAFKA_ARRAY(aborted_transaction)
    list_aborted(struct call *call, const struct partition *partition, const struct read_part *part)
{
    KAFKA_ARRAY(aborted_transaction) aborted = {0};
    struct abort_walk walk = partition_aborts(partition, part->offset, part->end);
    for (struct abort_walk counting = walk; abort_walk_next(&counting);)
        aborted.count++;
    CALL_ARRAY(call, aborted, aborted.count);
    for (size_t i = 0; i < aborted.count; i++) {
        const struct aborted_range *range = abort_walk_next(&walk);
        aborted.at[i] = (struct kafka_aborted_transaction){range->producer, (int64_t)range->first};
    }
    return aborted;
}

/* Any error from a follower might be out of date, so it gives the one that sends clients back. */
static enum kafka_error find_source(const struct call *call, const struct read_part *part,
                                    const struct partition **partition)
{
    const int32_t index = (int32_t)part->partition;
    if (!call->follows)
        return call_find_partition(call, part->topic, index, partition);
    *partition = part->status ? NULL : spread_find_records(call, part->topic, index, part->offset);
    return *partition ? KAFKA_OK : KAFKA_NOT_LEADER_OR_FOLLOWER;
}

static void report_part(struct call *call, struct read_part *part,
                        struct kafka_fetched_partition *fetched)
{
    const struct partition *partition = NULL;
    if (fetched->error == KAFKA_OK)
        fetched->error = find_source(call, part, &partition);
    if (fetched->error == KAFKA_OK && fetched->preferred_replica < 0)
        fetched->error = error_of(part->status);
    if (fetched->error == KAFKA_NOT_LEADER_OR_FOLLOWER)
        fetched->preferred_replica = spread_way_back(call);
    if (fetched->error == KAFKA_OK)
        fetched->records.rope = &part->batches;
    fetched->start_offset = partition ? (int64_t)partition->start : -1;
    fetched->end_offset = partition ? (int64_t)partition->end : -1;
    fetched->stable_offset = partition ? (int64_t)partition_stable(partition) : -1;
    const struct kafka_fetch_request *request = call->request;
    if (partition && fetched->error == KAFKA_OK && request->isolation_level == KAFKA_READ_COMMITTED)
        fetched->aborted_transactions = list_aborted(call, partition, part);
}

static void on_fetched(struct topics_read *read)
{
    struct call *call = call_of(read);
    const struct kafka_fetch_response *response = call->response;
    struct read_part *part = read->parts;
    for (size_t t = 0; t < response->topics.count; t++) {
        const struct kafka_fetched_topic *topic = &response->topics.at[t];
        for (size_t p = 0; p < topic->partitions.count; p++)
            report_part(call, part++, &topic->partitions.at[p]);
    }
    ahead_start(call->client, read);
    call_drop_hold(call);
}

/* Counts the partitions. A consumer that is ahead of this node may know of a later leader, and
 * would start over if it were told that its offset does not exist. */
static size_t survey_fetch(const struct call *call, const struct kafka_fetch_request *request,
                           bool *beyond)
{
    size_t count = 0;
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_fetch_topic *topic = &request->topics.at[t];
        for (size_t p = 0; p < topic->partitions.count; p++, count++) {
            const struct kafka_fetch_partition *asked = &topic->partitions.at[p];
            const struct partition *partition =
                topics_find_partition(call->server->topics, topic->name, (uint32_t)asked->index);
            *beyond |= partition && asked->offset > (int64_t)partition_next_offset(
                                                        call->server->topics, partition);
        }
    }
    return count;
}

/* From version 13 on a request has only their ids. One that is unknown is left without a name. */
static void name_topics(struct call *call, const struct kafka_fetch_request *request)
{
    for (size_t t = 0; t < request->topics.count; t++) {
        struct kafka_fetch_topic *asked = &request->topics.at[t];
        const struct topic *topic = kafka_find_topic_id(call->server->topics, asked->id);
        asked->name = topic ? arena_copy(&call->arena, topic->name) : (struct bytes){0};
    }
}

static enum kafka_error check_fetch(const struct call *call, const struct kafka_fetch_topic *topic,
                                    const struct kafka_fetch_partition *asked,
                                    const struct read_part *part)
{
    if (call->header.version >= FETCH_BY_ID && !topic->name.data)
        return call_leads(call) ? KAFKA_UNKNOWN_TOPIC_ID : KAFKA_NOT_LEADER_OR_FOLLOWER;
    const struct partition *partition;
    const enum kafka_error error = find_source(call, part, &partition);
    return error ? error : kafka_check_epoch(call, asked->leader_epoch);
}

static void ask_topic(struct call *call, const struct kafka_fetch_topic *topic,
                      struct kafka_fetched_topic *fetched, struct read_part *parts)
{
    fetched->name = topic->name;
    fetched->id = topic->id;
    CALL_ARRAY(call, fetched->partitions, topic->partitions.count);
    for (size_t p = 0; p < topic->partitions.count; p++) {
        const struct kafka_fetch_partition *asked = &topic->partitions.at[p];
        parts[p] = (struct read_part){
            .topic = topic->name,
            .partition = (uint32_t)asked->index,
            .offset = (uint64_t)asked->offset,
            .bytes_max = at_least_zero(asked->bytes_max),
        };
        const enum kafka_error error = check_fetch(call, topic, asked, &parts[p]);
        parts[p].status = error == KAFKA_OK ? 0 : KAFKA_PART_LEFT_OUT;
        fetched->partitions.at[p] =
            (struct kafka_fetched_partition){asked->index, .error = error, .preferred_replica = -1};
    }
}

void kafka_serve_fetch(struct call *call, struct kafka_fetch_request *request,
                       struct kafka_fetch_response *response)
{
    /* No session is ever granted, so clients send whole requests, which epochs 0 and -1 mark. */
    if (request->session_epoch != 0 && request->session_epoch != -1) {
        response->error = KAFKA_FETCH_SESSION_ID_NOT_FOUND;
        return;
    }
    /* One that began at a follower stays so, even if the node has been elected meanwhile. */
    call->deposed |= !call_leads(call);
    if (call->deposed && spread_await_leader(call))
        return;
    if (call->header.version >= FETCH_BY_ID)
        name_topics(call, request);
    bool beyond = false;
    const size_t count = survey_fetch(call, request, &beyond);
    if (beyond && call_leads(call) && !call_confirm(call))
        return;

    struct topics_read *read = prepare(call, count, on_fetched);
    read->committed = request->isolation_level == KAFKA_READ_COMMITTED;
    const size_t shared = service_quota(call->server->broker->service)->limit / FETCH_QUOTA_PART;
    const size_t share = max_u64(shared / call->server->client_count, FETCH_BYTES_LEAST);
    read->bytes_max = min_u64(at_least_zero(request->bytes_max), min_u64(share, FETCH_BYTES_MOST));
    read->bytes_min = min_u64(at_least_zero(request->bytes_min), read->bytes_max);
    read->deadline = loop_now(call->server->loop) + at_least_zero(request->wait_ms) * MILLISECOND;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0, first = 0; t < request->topics.count; t++) {
        ask_topic(call, &request->topics.at[t], &response->topics.at[t], read->parts + first);
        first += request->topics.at[t].partitions.count;
    }
    if (call_leads(call))
        spread_fetch(call, read);
    else
        read->deadline = 0;
    if (ahead_take(call->client, read)) {
        call_hold(call);
        on_fetched(read);
    } else {
        start(call, read);
    }
}

/* ---- ListOffsets ---- */

static void on_sought(struct topics_read *read)
{
    struct call *call = call_of(read);
    const struct kafka_list_offsets_response *response = call->response;
    const struct read_part *part = read->parts;
    for (size_t t = 0; t < response->topics.count; t++) {
        const struct kafka_sought_topic *topic = &response->topics.at[t];
        for (size_t p = 0; p < topic->partitions.count; p++, part++) {
            struct kafka_sought_partition *sought = &topic->partitions.at[p];
            if (part->status != KAFKA_PART_LEFT_OUT)
                sought->error = error_of(part->status);
            if (part->status == 0) {
                sought->offset = (int64_t)part->offset;
                sought->timestamp = part->timestamp;
            }
        }
    }
    call_drop_hold(call);
}

static void seek(struct call *call, struct bytes topic, const struct kafka_seek_partition *asked,
                 struct kafka_sought_partition *sought, struct read_part *part)
{
    const struct partition *partition;
    *sought = (struct kafka_sought_partition){asked->index, .timestamp = -1, .offset = -1,
                                              .leader_epoch = -1};
    *part = (struct read_part){topic, (uint32_t)asked->index, .status = KAFKA_PART_LEFT_OUT};
    sought->error = call_find_partition(call, topic, asked->index, &partition);
    if (sought->error == KAFKA_OK)
        sought->error = kafka_check_epoch(call, asked->leader_epoch);
    if (sought->error != KAFKA_OK || asked->timestamp == SEEK_TIERED_END ||
        asked->timestamp == SEEK_UNTIERED_START)
        return;
    if (asked->timestamp == SEEK_END_OFFSET) {
        const struct kafka_list_offsets_request *request = call->request;
        const bool committed = request->isolation_level == KAFKA_READ_COMMITTED;
        sought->offset = (int64_t)(committed ? partition_stable(partition) : partition->end);
        if (sought->offset == (int64_t)partition->end) /* No record from there on is older. */
            sought->leader_epoch = broker_leader_epoch(call->server->broker);
    } else if (asked->timestamp == SEEK_START_OFFSET || asked->timestamp == SEEK_LOCAL_START) {
        sought->offset = (int64_t)partition_skip_gap(partition, partition->start);
    } else if (asked->timestamp >= SEEK_NEWEST) {
        part->timestamp = asked->timestamp == SEEK_NEWEST ? READ_NEWEST : asked->timestamp;
        part->status = 0;
    } else {
        sought->error = KAFKA_UNSUPPORTED_VERSION;
    }
}

void kafka_serve_list_offsets(struct call *call, struct kafka_list_offsets_request *request,
                              struct kafka_list_offsets_response *response)
{
    if (!call_confirm(call))
        return;
    size_t count = 0;
    for (size_t t = 0; t < request->topics.count; t++)
        count += request->topics.at[t].partitions.count;
    struct topics_read *read = prepare(call, count, on_sought);
    read->seeking = true;
    read->committed = request->isolation_level == KAFKA_READ_COMMITTED;

    struct read_part *part = read->parts;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_seek_topic *topic = &request->topics.at[t];
        struct kafka_sought_topic *sought = &response->topics.at[t];
        sought->name = topic->name;
        CALL_ARRAY(call, sought->partitions, topic->partitions.count);
        for (size_t p = 0; p < topic->partitions.count; p++)
            seek(call, topic->name, &topic->partitions.at[p], &sought->partitions.at[p], part++);
    }
    start(call, read);
}
