/* One node's data directory: its log, its latest checkpoint and the few facts that Raft must never
 * forget. docs/file-format.md describes the files.
 *
 *       kept records only      |        every batch
 *   ...........................|...........|..............|.........|.........|
 *                            first     checkpoint      synced     stored     last
 *
 * Calls marked "blocks" are for start-up, tools and rare events. No other waits for the disk, and
 * no callback runs inside a call. Close the store only outside its own callbacks. */
#ifndef KEEL_LOG_STORAGE_STORE_H
#define KEEL_LOG_STORAGE_STORE_H

#include "engine/base/histogram.h"
#include "engine/io/loop.h"
#include "log/format/batch.h"
#include "log/format/durability.h"
#include "log/format/snapshot.h"
#include "log/format/tags.h"
#include "log/format/version.h"
#include "log/storage/format/meta.h"

struct store;

struct store_handler {
    /* store_stored() or store_synced() rose, or store_meta_saved() or store_full() changed, or
     * anything that log/storage/repair/repair.h shows. */
    void (*changed)(void *context);

    /* The last callback of any kind, for an I/O error; nothing more is stored. */
    void (*failed)(void *context, const struct error *error);
};

/* What an opening does about damage that keeps the state from being rebuilt: in the checkpoint, in
 * the log after it, or in the manifest. Any other damage is only a hole (repair/repair.h). */
enum store_on_damage {
    STORE_REFUSE,
    STORE_AWAIT_REPAIR, /* Opens with the damage, unless that is the manifest's. */

    /* The same, but the log ends at the first hole after the checkpoint that reaches `drop_from`.
     * Unless that one is torn, the meta gains DOUBT_DAMAGE, and the bytes beyond are copied to a
     * subdirectory `damaged-N`. */
    STORE_DROP_TAIL,
    STORE_SALVAGE, /* The same with `salvaged-N`, and it needs the checkpoint. */

    /* Moves the log and checkpoint, damaged or not, into `damaged-N`, and starts with none. The
     * meta is kept if it can be read, and gains DOUBT_DAMAGE. */
    STORE_SET_ASIDE,
    STORE_DISCARD, /* The same, but the files are removed. */
};

/* Zero chooses the default. */
struct store_options {
    const char *directory;      /* Made if it is missing, with its parents. */
    uint64_t node;              /* Must match the directory's. 0: that one, or else 1. */
    enum durability durability; /* Must match the directory's, unless `read_only`. */

    enum store_on_damage on_damage;
    uint64_t drop_from;

    /* Sound batches that follow a torn one stay in the log, since they may be the last copies. The
     * torn one is then a hole, and damage like any other. */
    bool keeps_torn;

    /* Changes nothing and takes no lock; the handler may be null. Damage to the log does not fail
     * the opening: it is in `store_recovery.damage`. */
    bool read_only;

    uint32_t version_max;    /* Of the directory: CLUSTER_VERSION_HIGHEST. */
    uint64_t lock_timeout;   /* How long to wait for another process to let go: 2 s. */
    size_t segment_bytes;    /* Segments start small and grow to this: 32 MiB. At least 16 KiB. */
    size_t cache_bytes;      /* Of recent batches: 8 MiB. */
    size_t checkpoint_bytes; /* The usual amount of log between checkpoints: two segments. */
    size_t backlog_bytes;    /* What the owner may still append once the disk is full: none. */

    const struct tagger *tagger; /* Borrowed. Without one, the log is not indexed. */
};

/* What store_open() found. */
struct store_recovery {
    bool fresh;             /* There was no store. */
    bool in_use;            /* `read_only`, and a process is changing the files. */
    bool stopped;           /* The previous run ended with store_stop(). */
    unsigned doubts;        /* Those that this opening added. */
    struct store_meta meta; /* Without its note. Set after -EBADMSG too, if it could be read. */
    struct error damage;    /* Code 0 if none. */
    struct error notice;    /* Code 0, or what an operator should hear: a tail dropped, say. */
};

/* Blocks. Checks everything from the checkpoint on, drops a torn tail, and syncs what it keeps.
 * `recovery` may be null. Fails with
 *
 *   -EWOULDBLOCK      another process has the directory
 *   -EINVAL           it belongs to another node or durability mode
 *   -EPROTONOSUPPORT  a later version of Keel wrote it
 *   -EBADMSG          damage; the message names the file and offset, and nothing was changed
 * or an I/O error. */
int store_open(struct loop *loop, const struct store_options *options,
               const struct store_handler *handler, void *context, struct store **opened,
               struct store_recovery *recovery, struct error *error);

/* Blocks. Syncs what is stored and records a clean stop. Only store_close() may follow. */
int store_stop(struct store *store, struct error *error);

