/* The store's side of runtime/member/redis/redis.lua: the names of keys, the words of each
 * operation, and the meaning of its replies. A name's length comes before it, so no two names share
 * a key:
 *
 *   keel:4:demo:fence
 *   keel:4:demo:ledger (the watermark)
 *   keel:4:demo:writer:17
 *   keel:4:demo:actor:5:Latch:a:values
 *   keel:4:demo:actor:5:Latch:a:index */
#ifndef KEEL_RUNTIME_MEMBER_REDIS_SCRIPT_H
#define KEEL_RUNTIME_MEMBER_REDIS_SCRIPT_H

#include "runtime/member/redis/link.h"

/* Redis keeps the outcomes of this many of a writer's updates, so no more may be unanswered. */
enum { SCRIPT_WINDOW = 1024 };

/* What every call of the script starts with. */
struct script_caller {
    struct buffer application;
    struct buffer prefix; /* "keel:4:demo:" */
    struct buffer digest; /* From SCRIPT LOAD. */
    uint64_t cluster, member;
    uint64_t settled; /* No update up to this number will be sent again. */
    char history[48]; /* The server's replication id, or empty. */

    /* The latest update on this connection. A generation of 0 leaves the watermark alone. */
    struct flow_mark seen;
    struct buffer scratch;
};

enum script_operation {
    SCRIPT_AUDIT,
    SCRIPT_RAISE,
    SCRIPT_CHECK,
    SCRIPT_GET,
    SCRIPT_COUNT,
    SCRIPT_SCAN,
    SCRIPT_PURGE,
    SCRIPT_UPDATE,
};

/* One call, encoded but for what may change before it is sent again. */
struct script_call {
    enum script_operation operation;
    uint64_t number;     /* Of an update. */
    struct buffer words; /* The actor's two keys, then the operation's own arguments. */
    size_t keys_bytes;
    size_t argument_count;
};

void script_caller_init(struct script_caller *caller, struct bytes application);
void script_caller_free(struct script_caller *caller);

/* The reply is the digest. */
void script_load(struct redis_link *link);

struct script_raising {
    bool joining; /* The member's first. */
    bool opening; /* The connection's first, which fails unless the watermark has reached `written`.
                   */
    bool new_application; /* The application has no past here, so state of another cluster is not
                           * its own.
                           */
    struct flow_mark written;
    struct bytes members;
};

/* Each replaces what `call` held. An audit only looks for a loss, and needs no member. A check
 * fails if any other call would. */
void script_audit(struct script_caller *caller, struct script_call *call, struct flow_mark written);
void script_raise(struct script_caller *caller, struct script_call *call,
                  const struct script_raising *raising);
void script_check(struct script_caller *caller, struct script_call *call);
void script_read(struct script_caller *caller, struct script_call *call,
                 const struct flow_query *query);
void script_update(struct script_caller *caller, struct script_call *call, uint64_t number,
                   const struct flow_target *actor, struct bytes changes);
void script_purge(struct script_caller *caller, struct script_call *call, struct bytes cursor);

/* `epoch` is that of the roster being raised, or else of the one last raised. */
void script_send(struct script_caller *caller, const struct script_call *call, uint64_t epoch,
                 struct redis_link *link);

/* For a read or an update that succeeded. The answer points into `rows` and the reply. False if the
 * reply has the wrong shape. */
bool script_take_answer(struct script_caller *caller, const struct script_call *call,
                        const redisReply *reply, struct buffer *rows, struct member_answer *answer);

#endif
