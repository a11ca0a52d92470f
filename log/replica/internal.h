/* The replica's state, and what the files of this folder share. */
#ifndef KEEL_LOG_REPLICA_INTERNAL_H
#define KEEL_LOG_REPLICA_INTERNAL_H

#include "log/raft/raft.h"
#include "log/replica/clocks.h"
#include "log/replica/lineage.h"
#include "log/replica/repair.h"
#include "log/replica/replica.h"
#include "log/storage/store.h"

enum {
    BATCH_RECORDS_MAX = 4096,
    BATCH_BYTES_USUAL = 256 * KIB,  /* A batch is sealed once it is this large. */
    PEERS_MAX = 3 * RAFT_NODES_MAX, /* Members, and callers that the log does not list. */
    DECODED_BATCHES = 8,
    CHECKPOINTS_REMEMBERED = 4,
    DIGEST_MARKS = 32,
};

/* Frames between nodes. These numbers are sent. */
enum peer_frame {
    PEER_WELCOME = WIRE_PEER_FIRST, /* Answers the hello: varints highest version, memory budget. */
    PEER_PING,                      /* clocks.c */
    PEER_RAFT,                      /* log/raft/message.h, then an append's batches. */
    PEER_PIECE,                     /* catch_up.c */
    PEER_PIECE_REPLY,               /* catch_up.c */
    PEER_CLOCK,                     /* clocks.c */
    PEER_LINEAGE,                   /* lineage.c */
    PEER_DIGESTS,                   /* digests.c */
    PEER_REPAIR_REQUEST,            /* repair_message.h */
    PEER_REPAIR_ANSWER,             /* repair_message.h */
};

/* A replica's latest digests, oldest first. */
struct digest_marks {
    size_t count;
    struct digest_mark {
        uint64_t position, term, digest;
    } at[DIGEST_MARKS];
};

/* How a peer's digests compare with this replica's. Each position is 0 if there is none. */
struct comparison {
    uint64_t told; /* The latest mark that it was sent. */
    uint64_t agreed_at, differs_from;
};

struct peer {
    struct replica *replica;
    uint32_t id; /* 0: a free slot. */

    struct link *link; /* Null, being dialled, or `connected`. */
    bool connected;
    bool dialled;           /* By this node, at `linked_at`. */
    uint32_t version;       /* Its highest, as it last said. 0 if it has not. */
    uint64_t memory_budget; /* Said along with that. */
    uint64_t linked_at, frame_at;
    uint64_t dial_at, dial_delay;
    struct error dial_error; /* Why the last call failed, unless it is simply down. */
    struct peer_clock clock;

    struct digest_marks marks;
    struct comparison comparison;
    struct peer_repair repair;

    /* As it last answered a ballot, and when. */
    enum raft_doubt doubt;
    uint64_t doubt_told_at;

    /* Batches that have left the cache, read back for it. */
    struct store_read read;
    bool reading;
    struct buffer fetched;
    size_t fetched_taken;

    struct outgoing_snapshot {
        struct store_export *export;
        struct store_checkpoint of;
        uint64_t leader_term, id, pieces;
        bool awaiting_reply, ended;
        uint64_t moved_at, retry_at;
        /* After the snapshot is installed, the log is kept for this peer for as long as its lag
         * shrinks. `grace` is how many more checkpoints may pass without the lag falling below
         * `least_lag`. */
        unsigned grace;
        uint64_t least_lag;
    } snapshot;
};

/* A batch with each of its records at hand. */
struct decoded_batch {
    struct batch batch;
    bool cached; /* Its bytes are the store's, and last until the cache drops them. */
    struct buffer expanded;
    struct record *records;
    size_t capacity;
};

struct proposals {
    struct batch_builder builder;
    struct compressor compressor;
    uint64_t term;            /* The latest in which this node led. */
    uint64_t unapplied_bytes; /* Sealed in that term. */
    uint64_t ready_at;        /* `leading` waits for this position to apply, or NEVER. */
    uint32_t version;         /* Proposed in that term, or 0. */
    uint64_t memory_budget;   /* The latest proposed in that term, if `version` is not 0. */
    bool owner_waits;         /* For `writable`. */
    bool awaited;             /* Somebody waits here for the open batch. */
    uint64_t timed_position, timed_since;
};