/* Writes nothing, so without store_stop() it is a crash. Ends any read, checkpoint, export and
 * import without a callback; their handles are then void. */
void store_close(struct store *store);

uint64_t store_node(const struct store *store);
enum durability store_durability(const struct store *store);

/* The cluster version that a build must have to read the directory, or an export of it. It never
 * falls. An import brings its own. */
uint32_t store_version(const struct store *store);

/* Blocks. Call it before appending what an older build would misread. An error goes to `failed`. */
void store_raise_version(struct store *store, uint32_t version);

/* The metadata. store_meta() returns what was last set, which is durable once store_meta_saved() is
 * true. */

const struct store_meta *store_meta(const struct store *store);
void store_set_meta(struct store *store, const struct store_meta *meta);
bool store_meta_saved(const struct store *store);

/* The log. An empty one has first == last + 1. */

uint64_t store_first(const struct store *store);
uint64_t store_last(const struct store *store);
uint64_t store_stored(const struct store *store); /* May be acknowledged, in this mode. */
uint64_t store_synced(const struct store *store); /* Survives a power cut. */

/* The term of a position from first - 1 to last, or else 0. If `since` is not null it gets the
 * lowest of those positions with that term. */
uint64_t store_term(const struct store *store, uint64_t position, uint64_t *since);

/* Copies a sound batch that starts at last + 1. All that a turn appends is written together at its
 * end, or when the write before it completes. The owner bounds store_backlog(). */
void store_append(struct store *store, const struct batch *batch);

/* Starts that write at once. With DURABILITY_REPLICATED it is normally stored on return, so that a
 * leader can write and then send; `changed` follows all the same. */
void store_flush(struct store *store);

/* With DURABILITY_REPLICATED, has all that is appended so far synced without the usual delay. */
void store_sync(struct store *store);

/* With DURABILITY_REPLICATED, has a segment leave the page cache once it is full and synced, unless
 * the one before is still leaving. The next then reuses those pages, which is several times quicker
 * than finding others. */
void store_spare_cache(struct store *store, bool spare);

/* Bytes appended and not yet stored. */
size_t store_backlog(const struct store *store);

/* Discards all after `last`, which ends a batch and is not below the checkpoint. It takes effect
 * at once, and is durable before anything appended later is stored. */
void store_truncate(struct store *store, uint64_t last);

/* The disk is full and the store is living on its reserve: refuse new work. Appends are still
 * taken; once the reserve is gone too they wait in the backlog until there is space. */
bool store_full(const struct store *store);

/* Reading. All batches from first to last can be read, stored or not. Below first there are only
 * the records that a checkpoint kept, perhaps in smaller batches than they came in. */

/* Finds the batch that holds `position`, if it is recent. Its bytes stay where they are until
 * store_first_cached() passes it, which takes a return to the loop, or until it is truncated or
 * replaced by store_import_install(). */
bool store_cached(struct store *store, uint64_t position, struct batch *batch);
uint64_t store_first_cached(const struct store *store); /* NEVER if there is none. */

struct batches {
    const struct batch *at;
    size_t count;
    const uint64_t *offsets; /* Of their frames, in their segments. 0 for one that has none yet. */
};

/* Zero it, then set the fields down to `done`. */
struct store_read {
    uint64_t position;
    size_t bytes_max;  /* More batches follow the first as long as they fit in this. */
    bool skip_trimmed; /* Pass over trimmed positions, at the start and between batches. */
    bool streaming;    /* Part of a pass through the log, which may be the only one. */
    bool waits;        /* At a hole, until it is mended. */

    /* Optional, borrowed and sorted, with `skip_trimmed`. Records that have none of them may be
     * passed over, and `position` then moves. Batches may overlap, and may be excerpts, which are
     * good only for batch_open(). */
    const struct tags *tags;

    /* `batches` are verified, and valid during the call. The first one holds `position`. There may
     * be fewer than would fit. The status is 0, -ENODATA if the position was trimmed, -ERANGE if it
     * is beyond the last, or -EBADMSG if a hole is in the way. I/O errors go to `failed`. */
    void (*done)(struct store_read *read, int status, struct batches batches);

    uint64_t damaged; /* After -EBADMSG: the position that could not be read. */

    /* The store's. */
    struct list link;
    struct fetch *fetch;
    uint64_t distrusted; /* The number of a segment whose index has failed it. */
};

/* Call it for each batch that has been applied, with all its records. Only those are indexed. */
void store_applied(struct store *store, const struct batch *batch, const struct record *records);

/* A few reads run at a time, and the others wait their turn. */
void store_read(struct store *store, struct store_read *read);

/* No callback follows, and `read` is the caller's again. Does nothing if it is not under way. */
void store_read_cancel(struct store_read *read);

