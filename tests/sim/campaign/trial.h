/* One trial: a cluster and its members, all product code, run random actor programs in a simulated
 * world while faults strike. Then the faults stop, and all work has to finish. The checkers of
 * tests/sim/checker/ watch throughout. A seed decides everything, from the size of the cluster on.
 */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_TRIAL_H
#define KEEL_TESTS_SIM_CAMPAIGN_TRIAL_H

#include "tests/sim/world.h"

/* What trials went through, besides the world's faults: group, name, words. */
#define TALLIES(X)                                                                                 \
    X(trials, one_node, "1 node")                                                                  \
    X(trials, three_nodes, "3 nodes")                                                              \
    X(trials, five_nodes, "5 nodes")                                                               \
    X(trials, sync, "sync")                                                                        \
    X(trials, replicated, "replicated")                                                            \
    X(trials, awaiting, "orphans awaited")                                                         \
    X(trials, cancelling, "orphans cancelled")                                                     \
    X(trials, preempting, "orphans preempted")                                                     \
    X(work, records, "record committed")                                                           \
    X(work, starts, "method started")                                                              \
    X(work, nested_calls, "nested call")                                                           \
    X(work, reentries, "reentrant call")                                                           \
    X(work, outliving_calls, "call not waited for")                                                \
    X(work, tail_calls, "tail call")                                                               \
    X(work, tells, "tell")                                                                         \
    X(work, reminders, "reminder")                                                                 \
    X(work, repeats, "repeat of an idempotency key")                                               \
    X(work, reads, "state read")                                                                   \
    X(work, writes, "state write")                                                                 \
    X(work, values_read, "value read from a node's own disk")                                      \
    X(work, values_moved, "value moved")                                                           \
    X(work, deactivations, "deactivation")                                                         \
    X(work, balance_moves, "busy actor moved for balance")                                         \
    X(work, drain_moves, "busy actor moved by a drain")                                            \
    X(work, records_while_saving, "record applied during a checkpoint")                            \
    X(work, comparisons, "snapshot compared with the whole log's")                                 \
    X(work, backups, "backup taken")                                                               \
    X(work, deletions, "actor deleted")                                                            \
    X(work, firings, "periodic firing")                                                            \
    X(work, admin_queries, "administrator's query")                                                \
    X(work, publications, "event published")                                                       \
    X(work, batches, "producer's batch")                                                           \
    X(work, commits, "offset committed")                                                           \
    X(work, commit_markers, "commit marker")                                                       \
    X(work, abort_markers, "abort marker")                                                         \
    X(work, staged_offsets, "offset in a transaction")                                             \
    X(work, topic_deletions, "topic deleted")                                                      \
    X(work, events_handled, "event handled by a subscriber")                                       \
    X(work, feeds, "subscription fed from the log")                                                \
    X(work, packs, "pack of a compacted topic")                                                    \
    X(work, events_read, "event read")                                                             \
    X(work, transactions, "atomic method committed")                                               \
    X(work, cached_reads, "state read without a round trip")                                       \
    X(work, equal_calls, "remembered call made again")                                             \
    X(work, atomic_reentries, "call re-enters an atomic method")                                   \
    X(work, ahead_starts, "method started ahead of its turn")                                      \
    X(faults, blackouts, "power loss on every node")                                               \
    X(faults, storms, "storm of deposed leaders")                                                  \
    X(faults, stops, "clean stop of a node")                                                       \
    X(faults, additions, "node added")                                                             \
    X(faults, removals, "node removed")                                                            \
    X(faults, transfers, "leadership transferred")                                                 \
    X(faults, upgrades, "node upgraded")                                                           \
    X(faults, downgrades, "node taken back to version 1")                                          \
    X(faults, drains, "host drained")                                                              \
    X(faults, declines, "invocation declined")                                                     \
    X(faults, interruptions, "method interrupted")                                                 \
    X(recovery, leaders, "leader elected")                                                         \
    X(recovery, truncations, "conflicting tail overwritten")                                       \
    X(recovery, follower_commits, "commit by a follower")                                          \
    X(recovery, checkpoints, "checkpoint written")                                                 \
    X(recovery, recyclings, "segment recycled")                                                    \
    X(recovery, rewrites, "segment rewritten to its kept records")                                 \
    X(recovery, checkpoint_starts, "start from a checkpoint")                                      \
    X(recovery, snapshots, "catch-up from a peer's checkpoint")                                    \
    X(recovery, doubts, "start in doubt")                                                          \
    X(recovery, scatterings, "damage that leaves a good copy")                                     \
    X(recovery, mends, "segment mended")                                                           \
    X(recovery, repairs, "damage repaired")                                                        \
    X(recovery, disk_stops, "node stopped by its disk")                                            \
    X(recovery, recoveries, "lossy recovery")                                                      \
    X(recovery, lost_tails, "lossy recovery that lost records")                                    \
    X(recovery, restores, "backup restored")                                                       \
    X(recovery, salvages, "node salvaged")                                                         \
    X(recovery, evictions, "member evicted")                                                       \
    X(recovery, skipped, "resend, gap or fenced record skipped")                                   \
    X(recovery, fenced, "member learns that it is fenced")                                         \
    X(recovery, fenced_producers, "transactional producer fenced")                                 \
    X(recovery, payload_reads, "delivery read back from a segment")                                \
    X(recovery, retries, "method retried")                                                         \
    X(recovery, recalled_effects, "outside effect recalled")                                       \
    X(recovery, conflicts, "commit refused for a conflict")                                        \
    X(recovery, revoked_commits, "commit of a revoked method")                                     \
    X(recovery, refused_commits, "commit refused as a failure")                                    \
    X(recovery, failures_retried, "failed request retried")                                        \
    X(recovery, failures_dropped, "failed request dropped")                                        \
    X(recovery, parkings, "request waits for a host")                                              \
    X(recovery, timeouts, "call timed out")                                                        \
    X(recovery, cancellations, "call cancelled")                                                   \
    X(recovery, preemptions, "method preempted")                                                   \
    X(recovery, late_refusals, "record refused by a leader with full disks")                       \
    X(recovery, memory_refusals, "record refused for memory")                                      \
    X(recovery, refusals, "request refused for a full disk")

struct tally {
    uint64_t faults[FAULT_KINDS];
#define TALLY_FIELD(group, name, words) uint64_t name;
    TALLIES(TALLY_FIELD)
#undef TALLY_FIELD
    uint64_t ended_early; /* Too rare for the quick seeds to reach. */
};

/* Adds to `tally`, and sets `digest` as world_digest() does. Fails with the first rule broken. */
int trial_run(uint64_t seed, struct tally *tally, uint64_t *digest, struct error *verdict);

#endif
