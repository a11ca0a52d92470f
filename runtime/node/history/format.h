/* The bytes of a history file, which belongs to one application. It is a series of chunks, and then
 * perhaps a summary.
 *
 *   Chunk                                        Summary
 *    0  u64  XXH3 of the rest of the chunk        0  u64  XXH3 of the rest
 *    8  u32  size of the whole chunk              8  u64  the lowest request that the file mentions
 *   12  u64  the last position that it covers    16  u64  the highest
 *   20  u64  the wall time at its start          24       a Bloom filter of its steps' actors
 *   28  blob the application, and then entries
 *
 * An entry is a u8 kind, and then the fields below. A request is given as a zigzag difference from
 * the one before it in the chunk. A callee is a u8 flow_kind and the blobs type, id and method. A
 * body is a varint size, then a blob with its start, and if none of it was at hand the varints
 * position and offset. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_FORMAT_H
#define KEEL_RUNTIME_NODE_HISTORY_FORMAT_H

#include "runtime/machine/flow/witness.h"

enum {
    HISTORY_BODY_BYTES = 1024, /* How much is kept of an argument, a result or an error. */
    HISTORY_CHUNK_HEADER_BYTES = 28,
    HISTORY_FILTER_WORDS = 2048,
    HISTORY_SUMMARY_BYTES = 24 + 8 * HISTORY_FILTER_WORDS,
    HISTORY_NAMES = 8, /* A chunk remembers one member's name for each remainder of this. */
};

/* These numbers are stored. */
enum history_kind {
    HISTORY_TIME = 1, /* u64 the wall time of the entries that follow */
    HISTORY_NAME = 2, /* varint member, blob name */

    /* request, u8 origin * 2 + tail, varints member and parent, callee, body, and after a parent or
     * a tail call the callee that made it */
    HISTORY_ISSUE = 3,
    HISTORY_START = 4,   /* request, varint host */
    HISTORY_SETBACK = 5, /* request, u8 flow_setback, u8 outcome, body */
    HISTORY_END = 6,     /* request, u8 outcome, body */
};

/* ---- Summaries ---- */

struct history_range {
    uint64_t lowest, highest;
};

#define HISTORY_RANGE_EMPTY ((struct history_range){UINT64_MAX, 0})

static inline void history_range_add(struct history_range *range, uint64_t request)
{
    range->lowest = min_u64(range->lowest, request);
    range->highest = max_u64(range->highest, request);
}

/* An actor's bits lie in one word of the filter, so adding it touches one line of the cache. */
struct history_probe {
    size_t word;
    uint64_t bits;
};

struct history_probe history_probe_of(const struct flow_target *target);

/* A null filter stands for one that admits every actor. */
void history_put_summary(struct buffer *out, struct history_range range, const uint64_t *filter);

/* False if it is not sound. Otherwise `admits` says whether the file may have the probe's actor. */
bool history_take_summary(struct bytes in, struct history_probe probe, struct history_range *range,
                          bool *admits);

/* ---- Writing. All zeros is a chunk that has not begun. ---- */

struct history_draft {
    struct buffer bytes;
    uint64_t wall, request;
    uint64_t named[HISTORY_NAMES];
};

/* The first entry begins the chunk. A body's `bytes` are empty, or all of it. */
void history_put_issue(struct history_draft *draft, const struct flow_subject *subject,
                       const struct flow_step *step);
void history_put_start(struct history_draft *draft, const struct flow_subject *subject,
                       uint64_t host);
void history_put_setback(struct history_draft *draft, const struct flow_subject *subject,
                         enum flow_setback setback, enum flow_outcome outcome,
                         const struct flow_body *error);
void history_put_end(struct history_draft *draft, const struct flow_subject *subject,
                     enum flow_outcome outcome, const struct flow_body *result);

/* Returns the chunk, which the caller frees, and leaves the draft all zeros. */
struct buffer history_seal(struct history_draft *draft, uint64_t position);

/* ---- Reading ---- */

struct history_header {
    uint32_t size;
    uint64_t position, wall;
    struct bytes application;
};

/* Needs only the start of a chunk, and so verifies nothing. */
bool history_peek_header(struct bytes in, struct history_header *header);

/* Set `rest` to the bytes of a file, and all else to zero. */
struct history_cursor {
    struct bytes rest;
    struct history_header header; /* Of the latest sound chunk. */
    struct reader entries;
    uint64_t wall, request;
    struct bytes names[HISTORY_NAMES];
};

/* Which fields count depends on the kind. A body's `bytes` may be only its start. */
struct history_entry {
    enum history_kind kind;
    uint64_t request, wall;
    struct flow_step step;
    uint64_t host;
    enum flow_setback setback;
    enum flow_outcome outcome;
    struct flow_body body;
};

/* Both return false at the end of the file, or at the first chunk that is not sound. The second
 * moves from chunk to chunk by itself, and takes times and names into account. */
bool history_next_chunk(struct history_cursor *cursor);
bool history_next_entry(struct history_cursor *cursor, struct history_entry *entry);

#endif
