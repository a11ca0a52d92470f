#include "runtime/node/broker/disk_pressure.h"

#include "log/storage/store.h"

/* Long enough for dropped events to leave the disk, so that one shortage drops events only once. */
#define CHECK_INTERVAL (5 * SECOND)

enum { FULL_DISK_SHARE = 8 };

static uint64_t held_bytes(const struct topics *topics)
{
    uint64_t bytes = 0;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        for (uint32_t i = 0; i < topic->partition_count; i++)
            bytes += partition_held_bytes(topics, topic->partitions[i]);
    }
    return bytes;
}

/* What is held may take as much as it leaves free. Less than brings about a trim would be lost for
 * nothing. */
static uint64_t excess_bytes(struct broker *broker)
{
    struct replica *replica = service_replica(broker->service);
    const struct store_stats *disk = replica_store_stats(replica);
    const uint64_t held =
        min_u64(held_bytes(broker->topics), disk->log_bytes); /* It is compressed. */
    const uint64_t left = disk->free_bytes;
    const bool full = replica_view(replica)->disk_full;
    if (held < BROKER_TRIM_BYTES_LEAST || (held <= left && !full))
        return 0;
    return max_u64(held > left ? (held - left) / 2 : held / FULL_DISK_SHARE,
                   BROKER_TRIM_BYTES_LEAST);
}

static void check(struct timer *timer)
{
    struct broker *broker = CONTAINER_OF(timer, struct broker, disk_pressure_timer);
    const struct topics_record shed = {.type = TOPICS_SHED, .number = excess_bytes(broker)};
    if (shed.number && broker->leading)
        broker_propose(broker, &shed, NULL); /* If it is lost, the next check sees to that. */
    disk_pressure_watch(broker);
}

void disk_pressure_watch(struct broker *broker)
{
    if (!broker->leading || !broker->topics->held.count ||
        timer_running(&broker->disk_pressure_timer))
        return;
    broker->disk_pressure_timer.fire = check;
    timer_start(broker->loop, &broker->disk_pressure_timer,
                loop_now(broker->loop) + CHECK_INTERVAL);
}
