/* A record, as it is handed to whoever applies or reads the log. Each has a position: its index in
 * the Raft log, counted from 1. log/format/batch.h has the encoding. */
#ifndef KEEL_LOG_FORMAT_RECORD_H
#define KEEL_LOG_FORMAT_RECORD_H

#include "engine/base/bytes.h"

/* These numbers are stored. Add to them; never change one. */
enum record_kind {
    RECORD_TERM = 1,         /* A new leader's first record. */
    RECORD_NODES = 2,        /* The cluster's nodes from here on. */
    RECORD_TICK = 3,         /* Only carries its batch's time. */
    RECORD_RECOVERY = 4,     /* History may have been lost: evicts everybody, raises the epoch. */
    RECORD_JOIN = 5,         /* A new member, named by the epoch that this record starts. */
    RECORD_LEAVE = 6,        /* `member` goes of its own accord. Numbered. */
    RECORD_EVICT = 7,        /* `member` is fenced. */
    RECORD_ACKNOWLEDGE = 8,  /* `member` has its deliveries up to `sequence`. */
    RECORD_BARRIER = 9,      /* Does nothing, in order: for linearizable reads. Numbered. */
    RECORD_DATA = 10,        /* For the state machine, from `member`. Numbered. */
    RECORD_LEADER_DATA = 11, /* For the state machine, from the leader itself. */
    RECORD_VERSION = 12,     /* The cluster's version from here on: log/format/version.h. */
};

/* Stands where a salvage gave up a damaged record. It lies below the checkpoint, so unlike the
 * kinds above it is never applied. The body is a varint: the last position of the run that it is
 * in. */
#define RECORD_LOST ((enum record_kind)255)

/* Why a member is gone. These numbers are stored. */
enum departure {
    DEPARTURE_LEFT = 1,
    DEPARTURE_DISCONNECTED = 2,
    DEPARTURE_SILENT = 3,
    DEPARTURE_FENCED = 4,   /* By an operator, or by a successor. */
    DEPARTURE_RECOVERY = 5, /* By a restore or a lossy recovery. */
    DEPARTURE_OVERRUN = 6,  /* It let its deliveries pile up past the limit. */
};

/* The only time that a state machine knows. The leader stamps it on each batch. */
struct log_time {
    uint64_t wall;   /* Since 1970, by the leader's clock. May jump either way. */
    uint64_t steady; /* Never goes back: each leader goes on from the last stamp in its log. */
};

struct record {
    uint64_t position;
    enum record_kind kind;
    uint64_t member;   /* 0 if none. */
    uint64_t sequence; /* A member numbers its records from 1. */
    struct log_time time;
    struct bytes body;
};

/* Part of a record's body, named and not copied. Size 0 names nothing. */
struct excerpt {
    uint64_t position;
    uint32_t offset, size;
};

#endif
