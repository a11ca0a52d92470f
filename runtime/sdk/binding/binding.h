/* A member for an interpreter: all of the TypeScript and Python SDKs that is not idiom.
 *
 * The language submits commands and takes events, both made of numbers and UTF-8 text, so its own C
 * only converts those. Its event loop watches one descriptor:
 *
 *   when the descriptor is readable       binding_poll(binding, true)
 *   after any command, before it sleeps   binding_poll(binding, false)
 *   after a poll that returned true       binding_next() until that fails; then poll again, best
 *                                         once the methods that the events woke have run
 *
 * So a call changes no thread, and one write carries all the commands of a turn. A thread of the
 * binding's own steps in only while the interpreter is blocked, to keep the member alive. It never
 * calls the language. One thread at a time may use a binding. None of its functions blocks, and no
 * command, however wrong, aborts. */
#ifndef KEEL_RUNTIME_SDK_BINDING_BINDING_H
#define KEEL_RUNTIME_SDK_BINDING_BINDING_H

#include "engine/base/bytes.h"
#include "engine/base/error.h"

struct binding;

/* Starts to join; BINDING_JOINED or BINDING_ENDED follows. Commands may be submitted at once.
 * `options` is a JSON object. A null member is an absent one, and an unknown one is refused.
 *
 *   app, cluster, tls, token, store   as in keel/actor.h, with the same variables and defaults
 *   orphans                      "await", "cancel" or "preempt"
 *   joinTimeoutMs, idleMs (-1: never), cacheBytes, window
 *   survivesFencing              BINDING_ENDED reports it. Otherwise a fenced host says so and
 *                                exits the process with 75, and a mere client joins again
 *   types                        what to host: an array of
 *     name, service, pipelined
 *     methods, classic           arrays of names: all its methods, and those that are not atomic
 *     activate, deactivate       true if it has such a function
 *     retries (-1: for ever), retryDelayMs, retryDelayMaxMs */
int binding_open(struct bytes options, struct binding **opened, struct error *error);

/* Releases everything, with no more events. Before BINDING_ENDED, the cluster sees a crash. Stop
 * watching the descriptor first. */
void binding_close(struct binding *binding);

int binding_descriptor(const struct binding *binding);

/* A name for a negative errno, such as "ETIMEDOUT". */
const char *binding_code_name(int status);

/* ---- Commands ---- */

/* Each with the fields that it uses; {braces} are members of `options`, and -> is the answer's
 * value. `target` stands for `type` and `id`. Without `id` it is a service, and without either it
 * is the invocation's own actor. A call, a tell, a tail call and an event also take {traceparent,
 * tracestate}, in place of the invocation's. The languages repeat these numbers. */
enum binding_operation {
    /* `value` is the arguments: an array, or {"args": [...], "kwargs": {...}} as KAR's Python SDK
     * has it. A service takes at most one, which is the body of its request. */
    BINDING_CALL = 0,   /* target, name, value, key (for idempotency), {timeoutMs} -> its result */
    BINDING_TELL = 1,   /* target, name, value, key */
    BINDING_DELETE = 2, /* target */

    /* These end an invocation, once its effects are durable. They take no ticket. If one is refused
     * the invocation fails with the reason, so they are BINDING_DONE for any that is running. */
    BINDING_RETURN = 3,    /* value, if any */
    BINDING_FAIL = 4,      /* name, value (a message, as plain text), key (a stack), {terminal,
                              retry} */
    BINDING_TAIL_CALL = 5, /* target, name, value, {releaseLock} */

    /* `name` is a map. Without it they use the plain entries. */
    BINDING_GET = 6,     /* target, name, key -> the value, if there is one */
    BINDING_SET = 7,     /* target, name, key, value; without a value it removes the entry */
    BINDING_CLEAR = 8,   /* target, name, {all} (every map, and the plain entries) */
    BINDING_COUNT = 9,   /* target, name -> a number */
    BINDING_SCAN = 10,   /* target, name, key (a prefix), {from} -> a page of [key, value] */
    BINDING_UPDATE = 11, /* target, name, value ([[key, value], [key to remove], ...]): at once */

    /* A page is {"rows": [...], "next": ...}. Unless `next` is null, ask again with it as `from`.
     */
    BINDING_REMIND = 12,    /* target, key (its name), name (the method), value, {dueMs, delayMs,
                               periodMs} */
    BINDING_UNREMIND = 13,  /* target, key (without it, all) -> how many, unless it is staged */
    BINDING_REMINDERS = 14, /* target, {from} -> a page of {name, method, args, dueMs, periodMs} */

