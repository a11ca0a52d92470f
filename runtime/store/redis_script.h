/* The store's side of runtime/store/redis.lua: the names of keys, the words of each operation, and
 * the meaning of its replies. A name's length comes before it, so no two names share a key:
 *
 *   keel:4:demo:fence
 *   keel:4:demo:writer:17
 *   keel:4:demo:actor:5:Latch:a:values
 *   keel:4:demo:actor:5:Latch:a:index */
#ifndef KEEL_RUNTIME_STORE_REDIS_SCRIPT_H
#define KEEL_RUNTIME_STORE_REDIS_SCRIPT_H

#include "runtime/store/redis_link.h"

/* Redis keeps the outcomes of this many of a writer's updates, so no more may be unanswered. */
enum { SCRIPT_WINDOW = 1024 };

/* What every call of the script starts with. */
struct script_caller {
    struct buffer prefix; /* "keel:4:demo:" */
    struct buffer digest; /* From SCRIPT LOAD. */
    uint64_t cluster, member;
    uint64_t settled; /* No update up to this number will be sent again. */
    struct buffer scratch;
};

enum script_operation {
    SCRIPT_RAISE,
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

/* Each replaces what `call` held. */
void script_raise(struct script_caller *caller, struct script_call *call, bool joining,
                  struct bytes members);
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
bool script_take_answer(const struct script_call *call, const redisReply *reply,
                        struct buffer *rows, struct member_answer *answer);

#endif
