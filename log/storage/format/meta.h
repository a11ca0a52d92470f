/* The parts of the manifest that the store shares with its owner. */
#ifndef KEEL_LOG_STORAGE_FORMAT_META_H
#define KEEL_LOG_STORAGE_FORMAT_META_H

#include "engine/base/bytes.h"

/* Why a node may have lost writes that it acknowledged. These numbers are stored. */
enum store_doubt {
    DOUBT_TORN_TAIL = 1 << 0,
    DOUBT_REBOOT = 1 << 1,   /* DURABILITY_REPLICATED, and the machine went down without a stop. */
    DOUBT_DAMAGE = 1 << 2,   /* The files were set aside. */
    DOUBT_WIPED = 1 << 3,    /* Never set by the store, which cannot tell wiped from unused. */
    DOUBT_DIVERGED = 1 << 4, /* Nor is this: the node's state differed from the majority's. */
};

enum { STORE_NOTE_BYTES_MAX = 1 << 20 };

/* All zeros in a directory that was empty. */
struct store_meta {
    uint64_t cluster;
    uint64_t term, vote;
    /* A set of enum store_doubt. store_open() adds to it in the same write that destroys the
     * evidence, so that a second crash cannot hide a loss. Only the owner takes from it. */
    unsigned doubts;
    bool salvage;      /* At its next start the node is to found another cluster on this log. */
    bool drill;        /* With `salvage`: that cluster is only a copy, and replaces none. */
    struct bytes note; /* The owner's own, such as the founding nodes. */
};

struct store_checkpoint {
    uint64_t position, term; /* 0 if there is none. */
    uint64_t bytes;
};

#endif
