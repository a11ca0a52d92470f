/* ListGroups, DescribeGroups and DeleteGroups. A group shows if it has members or offsets, or
 * had members a short while ago. */
#include <strings.h>

#include "runtime/node/kafka/coordinator.h"

static struct bytes state_of(const struct consumer_group *group)
{
    static const char *const names[] = {
        [GROUP_JOINING] = "PreparingRebalance",
        [GROUP_SYNCING] = "CompletingRebalance",
        [GROUP_STABLE] = "Stable",
        [GROUP_EMPTY] = "Empty",
    };
    return bytes_of_text(names[group ? group->state : GROUP_EMPTY]);
}

/* ---- ListGroups ---- */

static bool passes(KAFKA_ARRAY(name) filter, struct bytes word)
{
    for (size_t i = 0; i < filter.count; i++) {
        const struct bytes wanted = filter.at[i].value;
        if (wanted.size == word.size &&
            strncasecmp((const char *)wanted.data, (const char *)word.data, word.size) == 0)
            return true;
    }
    return filter.count == 0;
}

static void list_group(struct call *call, struct bytes name, const struct consumer_group *group)
{
    const struct kafka_list_groups_request *request = call->request;
    struct kafka_list_groups_response *response = call->response;
    const struct kafka_listed_group listed = {
        .name = name,
        .protocol_type = group ? group->protocol_type : BYTES(CONSUMER_PROTOCOL_TYPE),
        .state = state_of(group),
        .type = BYTES("classic"),
    };
    if (passes(request->states, listed.state) && passes(request->types, listed.type) &&
        coordinator_allows(call, name))
        response->groups.at[response->groups.count++] = listed;
}

/* Clients ask every node, and each lists those that it coordinates. */
void kafka_serve_list_groups(struct call *call, struct kafka_list_groups_request *request,
                             struct kafka_list_groups_response *response)
{
    enum { FILTER_WORDS_MAX = 32 };
    const struct coordinator *coordinator = call->server->coordinator;
    const struct table *stored = &call->server->topics->groups;
    if (request->states.count + request->types.count > FILTER_WORDS_MAX)
        response->error = KAFKA_INVALID_REQUEST;
    if (response->error != KAFKA_OK || !call_leads(call))
        return;
    CALL_ARRAY(call, response->groups, coordinator->group_table.count + stored->count);
    response->groups.count = 0;
    LIST_EACH(link, &coordinator->groups) {
        const struct consumer_group *group = CONTAINER_OF(link, struct consumer_group, link);
        list_group(call, group->name, group);
    }
    for (struct table_entry *entry = NULL; (entry = table_next(stored, entry));) {
        const struct bytes name = CONTAINER_OF(entry, struct group, by_name)->name;
        if (!coordinator_recall(coordinator, name))
            list_group(call, name, NULL);
    }
}

/* ---- DescribeGroups ---- */

static void describe_members(struct call *call, const struct consumer_group *group,
                             struct kafka_described_group *described)
{
    const bool stable = group->state == GROUP_STABLE;
    described->protocol_type = group->protocol_type;
    if (stable)
        described->protocol = buffer_bytes(&group->protocol);
    CALL_ARRAY(call, described->members, group->consumer_count);
    struct kafka_described_member *member = described->members.at;
    LIST_EACH(link, &group->consumers) {
        const struct consumer *consumer = consumer_of(link);
        *member = (struct kafka_described_member){consumer->id, consumer->instance,
                                                  consumer->client, .host = consumer->host};
        if (stable) {
            member->metadata = consumer_metadata(consumer);
            member->assignment = buffer_bytes(&consumer->assignment);
        }
        member++;
    }
}

static void describe(struct call *call, struct kafka_described_group *described)
{
    const struct kafka_describe_groups_request *request = call->request;
    described->operations = KAFKA_OPERATIONS_NOT_ASKED;
    described->error = coordinator_admit(call, described->name);
    if (described->error != KAFKA_OK)
        return;
    const struct consumer_group *group =
        coordinator_recall(call->server->coordinator, described->name);
    if (request->with_operations)
        described->operations = KAFKA_GROUP_OPERATIONS;
    described->state = state_of(group);
    if (group)
        describe_members(call, group, described);
    else if (topics_find_group(call->server->topics, described->name))
        described->protocol_type = BYTES(CONSUMER_PROTOCOL_TYPE);
    else
        described->state = BYTES("Dead");
}

void kafka_serve_describe_groups(struct call *call, struct kafka_describe_groups_request *request,
                                 struct kafka_describe_groups_response *response)
{
    CALL_ARRAY(call, response->groups, request->groups.count);
    for (size_t i = 0; i < request->groups.count && !call_refuse_oversized(call); i++) {
        response->groups.at[i].name = request->groups.at[i].value;
        describe(call, &response->groups.at[i]);
    }
}

/* ---- DeleteGroups ---- */

static void on_deleted(struct call *call, void *result, enum kafka_error error,
                       const struct topics_result *applied)
{
    ((struct kafka_deleted_group *)result)->error = applied ? error : KAFKA_NOT_COORDINATOR;
}

static enum kafka_error check_deletion(const struct call *call, struct bytes name)
{
    const enum kafka_error error = coordinator_admit(call, name);
    if (error != KAFKA_OK)
        return error;
    if (coordinator_find(call->server->coordinator, name))
        return KAFKA_NON_EMPTY_GROUP;
    const struct group *group = topics_find_group(call->server->topics, name);
    if (!group)
        return coordinator_recall(call->server->coordinator, name) ? KAFKA_OK
                                                                   : KAFKA_GROUP_ID_NOT_FOUND;
    LIST_EACH(link, &group->cursors) {
        if (!call_may(call, RIGHT_TOPIC, CONTAINER_OF(link, struct cursor, in_group)->topic->name))
            return KAFKA_GROUP_AUTHORIZATION_FAILED;
    }
    return KAFKA_OK;
}

void kafka_serve_delete_groups(struct call *call, struct kafka_delete_groups_request *request,
                               struct kafka_delete_groups_response *response)
{
    enum { DELETIONS_MAX = 16384 }; /* Each walks its group's topics. */
    CALL_ARRAY(call, response->groups, request->groups.count);
    for (size_t i = 0; i < request->groups.count; i++) {
        struct kafka_deleted_group *deleted = &response->groups.at[i];
        deleted->name = request->groups.at[i].value;
        deleted->error =
            i < DELETIONS_MAX ? check_deletion(call, deleted->name) : KAFKA_INVALID_REQUEST;
        if (deleted->error != KAFKA_OK)
            continue;
        struct consumer_group *emptied =
            coordinator_recall(call->server->coordinator, deleted->name);
        if (emptied)
            group_free(emptied);
        if (topics_find_group(call->server->topics, deleted->name))
            call_propose(call, &(struct topics_record){.type = TOPICS_FORGET, .key = deleted->name},
                         on_deleted, deleted);
    }
}
