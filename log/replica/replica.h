/* One replica of a log: Raft joined to storage, peer links and timers. Its owner proposes records
 * on the leader, and is handed the committed ones, in order, on every replica.
 *
 * No callback runs inside a call made here, except the loading hooks during replica_open(). A
 * callback may call anything here but replica_close(). */
#ifndef KEEL_LOG_REPLICA_REPLICA_H
#define KEEL_LOG_REPLICA_REPLICA_H

#include "engine/base/histogram.h"
#include "log/format/record.h"
#include "log/format/snapshot.h"
#include "log/format/version.h"
#include "log/format/wire.h"
#include "log/protocol/replica.h"
#include "net/link.h"

struct replica;
struct store_stats;

struct replica_peer {
    uint32_t id; /* Not 0. */
    const char *address;
};

/* Every size and time may be 0, for its default. */
struct replica_options {
    const char *directory;
    uint32_t id;

    /* The founders, this node included. Once there is a cluster, its log says who belongs, and an
     * entry here only overrides the address of that id. */
    const struct replica_peer *peers;
    size_t peer_count;
    bool join; /* With an empty directory, never found a cluster: wait to be added to one. */

    /* The way back from a lost majority: founds another cluster on this directory's log, with this
     * node as its only member, and writes a RECORD_RECOVERY. For one start only. The same
     * happens if the store's meta asks for it. */
    bool salvage;

    enum durability durability;

    uint64_t election_timeout; /* Silence that deposes a leader; up to half as much is added. */
    uint64_t stall_timeout;    /* A leader whose write takes this long gives way. */
    uint64_t lazy_interval;    /* How long records wait for the followers outside the quorum. */
    size_t segment_bytes;      /* Of each segment file. */
    size_t checkpoint_bytes; /* Uncompressed log between checkpoints; more for a large snapshot. */
    size_t cache_bytes;      /* Applied batches kept in memory. */
    size_t window_bytes;     /* Proposed and not yet applied, before replica_congested(). */

    /* What this node can spare for the state machine, or 0 for no limit. The leader records the
     * least of the voters'. A small one also lowers the defaults of the two sizes above. */
    uint64_t memory_budget;

    const struct tagger *tagger; /* Optional and borrowed: see log/format/tags.h. */

    /* Only tests set this, to stand in for an older build: CLUSTER_VERSION_HIGHEST. */
    uint32_t version_max;

    /* Optional, in place of stream_connect(). `node` is who should be there. Null: dial as usual.
     */
    struct stream *(*dial)(void *dial_context, uint32_t node, const char *address);
    void *dial_context;
};

struct replica_handler {
    /* Applies records[0], the next committed record of any kind. The others are the rest of its
     * batch, and all are valid during the call. After a restart the records behind the checkpoint
     * come again, once they are known to be committed. */
    void (*apply)(void *context, const struct record *records, size_t count);

    /* Optional. A digest of all that applying has produced (log/format/digest.h). It is asked for
     * between batches, from version 2 on, and compared with those of the other replicas. */
    uint64_t (*digest)(void *context);

    /* Optional. Appends the rest of the RECORD_VERSION that this replica is about to propose. */
    void (*put_limits)(void *context, struct buffer *body);

    /* Optional. The memory budget that the applied records have set. */
    uint64_t (*memory_budget)(void *context);

    /* A run of apply() calls is over: the time to send what they produced. */
    void (*applied)(void *context);

    /* Something in replica_view() changed. */
    void (*changed)(void *context);

    /* replica_congested() has become false. */
    void (*writable)(void *context);

    /* The last callback: the disk failed, or this node can have no part in the cluster. The code is
     * 0 after replica_stop(), -EIDRM once the node was removed, -ESTALE once another cluster
     * has replaced its own, and -ENOTRECOVERABLE if its state differs from the majority's. The
     * owner still calls replica_close(), from outside the callback. */
    void (*stopped)(void *context, const struct error *error);

    /* A save begins between runs of apply(), at replica_applied(). Loading happens during
     * replica_open(), when this replica catches up from a peer's checkpoint, and when damage takes
     * it back to its own or to position 0. Items of SNAPSHOT_REPLICA are not passed to load(). */
    struct snapshot_ops snapshot;
};