struct digests {
    struct digest_marks marks;
    uint64_t round_at;       /* When they are next sent and compared. */
    uint64_t disputed_since; /* 0 unless a voter differs, and no majority has settled it. */
    uint32_t suspended_by;   /* That voter, once the dispute has lasted too long. */
    bool outvoted;           /* A majority agrees on another digest. */
};

struct applier {
    uint64_t position, term;
    uint64_t wall, steady;   /* A checkpoint of version 1 has no wall time, and gives 0. */
    struct raft_nodes nodes; /* As of `position`. */
    uint32_t version;        /* As of `position`. */
    struct decoded_batch decoded[DECODED_BATCHES];
    size_t next_slot;
    struct compressor compressor; /* One for them all, so that its tables stay in the cache. */
    struct decoded_batch *applying;
    struct store_read read;
    bool reading;
    uint64_t read_last;
    size_t expansion;    /* Bytes that each byte of the last read gained. It sizes the next. */
    uint64_t current_at; /* The view is not `current` before this position applies, or NEVER. */
};

struct incoming_snapshot {
    struct peer *from; /* Null if there is none. */
    uint64_t leader_term, id, pieces;
    struct store_checkpoint of;
    bool taking, whole;
};

struct pending_change {
    struct replica_change request; /* `done` is null if there is none. */
    char address[ADDRESS_TEXT_MAX];
    bool begun, refused;
    uint64_t term;
    uint64_t progress, deadline;
    uint64_t refusal_at; /* By then the node has been dialled anew, so a refusal is no old one. */
};

struct replica {
    struct loop *loop;
    struct replica_options options; /* With defaults, and without its pointers to memory. */
    char *directory;
    struct raft_nodes listed; /* `options.peers` */
    const struct replica_handler *handler;
    void *context;

    struct store *store;
    struct raft raft;
    uint64_t noted_position; /* Of the list of nodes in the store's meta. */

    /* A restart would salvage again, under another cluster id, and so strand whoever had joined. */
    bool salvage_unfinished;
    uint64_t sync_through; /* Up to here, only what is synced counts as stored. */
    uint64_t steady;       /* The latest stamp in the log. */
    struct clocks clocks;
    struct lineage lineage;
    struct repair repair;

    struct task turn;
    struct timer alarm;
    uint64_t alarm_at;
    struct replica_view view;

    struct peer peers[PEERS_MAX];
    struct timer peers_timer;
    uint64_t peers_due_at, ping_at;
    uint64_t peers_position; /* Of the list of nodes that `peers` was last matched to. */
    uint32_t peers_version;  /* The store's version, when the peers were last checked against it. */
    uint64_t reported[PEERS_MAX]; /* Hashes of the latest reports on failed calls. */
    size_t reported_count;

    struct proposals proposals;
    struct applier applier;
    struct digests digests;
    struct list reads, failed_reads;
    struct list damaged_reads; /* They have met a hole, and wait for its repair. */
    struct list backups;
    struct batch_cursor read_cursor, nodes_cursor;

    bool checkpoint_wanted;
    bool trimmed_when_full; /* A checkpoint has begun since the disk filled. */
    uint64_t checkpoint_tried_at;
    uint64_t checkpoints[CHECKPOINTS_REMEMBERED]; /* Positions, the latest first. */
    struct incoming_snapshot incoming;
    struct pending_change change;

    struct error failure; /* Acted on in the next turn. */
    uint64_t progress;    /* Changes with each step of a record. */
    uint64_t stop_by;     /* NEVER until replica_stop(). */
    bool halted;
    bool must_hand_over; /* Its log is damaged, so it hands over when it next leads. */

    uint64_t leaderless_since, reported_term;
    bool election_reported, trouble_reported;
    enum raft_doubt reported_doubt;
    struct replica_stats stats;
};

