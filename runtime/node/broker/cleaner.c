#include "runtime/node/broker/cleaner.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/storage/store.h"
#include "runtime/machine/topics/packs.h"
#include "runtime/machine/topics/transactions.h"
#include "runtime/node/broker/cleaning.h"
#include "runtime/node/broker/key_map.h"

#define LOOK_INTERVAL (200 * MILLISECOND)
#define FAILURE_REST (10 * SECOND)

/* Like Kafka's active segment, the newest events are left alone, so that a consumer that keeps up
 * sees them all. A smaller segment.ms or segment.bytes takes the place of these. */
#define HEAD_TIME (5 * SECOND)
#define DIRTY_TIME_ENOUGH (3600 * SECOND)
enum { DIRTY_BYTES_ENOUGH = 1 << 20 };

enum { KEY_MAP_BYTES_MAX = 32 << 20, KEY_MAP_BUDGET_PART = 16 };

/* What one turn may look at, in spans. */
enum { LOOK_SPANS = 32 << 10, PARTITION_COST_SPANS = 32 };

/* ---- How far a pass may go ---- */

static uint64_t head_time(const struct partition *partition)
{
    const uint64_t sooner = min_u64(cleaning_time(partition, TOPIC_SEGMENT_MS),
                                    cleaning_time(partition, TOPIC_MAX_COMPACTION_LAG_MS));
    return max_u64(min_u64(sooner, HEAD_TIME),
                   cleaning_time(partition, TOPIC_MIN_COMPACTION_LAG_MS));
}

/* The offset before which all events are old enough. A span tells the time of its last event only,
 * and the last span may go on growing for long, so the leader also notes where the end was when. */
static uint64_t ripe_end(struct partition *partition, uint64_t now)
{
    struct cleaning_marks *marks = &partition->marks;
    const uint64_t age = head_time(partition);
    if (marks->seen_at + age <= now) {
        marks->ripe_end = marks->seen_end;
        marks->ripe_at = marks->seen_at;
        marks->seen_end = partition->end;
        marks->seen_at = now;
    }
    const uint64_t end = marks->ripe_at + age <= now ? marks->ripe_end : 0;
    size_t count = partition->span_count;
    while (count && partition->spans[count - 1].appended + age > now)
        count--;
    return count ? max_u64(end, partition_span_end(partition, &partition->spans[count - 1])) : end;
}

static bool disks_are_full(const struct broker *broker)
{
    return replica_view(service_replica(broker->service))->disk_full;
}

static bool is_short_of_disk(const struct broker *broker, const struct partition *partition)
{
    struct replica *replica = service_replica(broker->service);
    return disks_are_full(broker) || partition->bytes > replica_store_stats(replica)->free_bytes;
}

/* Like retention, compaction waits for subscriptions as long as the disk can bear that. */
static uint64_t cleanable_end(const struct broker *broker, struct partition *partition,
                              uint64_t now)
{
    uint64_t end = min_u64(ripe_end(partition, now), partition_stable(partition));
    const struct object_array *subscribed = &partition->topic->subscribed;
    const size_t count = is_short_of_disk(broker, partition) ? 0 : subscribed->count;
    for (size_t i = 0; i < count; i++)
        end = min_u64(
            end, cursor_next(CONTAINER_OF(subscribed->at[i], struct cursor, object), partition));
    return end;
}

/* ---- Whether one is due ---- */

/* Takes the events of a span to be of one size. */
static double bytes_between(const struct partition *partition, uint64_t from, uint64_t to)
{
    double bytes = 0;
    for (size_t i = 0; i < partition->span_count; i++) {
        const struct span *span = &partition->spans[i];
        const uint64_t end = partition_span_end(partition, span);
        const uint64_t low = max_u64(from, span->offset), high = min_u64(to, end);
        if (low < high)
            bytes += (double)span->bytes * (double)(high - low) / (double)(end - span->offset);
    }
    return bytes;
}

/* A pass reads all that is clean, so it waits until the dirty part is a fair share. On full
 * disks that part cannot grow. */
static bool is_dirty_enough(const struct broker *broker, struct partition *partition, uint64_t end,
                            uint64_t now)
{
    const struct topic_settings *settings = &partition->topic->settings;
    const uint64_t cleaned = partition_skip_gap(partition, partition_cleaned(partition));
    if (cleaned >= partition->end)
        return false;
    if (!partition->marks.dirty_since)
        partition->marks.dirty_since =
            min_u64(partition_span_at(partition, cleaned)->appended, now);
    if (cleaned >= end)
        return false;
    const uint64_t age = now - min_u64(partition->marks.dirty_since, now);
    if (age >= cleaning_time(partition, TOPIC_MAX_COMPACTION_LAG_MS))
        return true;
    const double dirty = bytes_between(partition, cleaned, end);
    const double ratio = setting_ratio(topic_setting(settings, TOPIC_MIN_CLEANABLE_DIRTY_RATIO));
    const uint64_t enough =
        min_u64((uint64_t)topic_setting(settings, TOPIC_SEGMENT_BYTES), DIRTY_BYTES_ENOUGH);
    return (disks_are_full(broker) || dirty >= ratio * bytes_between(partition, 0, end)) &&
           (dirty >= (double)enough ||
            age >= min_u64(cleaning_time(partition, TOPIC_SEGMENT_MS), DIRTY_TIME_ENOUGH));
}