/* Recovers the directory, blocking, and starts to look for peers. Copies the options. */
int replica_open(struct loop *loop, const struct replica_options *options,
                 const struct replica_handler *handler, void *context, struct replica **replica,
                 struct error *error);

/* Hands leadership over if it can be done soon, then syncs. `stopped` follows. */
void replica_stop(struct replica *replica);

/* From apply(), for a record that the owner cannot apply: no other follows, and `stopped` does. */
void replica_fail(struct replica *replica, const struct error *error);

/* Releases the replica at once. Pending reads and changes get no callback. */
void replica_close(struct replica *replica);

/* Takes over a link whose hello has WIRE_ROLE_PEER, once the owner accepts its credentials.
 * Call it from the link's `frame` callback. A wrong peer is refused, and the link closed. */
void replica_accept(struct replica *replica, struct link *link, const struct wire_hello *hello);

/* Hangs up on each peer whose stream the owner no longer trusts. */
void replica_review_peers(struct replica *replica,
                          bool (*distrusts)(void *context, const struct stream *stream),
                          void *context);

/* The node that a peer's hello claims to be from, or 0: for checking against a certificate. */
uint32_t replica_hello_node(const struct wire_hello *hello);

/* ---- Who leads ---- */

struct replica_view {
    uint64_t term;
    uint32_t leader; /* 0 if none is known. */

    /* This replica leads and has applied its own RECORD_TERM, and with it everything that earlier
     * leaders committed. When this becomes false, or the term changes, proposals that have not been
     * applied may or may not commit. */
    bool leading;

    /* The node that learns of commits first, and so is the best one to deliver from. That is the
     * leader's eager follower if it can commit by itself, and otherwise the leader. It is 0 if none
     * is known. */
    uint32_t quickest;

    /* A replica that has lost touch or is far behind is a bad place to read or subscribe. */
    bool current;

    /* Too many disks are nearly full: admit only records that end work. */
    bool disk_full;

    uint32_t version;        /* The cluster's, as far as this replica has applied. */
    uint64_t nodes_position; /* Changes when replica_nodes() does. */
};

/* What the latest `changed` announced. Valid until the replica closes. */
const struct replica_view *replica_view(const struct replica *replica);

/* The cluster's nodes by this replica's log, or the founders before there is one. */
size_t replica_nodes(const struct replica *replica, struct replica_node nodes[REPLICA_NODES_MAX]);

/* ---- Proposing ---- */

/* Adds a record to the open batch, which is stored and sent at the end of the turn. Returns its
 * position, or 0 if this replica is not `leading` any more, which `changed` will soon announce.
 * Never refuses for lack of room: the owner stops reading its clients while congested. */
uint64_t replica_propose(struct replica *replica, enum record_kind kind, uint64_t member,
                         uint64_t sequence, struct bytes body);

/* The same for a body in two parts, which spares its owner a copy. */
uint64_t replica_propose_parts(struct replica *replica, enum record_kind kind, uint64_t member,
                               uint64_t sequence, struct bytes head, struct bytes rest);

/* Among three voters the quickest follower commits by itself, and the leader may then apply a
 * member's records up to `lazy_interval` late. Call this first if somebody waits for them here. */
void replica_await(struct replica *replica);

bool replica_congested(const struct replica *replica);

/* The stamp that a batch made now would get, were this node the leader. */
struct log_time replica_time(struct replica *replica);

/* ---- Reading applied records ---- */

/* The position of the last record given to apply(), or of the snapshot that was loaded. */
uint64_t replica_applied(const struct replica *replica);

/* From here on, no record has been trimmed. Below, only the kept ones can be read. */
uint64_t replica_first(const struct replica *replica);

/* Finds a record in the recent tail, which includes the batch being applied. Its body is valid
 * until the next peek, or the caller's return to the replica or the loop. Ascending positions cost
 * O(1) each. */
bool replica_peek(struct replica *replica, uint64_t position, struct record *record);

/* The shared memory of the recent batch that has `position`, or null. */
struct shared *replica_peek_memory(struct replica *replica, uint64_t position);

