/* Writes a snapshot in slices, by the method that log/format/snapshot.h describes. The ledger, the
 * flow and the topics each have a writer, which walks a list of their objects. */
#ifndef KEEL_LOG_FORMAT_SNAPSHOT_WRITER_H
#define KEEL_LOG_FORMAT_SNAPSHOT_WRITER_H

#include "engine/base/buffer.h"
#include "engine/base/list.h"
#include "log/format/snapshot.h"

/* What looking at an object costs of a slice's budget, even if nothing is written for it. */
enum { SNAPSHOT_VISIT_BYTES = 16 };

/* All zeros is an idle writer. Its owner frees `item`. */
struct snapshot_writer {
    struct snapshot *snapshot; /* Null unless one is being written. */
    uint32_t number;           /* Of the latest snapshot. Objects compare theirs with it. */
    struct list *next, *last;  /* The objects that remain to be walked. `next` is null if none. */
    struct buffer item;
    size_t spent_bytes; /* In the current slice. */
};

/* The walk covers the objects that are in the list now. Append new ones at its end. */
static inline void snapshot_begin(struct snapshot_writer *writer, struct snapshot *snapshot,
                                  const struct list *objects)
{
    CHECK(!writer->snapshot);
    writer->snapshot = snapshot;
    writer->number++;
    writer->next = list_empty(objects) ? NULL : objects->next;
    writer->last = objects->previous;
}

/* Returns the next object of the walk, and moves past it. */
static inline struct list *snapshot_next_object(struct snapshot_writer *writer)
{
    struct list *link = writer->next;
    writer->next = link == writer->last ? NULL : link->next;
    return link;
}

/* Takes an object out of the list, without losing the walk's place. */
static inline void snapshot_unlink(struct snapshot_writer *writer, struct list *link)
{
    if (link == writer->next)
        snapshot_next_object(writer);
    else if (link == writer->last)
        writer->last = link->previous;
    list_remove(link);
}

static inline struct buffer *snapshot_begin_item(struct snapshot_writer *writer)
{
    buffer_reset(&writer->item, 128 * KIB);
    return &writer->item;
}

static inline void snapshot_end_item(struct snapshot_writer *writer, uint32_t section)
{
    writer->snapshot->put(writer->snapshot, section, buffer_bytes(&writer->item));
    writer->spent_bytes += writer->item.size;
}

/* Writes one slice, and returns true if the snapshot is complete. `visit` does a little of the
 * work, within about `left_bytes`, and returns false if there was none left. */
static inline bool snapshot_step(struct snapshot_writer *writer, size_t budget_bytes,
                                 bool (*visit)(struct snapshot_writer *writer, size_t left_bytes))
{
    writer->spent_bytes = 0;
    while (writer->snapshot && visit(writer, budget_bytes - writer->spent_bytes)) {
        writer->spent_bytes += SNAPSHOT_VISIT_BYTES;
        if (writer->spent_bytes >= budget_bytes)
            return false;
    }
    writer->snapshot = NULL;
    return true;
}

#endif
