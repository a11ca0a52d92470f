/* Leader epochs, with which clients tell old metadata from new and check their positions. */
#include "runtime/node/kafka/internal.h"

enum kafka_error kafka_check_epoch(const struct call *call, int32_t believed)
{
    const int32_t epoch = broker_leader_epoch(call->server->broker);
    if (believed < 0 || epoch < 0 || believed == epoch)
        return KAFKA_OK;
    return believed < epoch ? KAFKA_FENCED_LEADER_EPOCH : KAFKA_UNKNOWN_LEADER_EPOCH;
}

/* Consumers ask so as to find out whether what they have read was truncated. Nothing that they can
 * read ever is, and the offsets that a restore loses lie in a gap. So the end of the partition will
 * do as the end of any epoch. */
static struct kafka_epoch_end find_end(const struct call *call, struct bytes topic,
                                       const struct kafka_epoch_partition *asked)
{
    struct kafka_epoch_end end = {.index = asked->index, .epoch = -1, .offset = -1};
    const struct partition *partition;
    end.error = call_find_partition(call, topic, asked->index, &partition);
    if (end.error == KAFKA_OK)
        end.error = kafka_check_epoch(call, asked->current_epoch);
    if (end.error == KAFKA_OK && asked->epoch >= 0) {
        const int32_t current = broker_leader_epoch(call->server->broker);
        end.epoch = current >= 0 && current < asked->epoch ? current : asked->epoch;
        end.offset = (int64_t)partition_next_offset(call->server->topics, partition);
    }
    return end;
}

void kafka_serve_offset_for_leader_epoch(struct call *call,
                                         struct kafka_offset_for_leader_epoch_request *request,
                                         struct kafka_offset_for_leader_epoch_response *response)
{
    if (!call_confirm(call))
        return;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_epoch_topic *topic = &request->topics.at[t];
        struct kafka_epoch_ends *ends = &response->topics.at[t];
        ends->name = topic->name;
        CALL_ARRAY(call, ends->partitions, topic->partitions.count);
        for (size_t p = 0; p < topic->partitions.count; p++)
            ends->partitions.at[p] = find_end(call, topic->name, &topic->partitions.at[p]);
    }
}