/* A read from storage. Zero it, then set the fields above `memory`. */
struct replica_read {
    uint64_t first, last; /* 1 <= first <= last <= replica_applied(). */
    bool skip_trimmed; /* Pass over trimmed positions: -ENOENT then means that all of them are. */
    bool streaming;    /* As in struct store_read. */
    bool waits;        /* For damaged records, however long they have no good copy. */
    const struct tags *tags; /* As in struct store_read. */

    /* Consecutive records from `first`, each valid during the call. There may be fewer than were
     * asked for, since one read fetches about 256 KiB. */
    void (*record)(struct replica_read *read, const struct record *record);

    /* 0 after at least one record; -ENOENT if `first` was trimmed; -EIO if this replica's log was
     * replaced meanwhile, after reset(), or if `first` is damaged and no peer has given a copy. The
     * read may be started again from here. */
    void (*done)(struct replica_read *read, int status);

    struct shared *memory; /* During `record`: as its batch's. */

    struct read_job *job; /* The replica's. Null unless the read is pending. */
};

void replica_read(struct replica *replica, struct replica_read *read);

/* No callback follows. Safe anywhere, and does nothing unless the read is pending. */
void replica_read_cancel(struct replica_read *read);

/* Starts a checkpoint soon, whatever the amount of log: for when keeps() has released many records.
 */
void replica_checkpoint(struct replica *replica);
uint64_t replica_checkpoint_bytes(const struct replica *replica); /* Of the latest. */

/* A copy of the state and of the records that it names, in pieces for store_import(). Zero it, then
 * set the callbacks. The log is not trimmed while pieces are being read. */
struct replica_backup {
    /* The first comes unasked. `piece` is valid during the call. The last one ends the backup. */
    void (*piece)(struct replica_backup *backup, struct bytes piece, bool last);
    void (*failed)(struct replica_backup *backup, const struct error *error); /* So does this. */

    /* From the first piece on: what it is a copy of, and about how large. */
    uint64_t position, bytes;

    /* The replica's. */
    struct list link;
    struct store_export *export;
    bool lost;
};

/* It will hold at least all that is applied here. */
void replica_backup_start(struct replica *replica, struct replica_backup *backup);

/* Asks for one more piece, or ends it with no callback. Neither does anything unless it is under
 * way. Cancel it before closing the replica. */
void replica_backup_next(struct replica_backup *backup);
void replica_backup_cancel(struct replica_backup *backup);

/* ---- Administration, on the leader ---- */

enum replica_change_kind {
    REPLICA_ADD,      /* As a learner, which becomes a voter once it has caught up. */
    REPLICA_REMOVE,   /* A leader that removes itself hands over afterwards. */
    REPLICA_TRANSFER, /* Leadership, to `node`, or with 0 to the best follower. */
};

struct replica_change {
    enum replica_change_kind kind;
    uint32_t node;
    const char *address; /* For REPLICA_ADD. Copied. */

    /* Runs once. The code is 0, or -EREMOTE if leadership was lost and the outcome is unknown, or
     * -ETIMEDOUT, or -EHOSTUNREACH if a node that it needs is away. Repeating a change is harmless,
     * and one that has already been made succeeds. */
    void (*done)(void *context, const struct error *outcome);
    void *context;
};

/* Fails at once with -EREMOTE (not leading), -EBUSY (one change at a time) or -EINVAL. */
int replica_change(struct replica *replica, const struct replica_change *change,
                   struct error *error);

/* ---- Status ---- */

struct replica_stats {
    uint64_t records_proposed, batches_proposed;
    uint64_t elections, leader_changes, follower_commits, eager_switches;
    uint64_t snapshots_sent, snapshots_installed;
    uint64_t repairs;    /* Segments mended, states taken from a peer, and logs set aside. */
    uint64_t recoveries; /* Elections won without a sound majority. */
    struct histogram commit_time; /* On the leader, from sealing a batch; sampled. */
};

void replica_status(const struct replica *replica, struct replica_status *status);
const struct replica_stats *replica_stats(const struct replica *replica);

/* Writes, syncs and checkpoints, as log/storage/store.h counts them. */
const struct store_stats *replica_store_stats(const struct replica *replica);

#endif
