/* Puts entries together into the invocations that a lookup answers with. Pure. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_FINDINGS_H
#define KEEL_RUNTIME_NODE_HISTORY_FINDINGS_H

#include "engine/base/list.h"
#include "engine/base/table.h"
#include "runtime/node/history/format.h"

enum {
    HISTORY_CALLS_MAX = 100,         /* That are shown of one invocation, */
    HISTORY_ANSWER_CALLS_MAX = 2000, /* and of all in an answer. */
    HISTORY_SETBACKS_MAX = 10,       /* The latest of one invocation. */
    HISTORY_ANSWER_BYTES = 4 << 20,  /* Of texts, after which only the oldest are left out. */
};

struct kept_body {
    struct excerpt excerpt; /* Its position is 0 unless the bytes are still to be fetched. */
    struct buffer bytes;
};

struct setback {
    uint64_t attempt, host, wall;
    enum flow_setback cause;
    enum flow_outcome outcome;
    struct kept_body error;
};

/* One step of a request. */
struct invocation {
    struct table_entry entry; /* By its request, until it ends. */
    struct list following;    /* Likewise. */
    struct list sibling;
    struct invocation *parent; /* Null unless it is shown as a nested call. */
    uint64_t request;
    struct buffer head; /* The JSON of who called what. */
    struct kept_body arguments, result;
    struct buffer tail_call; /* The JSON of its callee, if it ended in one. */
    uint64_t issued, started, ended;
    uint64_t host, attempts;
    enum flow_outcome outcome;
    struct setback *setbacks;
    size_t setback_count;
    struct list calls;
    uint64_t call_count;
};

struct findings {
    struct list found; /* Newest first. */
    size_t count, call_count;
    size_t text_bytes;
    struct table by_request;
    struct list following; /* Those whose ends have not been seen. */
};

void findings_init(struct findings *all);
void findings_free(struct findings *all);

/* Adds the invocation that an entry issues, and follows it. It comes just after `newer`, which is a
 * link of `found`. */
void findings_add(struct findings *all, struct list *newer, struct bytes application,
                  const struct history_entry *entry);

/* Shows the next entry to those that are being followed. */
void findings_follow(struct findings *all, struct bytes application,
                     const struct history_entry *entry);

/* Whether a file with this range may mention one that is being followed. */
bool findings_concern(const struct findings *all, struct history_range range);

void findings_stop_following(struct findings *all);

/* The first whose arguments are still to be fetched from the log, or null. */
struct kept_body *findings_find_unfetched(const struct findings *all);

/* `since` is a wall time, or 0. */
void findings_put_json(struct buffer *out, const struct findings *all, uint64_t since);

#endif
