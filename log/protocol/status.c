/* A status is a list of entries, each a u8 tag and a blob of fields, so that a later version can
 * add both. Fields are varints, and blobs for text, in the order of the encoders below. */
#include "log/protocol/status.h"

#include <stdlib.h>

#include "log/protocol/messages.h"

/* These numbers are sent. */
enum entry_tag {
    ENTRY_SUMMARY = 1,
    ENTRY_NODE = 2,
    ENTRY_MEMBER = 3,
    ENTRY_DEPARTURE = 4,
    ENTRY_MEMORY = 5
};

void service_status_free(struct service_status *status)
{
    free(status->members);
    status->members = NULL;
    status->member_count = 0;
}

const char *status_role(const struct service_status *status, size_t node)
{
    const struct replica_node *named = &status->replica.nodes[node].node;
    if (named->id == status->replica.id)
        return status->replica.role;
    return named->id == status->leader ? "leader" : named->voter ? "follower" : "learner";
}

const char *status_health(const struct service_status *status, size_t node)
{
    const struct replica_node_status *seen = &status->replica.nodes[node];
    if (seen->digest_differs)
        return "differs";
    if (!seen->connected)
        return "unreachable";
    if (seen->disk_full)
        return "disk full";
    return seen->in_doubt ? "in doubt" : seen->clock_wrong ? "wrong clock" : "up";
}

uint64_t status_lag(const struct service_status *status, size_t node)
{
    return status->replica.last - min_u64(status->replica.nodes[node].stored, status->replica.last);
}

bool status_own_disk_full(const struct replica_status *status)
{
    for (size_t i = 0; i < status->node_count; i++)
        if (status->nodes[i].node.id == status->id)
            return status->nodes[i].disk_full;
    return false;
}

const char *departure_name(enum departure why)
{
    static const char *const names[] = {
        [DEPARTURE_LEFT] = "left",         [DEPARTURE_DISCONNECTED] = "disconnected",
        [DEPARTURE_SILENT] = "silent",     [DEPARTURE_FENCED] = "fenced",
        [DEPARTURE_RECOVERY] = "recovery", [DEPARTURE_OVERRUN] = "overrun",
    };
    return (size_t)why < COUNT_OF(names) && names[why] ? names[why] : "fenced";
}

static const char *role_named(struct bytes name)
{
    static const char *const roles[] = {"leader",    "follower", "learner",
                                        "candidate", "founding", "joining"};
    for (size_t i = 0; i < COUNT_OF(roles); i++)
        if (bytes_equal(name, bytes_of_text(roles[i])))
            return roles[i];
    return "unknown";
}

static void put_summary(struct buffer *out, const struct service_status *status)
{
    const struct replica_status *replica = &status->replica;
    put_varint(out, replica->cluster);
    put_varint(out, replica->id);
    put_varint(out, replica->durability);
    put_blob(out, bytes_of_text(replica->role));
    put_varint(out, replica->in_doubt);
    put_blob(out, bytes_of_text(replica->trouble));
    put_varint(out, replica->first);
    put_varint(out, replica->checkpoint);
    put_varint(out, replica->applied);
    put_varint(out, replica->committed);
    put_varint(out, replica->stored);
    put_varint(out, replica->last);
    put_varint(out, replica->disk_bytes);
    put_varint(out, status->term);
    put_varint(out, status->leader);
    put_varint(out, status->quickest);
    put_varint(out, status->leading);
    put_varint(out, status->disk_full);
    put_varint(out, status->epoch);
    put_varint(out, status->member_timeout);
    put_varint(out, status->payload_max);
    put_varint(out, replica->version);
}

static void take_summary(struct reader *in, struct service_status *status)
{
    struct replica_status *replica = &status->replica;
    replica->cluster = take_varint(in);
    replica->id = (uint32_t)take_varint(in);
    replica->durability =
        take_varint(in) == DURABILITY_SYNC ? DURABILITY_SYNC : DURABILITY_REPLICATED;
    replica->role = role_named(take_blob(in));
    replica->in_doubt = take_varint(in);
    copy_text(replica->trouble, sizeof replica->trouble, take_blob(in));
    replica->first = take_varint(in);
    replica->checkpoint = take_varint(in);
    replica->applied = take_varint(in);
    replica->committed = take_varint(in);
    replica->stored = take_varint(in);
    replica->last = take_varint(in);
    replica->disk_bytes = take_varint(in);
    status->term = take_varint(in);
    status->leader = (uint32_t)take_varint(in);
    status->quickest = (uint32_t)take_varint(in);
    status->leading = take_varint(in);
    status->disk_full = take_varint(in);
    status->epoch = take_varint(in);
    status->member_timeout = take_varint(in);
    status->payload_max = take_varint(in);
    replica->version = version_take(in);
}

static void put_node(struct buffer *out, const struct replica_node_status *status)
{
    put_varint(out, status->node.id);
    put_varint(out, status->node.voter);
    put_blob(out, bytes_of_text(status->node.address));
    put_varint(out, status->connected);
    put_varint(out, status->in_doubt);
    put_varint(out, status->eager);
    put_varint(out, status->stored);
    put_varint(out, status->version);
    put_varint(out, status->digest_differs);
    put_varint(out, (uint64_t)status->clock_skew);
    put_varint(out, status->clock_wrong);
    put_varint(out, status->disk_full);
}

