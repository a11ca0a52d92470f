/* The state machine behind keel/log.h. It holds no data, only where the data is: how far the log is
 * trimmed, and which records make up the user's checkpoint. That checkpoint is itself written to
 * the log, in pieces, so replication, catch-up and repair carry it like anything else. Pure.
 *
 * A record's body is a u8 tag and then:
 *
 *   JOURNAL_APPEND  the user's bytes
 *   JOURNAL_BEGIN   nothing; starts a writer's draft of a checkpoint
 *   JOURNAL_PIECE   the draft's next bytes
 *   JOURNAL_SEAL    u64 position: the draft is the state as of there
 *
 * A writer gets one delivery for its join and one for each record, whose head is a u64: the
 * position of the last append for the join, the record's own for an append, and otherwise 0. */
#ifndef KEEL_LOG_EMBED_JOURNAL_H
#define KEEL_LOG_EMBED_JOURNAL_H

#include "engine/base/list.h"
#include "log/service/machine.h"

/* These numbers are stored. */
enum journal_tag { JOURNAL_APPEND = 1, JOURNAL_BEGIN = 2, JOURNAL_PIECE = 3, JOURNAL_SEAL = 4 };

/* A member with another greeting took this log for an actor cluster, and is refused. */
#define JOURNAL_GREETING "keel-log 1"

enum { JOURNAL_PIECE_BYTES = 120 * 1024 }; /* Within the envelope, so under any payload limit. */
#define JOURNAL_CHECKPOINT_MAX GIB

struct pieces {
    struct excerpt *items;
    size_t count, capacity;
    uint64_t bytes;
};

struct journal_checkpoint {
    uint64_t position; /* The appends up to here are trimmed. */
    uint64_t sealed;   /* The position of its seal, or 0 if there is no checkpoint. */
    uint64_t writer, wall;
    struct pieces pieces;
};

struct journal {
    struct machine machine;
    uint64_t last; /* The position of the last append. */
    struct journal_checkpoint checkpoint;
    struct list drafts;
    uint64_t live_bytes;     /* Of the appends after the checkpoint: an estimate. */
    uint64_t released_bytes; /* Let go since the last snapshot, likewise. */
};

void journal_init(struct journal *journal);
void journal_free(struct journal *journal);

/* Whether the record is an append, and if so the user's bytes. */
bool journal_append_of(const struct record *record, struct bytes *data);

#endif