static size_t keys_max(const struct broker *broker, const struct partition *partition, uint64_t end)
{
    const uint64_t budget = broker->topics->machine->memory.limit;
    const uint64_t bytes =
        min_u64(KEY_MAP_BYTES_MAX, budget ? budget / KEY_MAP_BUDGET_PART : UINT64_MAX);
    const uint64_t most = broker->keys_max ? broker->keys_max : bytes / KEY_MAP_BYTES_PER_KEY;
    return min_u64(partition_count_events(partition, partition_cleaned(partition), end) + 1, most);
}

/* A tombstone just before the stable offset stays, so one try is enough until more come. */
static bool awaits_expiry(const struct partition *partition, const struct span *pack)
{
    const uint64_t end = partition_span_end(partition, pack);
    return pack->tombstones_since &&
           (end != partition_stable(partition) || end != partition->marks.swept_end ||
            pack->tombstones_since != partition->marks.swept_since);
}

/* Finds the first run of packs with expired tombstones. Returns whether any pack has tombstones. */
static bool find_tombstones(const struct partition *partition, uint64_t end, uint64_t now,
                            struct cleaning_plan *plan)
{
    const uint64_t retention = cleaning_time(partition, TOPIC_DELETE_RETENTION_MS);
    bool any = false;
    for (size_t i = 0; i < partition->pack_count; i++) {
        const struct span *pack = &partition->spans[i];
        const bool awaits = awaits_expiry(partition, pack);
        any |= awaits;
        if (awaits && pack->tombstones_since + retention <= now &&
            partition_span_end(partition, pack) <= end) {
            plan->from = plan->to ? plan->from : pack->offset;
            plan->to = partition_span_end(partition, pack);
        } else if (plan->to) {
            break;
        }
    }
    return any;
}

/* ---- Passes ---- */

static void on_cleaned(struct broker *broker, struct partition *partition, int status)
{
    const uint64_t now = loop_now(broker->loop);
    broker->cleaning = NULL;
    timer_start(broker->loop, &broker->cleaner_timer, status < 0 ? now + LOOK_INTERVAL : now);
    if (!partition)
        return;
    if (status < 0)
        partition->marks.swept_end = 0;
    if (status == 0 || status == -EAGAIN || status == -ENOLINK || status == -EREMOTE)
        return;
    partition->marks.rests_until = now + FAILURE_REST;
    if (status != -ENOSPC)
        report(REPORT_WARNING, "cannot compact partition %" PRIu32 " of topic %.*s: %s",
               partition->index, BYTES_ARGS(partition->topic->name),
               status == -EMSGSIZE ? "an event is over the payload limit; raise the limit"
                                   : "it cannot be read; see `keel status`");
}

static void on_mapped_and_cleaned(struct broker *broker, struct partition *partition, int status)
{
    if (partition && status == 0)
        partition->marks.dirty_since = 0;
    on_cleaned(broker, partition, status);
}

/* Starts a pass if one is due. Returns false if none ever will be, unless events are added. */
static bool consider(struct broker *broker, struct partition *partition)
{
    if (!partition->span_count || !topic_compacts(&partition->topic->settings))
        return false;
    if (loop_now(broker->loop) < partition->marks.rests_until)
        return true;
    const uint64_t now = cleaning_clock(broker), end = cleanable_end(broker, partition, now);
    struct cleaning_plan plan = {.done = on_cleaned};
    const bool has_tombstones = find_tombstones(partition, end, now, &plan);
    if (is_dirty_enough(broker, partition, end, now)) {
        plan =
            (struct cleaning_plan){0, end, keys_max(broker, partition, end), on_mapped_and_cleaned};
    } else if (plan.to && plan.to == partition_stable(partition)) {
        partition->marks.swept_since = partition_span_at(partition, plan.to - 1)->tombstones_since;
        partition->marks.swept_end = plan.to;
    }
    if (plan.to)
        broker->cleaning = cleaning_start(broker, partition, plan);
    return has_tombstones || partition_cleaned(partition) < partition->end;
}

static void look(struct timer *timer)
{
    struct broker *broker = CONTAINER_OF(timer, struct broker, cleaner_timer);
    struct list *queue = &broker->topics->cleaning_queue;
    struct list seen;
    list_init(&seen);
    for (size_t spent = 0; !broker->cleaning && spent < LOOK_SPANS && !list_empty(queue);) {
        struct partition *partition =
            CONTAINER_OF(list_pop(queue), struct partition, cleaning_link);
        spent += PARTITION_COST_SPANS + partition->span_count + partition->topic->subscribed.count;
        if (consider(broker, partition))
            list_append(&seen, &partition->cleaning_link);
    }
    list_splice(queue, &seen);
    cleaner_watch(broker);
}

void cleaner_watch(struct broker *broker)
{
    if (broker->full_log_bytes && !disks_are_full(broker))
        broker->full_log_bytes = 0;
    if (!broker->leading || broker->cleaning || list_empty(&broker->topics->cleaning_queue) ||
        timer_running(&broker->cleaner_timer))
        return;
    broker->cleaner_timer.fire = look;
    timer_start(broker->loop, &broker->cleaner_timer, loop_now(broker->loop) + LOOK_INTERVAL);
}

void cleaner_stop(struct broker *broker)
{
    if (broker->cleaning)
        cleaning_free(broker->cleaning);
    broker->cleaning = NULL;
    timer_stop(broker->loop, &broker->cleaner_timer);
}
