/* For the commands that change topics: a member of no application, driven by blocking calls. It
 * acts with its client's rights to each topic, and a change of leader repeats and loses nothing. */
#ifndef KEEL_TOOLS_CLI_TOPICS_PUBLISHER_H
#define KEEL_TOOLS_CLI_TOPICS_PUBLISHER_H

#include "runtime/member/topics.h"
#include "tools/cli/remote.h"

struct publisher {
    struct remote *remote;
    struct member *member;
    bool ended;
    struct error failure; /* The first. Nothing is sent after it. */
    uint64_t outstanding, succeeded;
    uint64_t added, removed; /* Of the latest answer. */
};

/* Opens the remote too. Exits if the settings are unusable. */
void publisher_open(struct publisher *publisher, struct remote *remote);

/* Waits for credit, but not for the answer. False after a failure, as is the next one. */
bool publisher_send(struct publisher *publisher, const struct topics_record *record);

/* Waits for every answer. */
bool publisher_flush(struct publisher *publisher);

/* Flushes, leaves, and closes the remote. False after a failure. */
bool publisher_close(struct publisher *publisher);

#endif
