/* A group's offset in one partition, as an item of TOPICS_COMMIT. */
#ifndef KEEL_RUNTIME_PROTOCOL_COMMITS_H
#define KEEL_RUNTIME_PROTOCOL_COMMITS_H

#include "runtime/protocol/topics.h"

struct topics_commit {
    uint32_t partition;
    bool deletes;         /* The group is to have no offset there. The rest does not count. */
    int64_t offset;       /* Kafka's clients commit -1 or -2 to ask for the end or the start. */
    int32_t leader_epoch; /* Negative: none. */
    struct bytes metadata;
};

#define TOPICS_COMMIT_OFFSET_LEAST INT32_MIN

/* Whether version 1 can store it. */
bool topics_commit_is_plain(const struct topics_commit *commit);

void topics_put_commit(struct buffer *items, const struct topics_commit *commit);

/* As topics_take_item(). With `plain`, every item is read as version 1 reads it. */
bool topics_take_commit(struct reader *items, bool plain, struct topics_commit *commit);

#endif
