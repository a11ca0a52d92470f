/* Replicas in a simulated world, under a small state machine: a hash of every record so far. Each
 * record and snapshot is checked against one history, so two replicas can never quietly differ. */
#ifndef KEEL_TESTS_LOG_REPLICA_CLUSTER_H
#define KEEL_TESTS_LOG_REPLICA_CLUSTER_H

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include "log/replica/replica.h"
#include "tests/sim/world.h"

#include <cmocka.h> /* Last, since it defines fail(). */

enum { CLUSTER_NODES = 6, KEPT_EVERY = 100 }; /* Checkpoints keep each hundredth position. */

#define TIMEOUT (900 * MILLISECOND) /* The default election timeout. */
#define PATIENCE (30 * SECOND)
#define AWAIT(cluster, condition) assert_true(WORLD_UNTIL((cluster)->world, condition, PATIENCE))
#define MODES_EACH(mode)                                                                           \
    for (int(mode) = DURABILITY_SYNC; (mode) <= DURABILITY_REPLICATED; (mode)++)

struct node {
    struct cluster *cluster;
    uint32_t id;
    char address[16];
    struct computer *computer;
    struct replica_options options; /* For its next start. */

    struct replica *replica; /* Null while it is down. */
    struct listener *listener;
    struct list callers;
    bool stopped;
    struct error outcome; /* Of opening or stopping. */
    unsigned writable_calls;

    uint64_t applied, hash;
    size_t run_bytes, longest_run_bytes; /* Applied without a turn of the loop. */
    struct snapshot *snapshot;
    size_t ballast_left;
};

struct cluster {
    struct world *world;
    struct node nodes[CLUSTER_NODES + 1]; /* By id. */
    struct replica_peer founders[CLUSTER_NODES];
    size_t ballast_bytes; /* Added to each snapshot. */

    uint64_t *hashes; /* By position, of all that any replica has applied. */
    uint64_t known;
    bool forked; /* There are several clusters now, so the history is no longer checked. */
    size_t capacity;
    uint64_t recoveries; /* RECORD_RECOVERY among those. */
    uint64_t proposals;
};

/* The first `founders` nodes list each other, and the others wait to be added. None runs yet. */
struct cluster *cluster_open(size_t founders, enum durability durability, uint64_t seed);
void cluster_close(struct cluster *cluster);

/* Starts the founders, and waits until they agree. */
struct cluster *cluster_found(size_t founders, enum durability durability);

/* The node that is `leading` in the highest term, or null. */
struct node *cluster_leading(struct cluster *cluster);
struct node *cluster_await_leader(struct cluster *cluster);

/* A running member that does not lead: the leader's quickest, or one that is not. */
struct node *cluster_follower(struct cluster *cluster, bool quickest);

/* Commits records, a few at a time, through any change of leader. Returns the last position. */
uint64_t cluster_write(struct cluster *cluster, size_t count, size_t bytes_each);

/* Waits until every running member is sound and has applied all of the leader's log. */
void cluster_await_agreement(struct cluster *cluster);

/* Asks the leader, and waits. Returns the outcome's code. */
int cluster_change(struct cluster *cluster, enum replica_change_kind kind, uint32_t id);

/* Returns what replica_open() did. */
int node_start(struct node *node);
void node_kill(struct node *node);
void node_cut_power(struct node *node, enum loss loss);
void node_stop(struct node *node);

/* Returns the position, or 0. The body does not compress. */
uint64_t node_propose(struct node *node, size_t bytes);

struct replica_status node_status(const struct node *node);

/* The first of its files, in sorted order, whose path holds this text. */
const char *node_file(const struct node *node, const char *text);

#endif
