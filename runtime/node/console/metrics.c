#include "runtime/node/console/metrics.h"

#include <inttypes.h>

#include "log/security/guard.h"
#include "log/storage/store.h"
#include "runtime/node/broker/broker.h"

void metrics_put_heading(struct buffer *out, const char *name, const char *type, const char *help)
{
    buffer_printf(out, "# HELP keel_%s %s\n# TYPE keel_%s %s\n", name, help, name, type);
}

struct metric {
    const char *name; /* A counter if it ends in "_total", else a gauge. */
    uint64_t value;
    const char *help;
};

static void put_metrics(struct buffer *out, const struct metric *metrics, size_t count)
{
    for (const struct metric *metric = metrics; metric < metrics + count; metric++) {
        metrics_put_heading(out, metric->name, strstr(metric->name, "_total") ? "counter" : "gauge",
                            metric->help);
        buffer_printf(out, "keel_%s %" PRIu64 "\n", metric->name, metric->value);
    }
}

static void put_histogram(struct buffer *out, const char *name, const char *help,
                          const struct histogram *histogram)
{
    metrics_put_heading(out, name, "histogram", help);
    /* Powers of two, since those are edges of the histogram's own buckets: 16 us to 17 s. */
    for (uint64_t bound = 1 << 14; bound <= UINT64_C(1) << 34; bound *= 2)
        buffer_printf(out, "keel_%s_bucket{le=\"%.9f\"} %" PRIu64 "\n", name,
                      (double)bound / SECOND, histogram_count_up_to(histogram, bound));
    buffer_printf(out, "keel_%s_bucket{le=\"+Inf\"} %" PRIu64 "\n", name, histogram->count);
    buffer_printf(out, "keel_%s_sum %.9f\n", name, (double)histogram->sum / SECOND);
    buffer_printf(out, "keel_%s_count %" PRIu64 "\n", name, histogram->count);
}

static void put_replica(struct buffer *out, const struct service_status *status,
                        const struct replica_stats *stats, const struct store_stats *disk)
{
    const struct replica_status *replica = &status->replica;
    const struct metric metrics[] = {
        {"leading", status->leading, "1 if this node leads."},
        {"leader", status->leader, "The leader's id, or 0 if none is known."},
        {"cluster_version", replica->version,
         "The cluster's version, as far as it is applied here."},
        {"term", status->term, "The Raft term."},
        {"epoch", status->epoch, "Rises with each join, leave and eviction."},
        {"in_doubt", replica->in_doubt, "1 while this node may have lost acknowledged writes."},
        {"disk_bytes", replica->disk_bytes, "The size of the data directory."},
        {"disk_full", status->disk_full || status_own_disk_full(replica),
         "1 while this node's disk is full, or new work is refused for lack of space."},
        {"memory_budget_bytes", status->memory.limit,
         "The cluster's memory budget, or 0 if it has none."},
        {"memory_used_bytes", status->memory.used, "What state and unfinished work take of it."},
        {"memory_own_budget_bytes", status->own_budget, "This node's --memory."},
        {"first_position", replica->first, "No record has been trimmed from here on."},
        {"checkpoint_position", replica->checkpoint, "Where a restart begins to replay."},
        {"applied_position", replica->applied, "The last record applied here."},
        {"committed_position", replica->committed, "The last record known to be committed."},
        {"unapplied_records", replica->last - min_u64(replica->applied, replica->last),
         "In this node's log and not yet applied."},
        {"proposed_records_total", stats->records_proposed, "Records written as leader."},
        {"proposed_batches_total", stats->batches_proposed, "Batches written as leader."},
        {"appended_bytes_total", disk->batch_bytes, "Bytes of batches stored here."},
        {"elections_total", stats->elections, "Elections that this node stood in."},
        {"leader_changes_total", stats->leader_changes, "New leaders that this node saw."},
        {"checkpoints_total", disk->checkpoints, "Checkpoints written here."},
        {"snapshots_installed_total", stats->snapshots_installed,
         "Catch-ups from a peer's checkpoint."},
        {"repairs_total", stats->repairs, "Times that damage was found here."},
    };
    put_metrics(out, metrics, COUNT_OF(metrics));
    put_histogram(out, "commit_seconds", "On the leader, from sealing a batch to its commit.",
                  &stats->commit_time);
    put_histogram(out, "sync_seconds", "Of each sync, or each write that includes one.",
                  &disk->sync_time);
}

