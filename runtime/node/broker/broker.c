#include "runtime/node/broker/broker.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/node/broker/cleaner.h"
#include "runtime/node/broker/disk_pressure.h"
#include "runtime/node/broker/feeder.h"
#include "runtime/node/broker/markers.h"
#include "runtime/node/broker/read.h"

#define TRIM_DELAY (2 * SECOND)

static void trim(struct timer *timer)
{
    struct broker *broker = CONTAINER_OF(timer, struct broker, trim_timer);
    struct replica *replica = service_replica(broker->service);
    /* A large state is not written out again to free a few events. A full disk takes checkpoints
     * by itself. */
    if (broker->topics->released_bytes >=
        max_u64(BROKER_TRIM_BYTES_LEAST, replica_checkpoint_bytes(replica)))
        replica_checkpoint(replica);
}

struct broker *broker_open(struct loop *loop, struct runtime_machine *runtime)
{
    struct broker *broker = NEW(struct broker);
    broker->loop = loop;
    broker->flow = runtime->flow;
    broker->topics = runtime->topics;
    broker->trim_timer.fire = trim;
    list_init(&broker->feeds);
    return broker;
}

void broker_stop(struct broker *broker)
{
    broker->leading = false;
    feeder_stop(broker);
    cleaner_stop(broker);
    timer_stop(broker->loop, &broker->trim_timer);
    timer_stop(broker->loop, &broker->disk_pressure_timer);
}

void broker_close(struct broker *broker)
{
    expander_free(&broker->expander);
    free(broker);
}

void broker_leading(struct broker *broker, bool leading)
{
    broker->leading = leading;
    if (leading) {
        feeder_run(broker);
        cleaner_watch(broker);
    } else {
        feeder_stop(broker);
        cleaner_stop(broker);
    }
    markers_run(broker);
    disk_pressure_watch(broker);
    if (broker->watcher)
        broker->watcher->leading(broker->watcher, leading);
}

static void report_missed(struct broker *broker)
{
    const struct topics *topics = broker->topics;
    const uint64_t count = topics->stats.events_missed - broker->missed_reported;
    broker->missed_reported += count;
    if (count)
        report(REPORT_WARNING,
               "subscriptions have missed %" PRIu64 " events that expired or were deleted, the "
               "latest in topic %s; `keel topics groups` says whose",
               count, topics->missed_topic);
}

void broker_applied(struct broker *broker)
{
    feeder_run(broker);
    markers_run(broker);
    cleaner_watch(broker);
    disk_pressure_watch(broker);
    report_missed(broker);
    if (broker->topics->released_bytes >= BROKER_TRIM_BYTES_LEAST &&
        !timer_running(&broker->trim_timer))
        timer_start(broker->loop, &broker->trim_timer, loop_now(broker->loop) + TRIM_DELAY);
    if (broker->watcher)
        broker->watcher->applied(broker->watcher);
}

void broker_writable(struct broker *broker)
{
    if (broker->watcher)
        broker->watcher->writable(broker->watcher);
}

int broker_outcome(struct broker *broker, struct buffer *answer)
{
    const struct topics_result *result = &broker->topics->result;
    if (result->outcome == TOPICS_OK) {
        const struct topics_counts fields = topics_answer_fields(result);
        put_varint(answer, fields.added);
        put_varint(answer, fields.removed);
        return 0;
    }
    if (result->outcome == TOPICS_NO_GROUP) {
        put_text(answer, "there is no such group; see `keel topics groups`");
        return -ESRCH;
    }
    if (result->outcome == TOPICS_SUBSCRIBED) {
        put_text(answer, "actors subscribe in that group; cancel their subscriptions first");
        return -EBUSY;
    }
    put_text(answer, flow_outcome_text(topics_flow_outcome(result->outcome)));
    if (result->outcome == TOPICS_NO_TOPIC)
        return -ENOENT;
    return result->outcome == TOPICS_FULL || result->outcome == TOPICS_NO_MEMORY ? -ENOBUFS
                                                                                 : -EINVAL;
}

/* Clients ignore metadata whose epoch is below one that they have seen. The term alone could fall
 * in a restore, so this adds the seconds that the floor of offsets counts in its upper part. */
int32_t broker_leader_epoch(const struct broker *broker)
{
    enum { FLOOR_SECONDS_SHIFT = 22 };
    const struct replica_view *view = replica_view(service_replica(broker->service));
    if (migration_v1(view->version))
        return -1;
    return (int32_t)min_u64(view->term + (broker->topics->offset_floor >> FLOOR_SECONDS_SHIFT),
                            INT32_MAX);
}

int broker_propose(struct broker *broker, const struct topics_record *record,
                   struct service_proposal *proposal)
{
    struct buffer head = {0};
    topics_put_head(&head, record);
    struct bytes rest = record->body;
    if (record->type == TOPICS_APPEND && rest.size >= KAFKA_BATCH_HEADER_BYTES)
        rest = kafka_put_leader_epoch(&head, rest, broker_leader_epoch(broker));
    const int status = service_propose(broker->service, buffer_bytes(&head), rest, proposal);
    buffer_free(&head);
    return status;
}