#define SLOTS_EACH(peer, replica)                                                                  \
    for (__typeof__ (&(replica)->peers[0])(peer) = (replica)->peers;                               \
         (peer) < (replica)->peers + PEERS_MAX; (peer)++)

static inline uint64_t replica_now(const struct replica *replica)
{
    return loop_now(replica->loop);
}

static inline bool replica_is_sound(const struct replica *replica)
{
    return !replica->halted && !replica->failure.code;
}

/* replica.c */
void replica_wake(struct replica *replica);

/* disk.c */
int disk_recover(struct replica *replica, struct error *error);
int disk_repair(struct replica *replica, const struct error *damage, struct error *error);
int disk_reopen(struct replica *replica, enum reopening reopening, struct error *error);
void disk_close(struct replica *replica);
void disk_append(struct replica *replica, const struct batch *batch);
bool disk_take_nodes(struct replica *replica, const struct batch *batch, struct raft_nodes *nodes);
void disk_flush(struct replica *replica);
bool disk_save_meta(struct replica *replica);
void disk_note_diverged(struct replica *replica);

/* peers.c */
void peers_open(struct replica *replica);
void peers_advance(struct replica *replica);
void peers_disconnect(struct replica *replica, bool gently);
struct peer *peers_find(const struct replica *replica, uint32_t id);
const char *peers_address(const struct replica *replica, const struct raft_node *node);
struct stream *peers_connect(struct replica *replica, uint32_t node, const char *address);
void peer_drop(struct peer *peer);

/* hello.c */
struct peer_hello {
    uint32_t from, to;
    uint64_t cluster;
    struct bytes founders;
    uint64_t served; /* Its lineage_served(). */
};
void hello_put_search(const struct replica *replica, struct bytes succession, struct buffer *body);
void hello_put(const struct replica *replica, uint32_t to, struct buffer *body);
int hello_check(struct replica *replica, const struct wire_hello *hello, uint32_t *version,
                uint64_t *memory_budget, struct error *error);

/* budgets.c */
uint64_t budgets_shared(const struct replica *replica, uint64_t recorded);

/* versions.c */
int versions_check_peer(const struct replica *replica, uint32_t id, uint32_t version,
                        struct error *error);
uint32_t versions_shared(const struct replica *replica, bool founding);
int versions_take(struct replica *replica, const struct batch *batch, uint32_t *version,
                  struct error *error);

/* digests.c */
void digests_note_batch(struct replica *replica, const struct batch *batch);
bool digests_receive(struct peer *peer, struct bytes body);
void digests_advance(struct replica *replica);
void digests_reset(struct replica *replica);
void digests_explain_suspension(const struct replica *replica, struct buffer *text);
int digests_fail_outvoted(const struct replica *replica, struct error *error);

/* transport.c */
bool transport_receive(struct peer *peer, struct bytes body);
void transport_send(struct replica *replica);
void transport_forget(struct peer *peer);

/* propose.c */
void proposals_seal(struct replica *replica);
void proposals_stamp_if_idle(struct replica *replica, uint64_t idle_most);
bool proposals_supply_raft(struct replica *replica);
void proposals_note_applied(struct replica *replica, const struct batch *batch);
bool proposals_ready(struct replica *replica);

/* apply.c */
bool apply_committed(struct replica *replica);
void apply_reset(struct replica *replica);
void apply_free(struct replica *replica);

/* read.c */
void reads_detach(struct replica *replica);
void reads_advance(struct replica *replica);
void reads_free(struct replica *replica);

/* checkpoint.c */
void checkpoint_advance(struct replica *replica);
int checkpoint_load(struct replica *replica, struct error *error);

/* catch_up.c */
bool catch_up_receive_piece(struct peer *peer, struct bytes body);
bool catch_up_receive_reply(struct peer *peer, struct bytes body);
void catch_up_advance(struct replica *replica);
void catch_up_forget(struct peer *peer);

/* backup.c */
void backups_advance(struct replica *replica);
void backups_detach(struct replica *replica);

/* change.c */
void change_begin(struct replica *replica);
void change_conclude(struct replica *replica);

/* status.c */
void status_report(struct replica *replica, const struct replica_view *view);

#endif
