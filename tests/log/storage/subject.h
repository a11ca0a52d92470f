/* A store on a simulated disk, and a model of what it has promised. Every record's contents follow
 * from its position and term, so the model needs only the terms. */
#ifndef KEEL_TESTS_LOG_STORAGE_SUBJECT_H
#define KEEL_TESTS_LOG_STORAGE_SUBJECT_H

#include <errno.h>

#include "log/storage/store.h"
#include "tests/sim/world.h"
#include "tests/unit.h"

#define DIRECTORY "/var/data"
#define PATIENCE (30 * SECOND)

enum { SMALL_SEGMENT_BYTES = 16 << 10, BLANK_BYTES = 12 << 10 };

/* Which records a checkpoint keeps. Zeros keep none. */
struct keeping {
    uint64_t lone_every;   /* Multiples of this, each in a range of its own. */
    uint64_t ranged_every; /* Multiples of this, through one long range and keeps(). */
    uint64_t from;         /* None below this. */
};

struct subject {
    struct world *world;
    bool owns_world;
    struct computer *computer;
    struct store_options options;
    struct store *store; /* Null while it is closed. */
    struct store_recovery recovery;
    struct error error; /* Of the latest opening, or from `failed`. */

    size_t body_bytes;    /* Bodies are up to this long. */
    uint64_t blank_every; /* But those at multiples of this are BLANK_BYTES zeros. */
    bool streaming;       /* Of its reads. */
    uint64_t *terms;      /* By position. */
    size_t terms_capacity;
    uint64_t last, term;
    uint64_t stored, synced, saved_term; /* What the store has vouched for. */
    uint64_t committed;                  /* Never truncated. */

    struct keeping keeping;
    size_t item_count; /* In each snapshot. */
    struct snapshot *snapshot;
    size_t items_put;
    uint64_t checkpoint_position, checkpoint_done_position;
    int checkpoint_status; /* 1 while one is under way. */

    struct batch_builder builder;
    struct compressor compressor;
    struct batch_cursor cursor;
};

/* In a world of its own, or else in that of `beside`. The store is not open yet. */
struct subject *subject_new(uint64_t seed, enum durability durability, struct subject *beside);
void subject_free(struct subject *subject); /* Free the world's owner last. */

/* Starts a process if there is none, and opens the store in it. */
int subject_open(struct subject *subject);

/* Each of these leaves the store closed and the process dead. */
void subject_stop(struct subject *subject);
void subject_kill(struct subject *subject);
void subject_cut_power(struct subject *subject, enum loss loss);

/* False once the process has died or the store has failed. */
bool subject_well(const struct subject *subject);

/* Runs until the condition holds, unless the subject falls ill first. */
#define SUBJECT_AWAIT(subject, condition)                                                          \
    assert_true(WORLD_UNTIL((subject)->world, !subject_well(subject) || (condition), PATIENCE))

void subject_append(struct subject *subject, unsigned records);
void subject_await_stored(struct subject *subject);
void subject_await_synced(struct subject *subject);

/* Appends that many batches of two records, each stored before the next. */
void subject_fill(struct subject *subject, unsigned batches);

void subject_begin_term(struct subject *subject);
void subject_truncate(struct subject *subject, uint64_t last); /* And begins a term. */

/* At the last position, which it commits. */
void subject_begin_checkpoint(struct subject *subject, uint64_t retain_from);
void subject_checkpoint(struct subject *subject);

/* Copies the checkpoint of `from`, and installs it. Returns the import's last status. */
int subject_import(struct subject *subject, struct subject *from);

/* One store_read(), whose batches are checked. Returns its status, or 1 if the subject fell ill. */
struct span {
    uint64_t first, last;
};
int subject_read(struct subject *subject, uint64_t position, bool skip_trimmed, struct span *span);

/* After an opening: checks all the store's contents against its promises, and makes the model
 * follow whatever it was free to keep or lose. */
void subject_verify(struct subject *subject);

/* Where the batch that holds a position is on disk. The path is valid until the next call. */
struct location {
    const char *path;
    uint64_t offset;
};
struct location subject_locate(struct subject *subject, uint64_t position);

/* Of the files whose paths contain `text`. The first is null if there is none. */
size_t subject_count_files(const struct subject *subject, const char *text);
const char *subject_find_file(const struct subject *subject, const char *text);

#endif
