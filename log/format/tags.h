/* Tags, by which a node indexes its log. The owner gives a record a tag for each thing that will
 * want to find it again, such as a partition. A read that names some tags may then pass over the
 * records that have none of them. It need not, and different things may share a tag, so the reader
 * still has to look at what it gets. */
#ifndef KEEL_LOG_FORMAT_TAGS_H
#define KEEL_LOG_FORMAT_TAGS_H

#include "engine/base/base.h"
#include "log/format/record.h"

/* All zeros is an empty list. Its owner frees `at`. */
struct tags {
    uint64_t *at;
    size_t count, capacity;
};

static inline void tags_add(struct tags *tags, uint64_t tag)
{
    tags->at = must_grow(tags->at, &tags->capacity, tags->count + 1, sizeof tag);
    tags->at[tags->count++] = tag;
}

/* Puts them in ascending order, and drops repeats. */
void tags_sort(struct tags *tags);

/* Of a sorted list: the index of the first that is no less than `tag`, or the count. */
size_t tags_rank(const struct tags *tags, uint64_t tag);

struct tagger {
    /* Nothing is indexed while this is false. What was passed over is indexed later. */
    bool (*is_active)(const struct tagger *tagger);

    /* Adds the tags of a record that has been applied, perhaps long ago. Indexes are stored, so a
     * reader must find the record by them whatever the state has become. */
    void (*tag)(const struct tagger *tagger, const struct record *record, struct tags *tags);
};

#endif