/* Blocks. Visits every batch, kept ones too, that reaches `position` or beyond, until `visit`
 * returns other than 0, which is then the result. */
struct store_place {
    const char *file; /* Its name within the directory. Null if it is not written yet. */
    uint64_t offset;
};
typedef int store_visit(void *context, const struct batch *batch, struct store_place place);
int store_scan(struct store *store, uint64_t position, store_visit *visit, void *context,
               struct error *error);

/* Checkpoints. */

struct store_checkpoint store_checkpoint(const struct store *store);

/* Whether the log has grown enough to justify another checkpoint, and store_checkpoint_busy() is
 * false. */
bool store_checkpoint_due(const struct store *store);

/* A checkpoint, the trimming that follows it, or an import is under way. */
bool store_checkpoint_busy(const struct store *store);

struct checkpoint_handler {
    /* Puts about `budget_bytes` into the snapshot; true once it is whole. Called from turn to turn
     * as the disk keeps up, and to the end even if the checkpoint has been abandoned. */
    bool (*step)(void *context, size_t budget_bytes);

    /* For a record in a kept range of more than one. Asked after the snapshot is whole, so a
     * replica that replays from this checkpoint may find a record gone that later ones make
     * needless. */
    bool (*keeps)(void *context, const struct record *record);

    /* Optional. 0 once it is durable and the log is trimmed, or -ENOSPC if it was abandoned. */
    void (*done)(void *context, int status);
};

/* Starts a checkpoint of the state at `position`, which is committed, ends a batch and is not below
 * the previous one. Trimming then spares every batch from `retain_from` on, for slow followers
 * (NEVER: none). The snapshot can be used at once, and until `step` returns true. */
struct snapshot *store_checkpoint_begin(struct store *store, uint64_t position,
                                        uint64_t retain_from,
                                        const struct checkpoint_handler *handler, void *context);

/* Blocks. Hands over the checkpoint's items, if there is one, in the order that they were put,
 * until `load` fails. Damage is -EBADMSG. */
typedef int store_load(void *context, uint32_t section, struct bytes item, struct error *error);
int store_checkpoint_load(struct store *store, store_load *load, void *context,
                          struct error *error);

/* Export and import: the checkpoint and the records at or below it, as a series of checksummed
 * pieces, for catch-up, repair and backup. A piece is about 1 MiB, or one larger batch or item. */

struct store_export;

/* Of the present checkpoint, which must exist. Nothing is trimmed while an export is open, so that
 * the log after it is still there at the end: close one that stalls. */
struct store_export *store_export_open(struct store *store,
                                       void (*ready)(void *context, struct bytes piece, bool last),
                                       void *context);

/* Asks for one more piece, from anywhere. It is valid during `ready`. */
void store_export_next(struct store_export *export);

/* About how many bytes all the pieces hold. */
uint64_t store_export_bytes(const struct store_export *export);

/* From anywhere. No callback follows. */
void store_export_close(struct store_export *export);

/* Copies the next piece of an export; a first piece starts afresh. Give one at a time: `taken`
 * follows with 0 (send more), 1 (whole and durable, so install or cancel it), -EBADMSG (damaged or
 * out of order), -EPROTONOSUPPORT, -ENOSPC, or -EXFULL if there is no space for it beside the
 * present files but would be without them. An error cancels the import. */
void store_import(struct store *store, struct bytes encoded,
                  void (*taken)(void *context, int status), void *context);

/* Blocks. Atomically replaces the checkpoint and the WHOLE log with the import, so that last is
 * its position. Abandons a checkpoint under way with no further callback: reset the state, then
 * use store_checkpoint_load(). Close exports first. An error also goes to `failed`. */
int store_import_install(struct store *store, struct error *error);

/* Does nothing if there is no import. No callback follows. */
void store_import_cancel(struct store *store);

struct store_stats {
    uint64_t batches, batch_bytes; /* Appended. */
    uint64_t writes, write_bytes, zeroed_bytes, syncs;
    uint64_t reads, read_bytes, direct_read_bytes;
    uint64_t index_bytes, indexes_distrusted; /* The first were written. */
    uint64_t truncations, checkpoints;
    uint64_t segments_made, segments_recycled, segments_rewritten, segments_mended;
    struct histogram sync_time;
    /* At present: */
    uint64_t segments, log_bytes, cache_bytes;
    uint64_t unused_bytes; /* Of `log_bytes`: the rest of the open segment. */
    uint64_t free_bytes;   /* When the latest segment was made, counting what a checkpoint frees of
                              the reserve. */
    uint64_t log_share;    /* What the reserve gives the log when the disk fills. */
};

const struct store_stats *store_stats(struct store *store);

#endif