static void take_node(struct reader *in, struct replica_node_status *status)
{
    status->node.id = (uint32_t)take_varint(in);
    status->node.voter = take_varint(in);
    copy_text(status->node.address, sizeof status->node.address, take_blob(in));
    status->connected = take_varint(in);
    status->in_doubt = take_varint(in);
    status->eager = take_varint(in);
    status->stored = take_varint(in);
    if (in->rest.size == 0) /* Release 1 knows no versions. */
        return;
    status->version = (uint32_t)take_varint(in);
    status->digest_differs = take_varint(in);
    status->clock_skew = (int64_t)take_varint(in);
    status->clock_wrong = take_varint(in);
    status->disk_full = take_varint(in);
}

static void put_member(struct buffer *out, const struct member_status *status)
{
    put_varint(out, status->member);
    put_blob(out, bytes_of_text(status->label));
    put_varint(out, status->joined_wall);
    put_varint(out, status->sequence);
    put_varint(out, status->deliveries);
    put_varint(out, status->unacknowledged);
    put_varint(out, status->subscribed);
    put_varint(out, status->connected);
    put_varint(out, status->silence);
}

static void take_member(struct reader *in, struct member_status *status)
{
    status->member = take_varint(in);
    copy_text(status->label, sizeof status->label, take_blob(in));
    status->joined_wall = take_varint(in);
    status->sequence = take_varint(in);
    status->deliveries = take_varint(in);
    status->unacknowledged = take_varint(in);
    status->subscribed = take_varint(in);
    status->connected = take_varint(in);
    status->silence = take_varint(in);
}

static void put_departure(struct buffer *out, const struct departure_status *status)
{
    put_varint(out, status->member);
    put_u8(out, (uint8_t)status->why);
    put_varint(out, status->epoch);
    put_varint(out, status->detected_wall);
    put_varint(out, status->agreed_wall);
    put_varint(out, status->reconciled_wall);
}

static void take_departure(struct reader *in, struct departure_status *status)
{
    status->member = take_varint(in);
    status->why = (enum departure)take_u8(in);
    status->epoch = take_varint(in);
    status->detected_wall = take_varint(in);
    status->agreed_wall = take_varint(in);
    status->reconciled_wall = take_varint(in);
}

static void put_memory(struct buffer *out, const struct service_status *status)
{
    put_varint(out, status->memory.limit);
    put_varint(out, status->memory.used);
    put_varint(out, status->own_budget);
    put_varint(out, status->holder_count);
    for (size_t i = 0; i < status->holder_count; i++) {
        put_blob(out, bytes_of_text(status->holders[i].application));
        put_varint(out, status->holders[i].bytes);
    }
}

static void take_memory(struct reader *in, struct service_status *status)
{
    status->memory.limit = take_varint(in);
    status->memory.used = take_varint(in);
    status->own_budget = take_varint(in);
    status->holder_count = min_u64(take_varint(in), BUDGET_HOLDERS_LISTED);
    for (size_t i = 0; i < status->holder_count; i++) {
        struct budget_holder *holder = &status->holders[i];
        copy_text(holder->application, sizeof holder->application, take_blob(in));
        holder->bytes = take_varint(in);
    }
}

/* Moves the fields into an entry. */
static void put_entry(struct buffer *out, enum entry_tag tag, struct buffer *fields)
{
    put_u8(out, (uint8_t)tag);
    put_blob(out, buffer_bytes(fields));
    fields->size = 0;
}

void status_encode(struct buffer *out, const struct service_status *status)
{
    struct buffer fields = {0};
    put_summary(&fields, status);
    put_entry(out, ENTRY_SUMMARY, &fields);
    put_memory(&fields, status);
    put_entry(out, ENTRY_MEMORY, &fields);
    for (size_t i = 0; i < status->replica.node_count; i++) {
        put_node(&fields, &status->replica.nodes[i]);
        put_entry(out, ENTRY_NODE, &fields);
    }
    for (size_t i = 0; i < status->member_count; i++) {
        put_member(&fields, &status->members[i]);
        put_entry(out, ENTRY_MEMBER, &fields);
    }
    for (size_t i = 0; i < status->departure_count; i++) {
        put_departure(&fields, &status->departures[i]);
        put_entry(out, ENTRY_DEPARTURE, &fields);
    }
    buffer_free(&fields);
}

bool status_decode(struct bytes encoded, struct service_status *status)
{
    memset(status, 0, sizeof *status);
    struct replica_status *replica = &status->replica;
    struct reader reader = reader_of(encoded);
    size_t member_capacity = 0;

    while (reader.rest.size > 0) {
        const unsigned tag = take_u8(&reader);
        struct reader fields = reader_of(take_blob(&reader));
        if (tag == ENTRY_SUMMARY) {
            take_summary(&fields, status);
        } else if (tag == ENTRY_MEMORY) {
            take_memory(&fields, status);
        } else if (tag == ENTRY_NODE && replica->node_count < REPLICA_NODES_MAX) {
            struct replica_node_status *node = &replica->nodes[replica->node_count++];
            take_node(&fields, node);
            if (node->node.id == replica->id && node->version == 0)
                node->version = CLUSTER_VERSION_1;
        } else if (tag == ENTRY_DEPARTURE && status->departure_count < DEPARTURES_KEPT) {
            take_departure(&fields, &status->departures[status->departure_count++]);
        } else if (tag == ENTRY_MEMBER) {
            status->members = must_grow(status->members, &member_capacity, status->member_count + 1,
                                        sizeof *status->members);
            take_member(&fields, &status->members[status->member_count++]);
        }
        if (fields.failed)
            reader_fail(&reader);
    }
    if (reader.failed || !replica->role) {
        service_status_free(status);
        return false;
    }
    return true;
}
