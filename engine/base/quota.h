/* One limit on the memory that many connections hold in their buffers. Past it, those that hold the
 * most are cut off.
 *
 * A single message may be larger than the limit, so the limit is on all but the heaviest
 * connection. Nor is the one with the most input ever cut off, or large messages that arrive side
 * by side could keep each other from ever completing. */
#ifndef KEEL_ENGINE_BASE_QUOTA_H
#define KEEL_ENGINE_BASE_QUOTA_H

#include "engine/base/list.h"

struct quota_usage {
    size_t input; /* Of a message that is still arriving. */
    size_t other;
};

/* Zero it, then set the callbacks. */
struct quota_user {
    struct quota_usage (*measure)(const struct quota_user *user);

    /* It has left the quota. Free what it holds, now or by the end of the turn. */
    void (*cut_off)(struct quota_user *user);

    struct list link;
    struct quota_usage usage;
};

struct quota {
    size_t limit;
    size_t counted;   /* As last measured. Output drains unseen, so this may be too high. */
    size_t threshold; /* Past it, every user is measured afresh. */
    uint64_t cuts;
    struct list users;
};

void quota_init(struct quota *quota, size_t limit);
void quota_join(struct quota *quota, struct quota_user *user);

/* Both do nothing for a user that has left. */
void quota_leave(struct quota *quota, struct quota_user *user);

/* Call it when the user may have grown. It may cut off any user, and this one too. */
void quota_update(struct quota *quota, struct quota_user *user);

#endif