    BINDING_CREATE_TOPIC = 15,  /* name, {partitions, retentionMs, retentionBytes} -> 1 if new */
    BINDING_DELETE_TOPIC = 16,  /* name -> 1 if it was there */
    BINDING_PUBLISH = 17,       /* name, key, value, {idempotencyKey} */
    BINDING_SUBSCRIBE = 18,     /* target, name (the method), value (the topic, as plain text), key
                                   (its name), {group, fromStart} */
    BINDING_UNSUBSCRIBE = 19,   /* target, key (without it, all) -> how many */
    BINDING_SUBSCRIPTIONS = 20, /* target -> a page of {name, topic, method, group, fromStart} */

    /* A step. If the first finds no `result`, make the effect with `key`, then submit the second.
     */
    BINDING_RECALL = 21,   /* name -> {"key": ..., "found": ..., "result": ...} */
    BINDING_REMEMBER = 22, /* key, value (if any) */

    /* Waits for the invocation's commands that have no ticket, and takes over their failure. */
    BINDING_FLUSH = 23,

    /* -> {"request": "N", "attempt": N, "token": N, "atomic", "isCall", "traceparent",
     * "tracestate"} */
    BINDING_DESCRIBE = 24,

    /* No ticket. Both wait for earlier commands to be sent, and BINDING_ENDED follows. If the
     * cluster takes none of those for 10 s, the rest fail with ESHUTDOWN. */
    BINDING_DRAIN = 25, /* Running methods finish first. */
    BINDING_LEAVE = 26, /* They are retried elsewhere. */
};

/* A text whose `data` is null is absent, which differs from empty. All are copied. */
struct binding_command {
    enum binding_operation operation;

    /* The language's number for the answer. An invocation may give 0 for an effect that it does not
     * await. It then ends only after the effect, and fails if that does. */
    uint64_t ticket;
    uint64_t invocation; /* The one that asks, or 0. */

    struct bytes type, id, name, key;
    struct bytes value;   /* JSON, which the language vouches for. */
    struct bytes options; /* A JSON object, as for binding_open(). */
};

enum { BINDING_PENDING = 0, BINDING_DONE = 1 };

/* Returns BINDING_PENDING if a BINDING_ANSWER will follow for its ticket, which includes waiting
 * for credit. BINDING_DONE comes with the answer's value, which lasts until the next command: an
 * atomic method's effects and cached reads end so. After a negative errno, nothing has happened. */
int binding_submit(struct binding *binding, const struct binding_command *command,
                   struct bytes *value, struct error *error);

/* ---- Events ---- */

enum binding_event_kind {
    BINDING_ANSWER = 0, /* number (the ticket), value (if any) */

    /* number (the ticket), value: {"code", "message"}. If a method threw, the code is "EREMOTEIO",
     * and there are also "name", "stack" (either may be empty) and "terminal". */
    BINDING_FAILURE = 1,

    /* number (the invocation), instance, type, method, id, value (an array of arguments), keywords
     * (an object, if the caller gave any). The language makes an object for an instance that it has
     * not seen, and ends the invocation exactly once. A service's instance is 0. */
    BINDING_INVOKE = 2,
    BINDING_ACTIVATE = 3,   /* The same, with no method or arguments. Only if the type has one. */
    BINDING_DEACTIVATE = 4, /* Likewise. */

    BINDING_PREEMPT = 5, /* number. Its commands fail from here on. It must still be ended. */
    BINDING_DROP = 6,    /* instance. Forget its object, if there is one. */
    BINDING_JOINED = 7,  /* number (the member's) */

    /* The last, after every answer. Unless it left as asked, `value` is as for a failure. */
    BINDING_ENDED = 8,
};

/* The texts are valid UTF-8, and last until the next poll. `value` and `keywords` are valid JSON.
 */
struct binding_event {
    enum binding_event_kind kind;
    uint64_t number, instance; /* Below 2^53. */
    uint32_t type, method;     /* Indexes into `types`, and into its `methods`. */
    struct bytes id, value, keywords;
};

/* Sends and receives what it can. Returns whether there are events. */
bool binding_poll(struct binding *binding, bool readable);
bool binding_next(struct binding *binding, struct binding_event *event);

/* ---- For a test kit ---- */

struct invocation;
struct loop;
struct stream;

/* A loop that its owner turns, with a node on it. A binding there has no descriptor and no thread,
 * and never exits the process. binding_poll() only hands over the events. */
struct binding_world {
    struct loop *loop;
    const char *cluster;
    struct stream *(*dial)(void *context, const char *address);
    void *context;
};

int binding_open_in(const struct binding_world *world, struct bytes options,
                    struct binding **opened, struct error *error);

/* Null once the language has ended it. */
const struct invocation *binding_invocation(const struct binding *binding, uint64_t number);

/* Ends such an invocation as a crash would, and has it retried at once. Its queued commands fail
 * with `why`. */
void binding_interrupt(struct binding *binding, uint64_t number, const struct error *why);

#endif
