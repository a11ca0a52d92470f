/* The inside of a history: each application has a book, which is a series of files. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_BOOKS_H
#define KEEL_RUNTIME_NODE_HISTORY_BOOKS_H

#include "engine/base/tree.h"
#include "runtime/node/history/format.h"
#include "runtime/node/history/history.h"
#include "runtime/node/history/writer.h"

enum {
    HISTORY_CHUNK_BYTES = 480 << 10, /* With one more run of records, it fits in half a mebibyte. */
    HISTORY_MEMORY_MAX = 8 << 20,    /* Of chunks that are not written yet. */
    HISTORY_FILE_BYTES_MAX = 2 * HISTORY_MEMORY_MAX,
};

struct history_file {
    uint64_t number, bytes;
    uint64_t position, wall; /* From its first chunk's header. */
};

struct book {
    struct history_file *files; /* Oldest first. */
    size_t file_count, file_capacity;
    uint64_t charge;  /* What its files count against the room. */
    uint64_t through; /* Records up to here are in it already, or were purged. */

    /* These describe the last file, if it is open, together with the draft. */
    bool open;
    struct history_range range;
    uint64_t *filter; /* Null if there was none to spare. */

    struct history_draft draft;
    struct tree name;
};

struct history {
    struct flow_witness witness;
    struct history_options options;
    struct service *service;
    struct flow *flow;
    struct history_writer writer;

    struct tree *books;
    struct book *latest; /* The one that was written to last, or null. */
    uint64_t last_number;
    uint64_t through; /* The highest of the books', until applying has passed it. Then 0. */
    uint64_t charge, room;
    size_t draft_bytes; /* The capacity of all drafts. */
    size_t filter_count;
    bool has_full_draft;
    uint64_t dropped; /* Entries for which there was no memory, since that was last reported. */
    uint64_t complained_at;

    struct timer upkeep;
    struct file_op measure;
    size_t lookup_count;
};

struct book *books_find(const struct history *history, struct bytes application);
struct book *books_get(struct history *history, struct bytes application);

/* The first book with a name after this one, or null. An empty name gives the first of all. */
struct book *books_after(const struct history *history, struct bytes application);

/* Blocks. Finds the files that an earlier run left. */
void books_load(struct history *history);

/* Prepares for entries that begin a chunk. */
void book_begin_draft(struct history *history, struct book *book);

/* Hands its draft, if any, to the writer. Only between records. */
void book_flush(struct history *history, struct book *book);

/* Ends its open file, so that the next chunk begins another. It must have no draft. */
void book_close_file(struct history *history, struct book *book);

void book_remove_oldest(struct history *history, struct book *book);

/* Removes its files and its draft. */
void book_clear(struct history *history, struct book *book);

/* Leaves its files on the disk. */
void book_free(struct history *history, struct book *book);

/* Removes the oldest files of the largest books, until the rest fit in the room. */
void books_make_room(struct history *history);

void books_clear(struct history *history);

#endif
