/* The `session` that an SDK gets with each callback, and echoes on the calls that it makes.
 *
 * An SDK keeps one session per actor instance, so with reentrancy it may echo that of an invocation
 * which has ended. A session therefore names the actor's hold of its lock as well as the request:
 * "flow-HOLD:req-REQUEST". */
#ifndef KEEL_RUNTIME_SIDECAR_COMMON_SESSIONS_H
#define KEEL_RUNTIME_SIDECAR_COMMON_SESSIONS_H

#include "runtime/member/member.h"

/* All zeros names nothing. */
struct session_name {
    uint64_t hold, request;
};

/* Any text but a session gives zeros. It may have its colon escaped. */
struct session_name session_name_parse(struct bytes text);
void session_name_put(struct buffer *out, const struct invocation *invocation);

/* The invocations of actors that the application is running. All zeros is none. */
struct sessions {
    struct table by_request, by_hold;
};

struct session_entry {
    const struct invocation *invocation;
    struct hold *hold;
    struct table_entry by_request;
    struct list in_hold;
};

void sessions_add(struct sessions *sessions, struct session_entry *entry,
                  const struct invocation *invocation);
void sessions_remove(struct sessions *sessions, struct session_entry *entry);

/* Remove every entry first. */
void sessions_free(struct sessions *sessions);

/* The invocation that a call with this session nests in: the one named, or else the innermost of
 * its hold. Null makes it a root call. */
const struct invocation *sessions_find(const struct sessions *sessions, struct session_name name);

#endif
