/* The manifest says which files make up the store. Every change but an append takes effect by one
 * write of it, so each is atomic; a file that it does not list is obsolete, and a listed file that
 * is missing is damage.
 *
 *    0  8    "KEEL-DIR"            These 24 bytes are the same in every version, so that a later
 *    8  u64  XXH3 of the rest      one can be told from a damaged one.
 *   16  u32  size of the whole
 *   20  u32  version, as store_version() gives it
 *   24       varints: generation, node, durability + 1, boot, stopped,
 *                     cluster, term, vote, doubts, salvage (2: a drill), the note as a blob,
 *                     first, synced,
 *                     the checkpoint's file number, position, term and size,
 *                     a count of term runs, each: first, term,
 *                     a count of segments, each a blob:
 *                         number, nonce, capacity, closed, and if it is closed:
 *                         first, last, end, demand in bytes and in long ranges,
 *                         a count of index points, each: position - first, offset,
 *                         and unless it is 0, the saving by compression
 *            zeros, up to a multiple of 4096 */
#ifndef KEEL_LOG_STORAGE_FORMAT_MANIFEST_H
#define KEEL_LOG_STORAGE_FORMAT_MANIFEST_H

#include "engine/base/buffer.h"
#include "log/format/durability.h"
#include "log/format/terms.h"
#include "log/format/version.h"
#include "log/storage/format/meta.h"
#include "log/storage/format/segment.h"

enum { MANIFEST_BYTES_MAX = 256 << 20 }; /* Room for 50 TiB of segments. */

struct manifest {
    uint32_t version;
    uint64_t generation; /* Counts the writes. */
    uint64_t node;
    enum durability durability;
    uint64_t boot; /* file_boot_id() of the run that wrote it, but see witness_cache(). */
    bool stopped;

    struct store_meta meta;
    struct buffer note; /* Holds meta.note. */

    uint64_t first;
    uint64_t synced; /* A mark, like that of a frame. */

    uint64_t checkpoint_number;
    struct store_checkpoint checkpoint;

    struct terms terms; /* From first - 1 on. */
    struct segments segments;

    /* Empty, and listed ahead of its use so that a roll waits for nothing. Decoding puts it at the
     * end of `segments`, since it may have been written to. */
    struct segment *standby;
};

/* Of an empty log. */
void manifest_init(struct manifest *manifest);
void manifest_free(struct manifest *manifest);

void manifest_set_meta(struct manifest *manifest, const struct store_meta *meta);

/* Replaces the contents of `out`. */
void manifest_encode(const struct manifest *manifest, struct buffer *out);

/* Fails with -EBADMSG, or with -EPROTONOSUPPORT and the `version` that was found. Only success
 * leaves something to free. */
int manifest_decode(struct bytes bytes, struct manifest *manifest, uint32_t *version);

#endif