static void put_clocks(struct buffer *out, const struct replica_status *replica)
{
    metrics_put_heading(out, "replica_clock_skew_seconds", "gauge",
                        "How far a node's clock is ahead of the cluster's time.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_clock_skew_seconds{node=\"%" PRIu32 "\"} %.3f\n",
                      replica->nodes[i].node.id, (double)replica->nodes[i].clock_skew / SECOND);
    metrics_put_heading(out, "replica_clock_wrong", "gauge",
                        "1 if a node's clock keeps it from leading.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_clock_wrong{node=\"%" PRIu32 "\"} %d\n",
                      replica->nodes[i].node.id, replica->nodes[i].clock_wrong);
}

static void put_peers(struct buffer *out, const struct service_status *status)
{
    const struct replica_status *replica = &status->replica;
    metrics_put_heading(out, "replica_connected", "gauge",
                        "1 if this node is in touch with that one.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_connected{node=\"%" PRIu32 "\"} %d\n",
                      replica->nodes[i].node.id, replica->nodes[i].connected);
    metrics_put_heading(out, "replica_version", "gauge",
                        "The highest version of a node, or 0 if it has not said.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_version{node=\"%" PRIu32 "\"} %" PRIu32 "\n",
                      replica->nodes[i].node.id, replica->nodes[i].version);
    metrics_put_heading(out, "replica_digest_differs", "gauge",
                        "1 if that node's state differs from this one's.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_digest_differs{node=\"%" PRIu32 "\"} %d\n",
                      replica->nodes[i].node.id, replica->nodes[i].digest_differs);
    metrics_put_heading(out, "replica_disk_full", "gauge",
                        "1 if that node's disk is full. Only the leader knows of others.");
    for (size_t i = 0; i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_disk_full{node=\"%" PRIu32 "\"} %d\n",
                      replica->nodes[i].node.id, replica->nodes[i].disk_full);
    metrics_put_heading(out, "replica_lag_records", "gauge",
                        "On the leader: what a node has yet to store.");
    for (size_t i = 0; status->leading && i < replica->node_count; i++)
        buffer_printf(out, "keel_replica_lag_records{node=\"%" PRIu32 "\"} %" PRIu64 "\n",
                      replica->nodes[i].node.id, status_lag(status, i));
    put_clocks(out, replica);
}

static void put_service(struct buffer *out, const struct service_stats *stats)
{
    const struct metric metrics[] = {
        {"members", stats->members, "Live members."},
        {"connections", stats->connections, "Open connections of clients."},
        {"unacknowledged_deliveries", stats->deliveries_unacknowledged, "In members' outboxes."},
        {"joins_total", stats->joins, "Members that joined."},
        {"fenced_records_total", stats->fenced_refused,
         "Records refused because their member was fenced."},
        {"refused_connections_total", stats->connections_refused, "Connections turned away."},
        {"protocol_errors_total", stats->protocol_errors, "Connections closed for bad input."},
        {"backpressure_pauses_total", stats->pauses, "Times that reading a member was paused."},
    };
    put_metrics(out, metrics, COUNT_OF(metrics));
    metrics_put_heading(out, "evictions_total", "counter", "Members that were fenced, by cause.");
    for (size_t why = DEPARTURE_DISCONNECTED; why < COUNT_OF(stats->departures); why++)
        buffer_printf(out, "keel_evictions_total{cause=\"%s\"} %" PRIu64 "\n",
                      departure_name((enum departure)why), stats->departures[why]);
}

static void put_flow(struct buffer *out, const struct flow_stats *stats)
{
    const struct metric metrics[] = {
        {"actors", stats->actors, "Actors that are placed, or have state, reminders or requests."},
        {"unfinished_requests", stats->requests, "Requests that are queued or running."},
        {"running_requests", stats->running, "Methods that are running."},
        {"ready_requests", stats->waiting_for_room, "Requests that wait for room on a host."},
        {"parked_requests", stats->parked, "Requests that wait for a host of their type."},
        {"declined_requests", stats->declined, "Those of them whose method no host has."},
        {"failed_requests", stats->failed, "Entries of the failed list."},
        {"reminders", stats->reminders, "Reminders that are set."},
        {"idempotency_keys", stats->idempotency_keys, "Keys whose results are remembered."},
        {"state_keys", stats->state_keys, "Entries of actor state in the log."},
        {"state_bytes", stats->state_bytes, "Their keys and values."},
        {"stored_value_bytes", stats->stored_bytes, "Of those, the values that stay on disk."},
        {"moved_values_total", stats->values_moved, "Values that were copied to a new record."},
        {"calls_total", stats->calls, "Calls accepted."},
        {"tells_total", stats->tells, "Tells accepted."},
        {"tail_calls_total", stats->tail_calls, "Tail calls made."},
        {"completions_total", stats->completions, "Requests that ended."},
        {"retries_total", stats->retries, "Attempts after the first."},
        {"actor_moves_total", stats->balanced, "Actors that moved to even out their hosts."},
        {"declines_total", stats->declines, "Invocations that a host gave back."},
        {"failures_total", stats->failures, "Requests that entered the failed list."},
        {"lost_failures_total", stats->failures_lost, "Those that left it by age or for room."},
        {"timeouts_total", stats->timeouts, "Calls withdrawn before they started."},
        {"refusals_total", stats->refusals, "Records that the flow refused."},
        {"state_updates_total", stats->updates, "Atomic updates of actor state."},
        {"atomic_commits_total", stats->commits, "Atomic methods that committed."},
        {"atomic_conflicts_total", stats->conflicts, "Those that ran again after another's write."},
        {"revocations_total", stats->revocations, "Pipelined invocations that did not count."},
        {"reminder_firings_total", stats->firings, "Tells made by reminders."},
        {"events_total", stats->events, "Tells made from topics' events."},
    };
    put_metrics(out, metrics, COUNT_OF(metrics));
}

static void put_topics(struct buffer *out, const struct topics *topics)
{
    const struct metric metrics[] = {
        {"topics", topics->incarnations.count, "Topics."},
        {"partitions", topics->partition_count, "Their partitions."},
        {"topics_appended_bytes_total", topics->appended_bytes, "Appended to them since founding."},
        {"groups", topics->groups.count, "Groups that have offsets or subscriptions."},
        {"held_partitions", topics->held.count,
         "Partitions that keep events past their retention, for subscriptions that are behind."},
        {"events_missed_total", topics->stats.events_missed,
         "Events that expired or were deleted before a subscription got them."},
    };
    put_metrics(out, metrics, COUNT_OF(metrics));
}

static void put_expiry(struct buffer *out, struct tls_expiry expiry)
{
#define EXPIRY "certificate_expiry_timestamp_seconds"
    if (!expiry.own)
        return;
    metrics_put_heading(out, EXPIRY, "gauge",
                        "When this node's certificate or its authority ends.");
    buffer_printf(out, "keel_" EXPIRY "{certificate=\"node\"} %" PRIu64 "\n", expiry.own);
    if (expiry.authority)
        buffer_printf(out, "keel_" EXPIRY "{certificate=\"authority\"} %" PRIu64 "\n",
                      expiry.authority);
}

void metrics_write(struct buffer *out, struct node *node)
{
    const struct service *service = node_service(node);
    struct service_status status;
    service_status(service, &status);
    put_replica(out, &status, replica_stats(service_replica(service)),
                replica_store_stats(service_replica(service)));
    put_peers(out, &status);
    service_status_free(&status);

    struct service_stats of_service;
    service_stats(service, &of_service);
    put_service(out, &of_service);
    put_expiry(out, guard_expiry(service_guard(service)));
    const struct flow_stats of_flow = flow_stats(node_flow(node));
    put_flow(out, &of_flow);
    put_histogram(out, "request_seconds", "From a request's first record to its last.",
                  flow_request_times(node_flow(node)));
    put_topics(out, node_broker(node)->topics);
}
