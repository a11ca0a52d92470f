/* Keel's actors, for C and C++.
 *
 *     static int latch_set(struct keel *self, struct keel_bytes value)
 *     {
 *         return keel_set(self, "v", value);
 *     }
 *
 *     static const struct keel_method methods[] = {{"set", latch_set}, {0}};
 *     static const struct keel_type latch = {.size = sizeof latch, .name = "Latch",
 *                                            .methods = methods};
 *
 *     int main(void)
 *     {
 *         const struct keel_type *types[] = {&latch, NULL};
 *         const struct keel_options options = {.size = sizeof options, .types = types};
 *         return keel_main(&options);
 *     }
 *
 * Handles. Every function takes a `struct keel *`. The one from keel_open() is usable from any
 * thread. A method gets its own, `self`, which is valid until the method returns and only in that
 * method: calls made through it are nested in the method's request.
 *
 * Errors. Functions return 0 or a negative errno, and keel_error() then has a message. Any
 * function that talks to the cluster can return
 *   -EINVAL     A name is missing, or a struct's `size` is not set; also -ENAMETOOLONG.
 *   -EMSGSIZE   A payload is over the cluster's limit (64 MiB by default). Nothing was sent.
 *   -ENOSPC     The cluster's disks are full. Nothing was sent.
 *   -ENOBUFS    The cluster refused it: a limit on unfinished requests or on state is reached.
 *   -EROFS      The calling method re-enters an atomic one, and may not change their state.
 *   -ECANCELED  The calling method is preempted, and should return.
 *   -ESHUTDOWN  This process has left the cluster; -ESTALE if it was fenced. What it had sent
 *               before may or may not take effect.
 * Nothing fails because a node or a host did: the caller waits.
 *
 * Memory. Arguments are copied before a function returns. Bytes that a function hands out are
 * aligned for any type and followed by a zero. keel_free() releases them, and those that came
 * through `self` are released anyway when the method returns. After a failure they are empty.
 *
 * Threads. Methods, tasks and callbacks run on fibers, one after the other. One that blocks or
 * computes for a few milliseconds keeps its thread and the rest move to another. So different
 * actors may run in parallel, and a fiber may be on another thread after any call that talks to
 * the cluster: hold no mutex and no address of a thread-local variable across one. */
#ifndef KEEL_ACTOR_H
#define KEEL_ACTOR_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

struct keel;
struct keel_future;
struct keel_log_options;

struct keel_bytes {
    const void *data;
    size_t size;
};

/* An actor; or a service, if `id` is null. Naming an actor does not create it: calling it does. */
struct keel_ref {
    const char *type;
    const char *id;
};

static inline struct keel_bytes keel_data(const void *data, size_t size)
{
    const struct keel_bytes bytes = {data, size};
    return bytes;
}

static inline struct keel_bytes keel_text(const char *text)
{
    return keel_data(text, text ? strlen(text) : 0);
}

static inline struct keel_ref keel_actor(const char *type, const char *id)
{
    const struct keel_ref ref = {type, id ? id : ""};
    return ref;
}

static inline struct keel_ref keel_service(const char *name)
{
    const struct keel_ref ref = {name, NULL};
    return ref;
}

#define KEEL_NOTHING keel_data(NULL, 0)

/* Why the last function failed on this fiber or thread. Valid until the next failure there. */
const char *keel_error(void);

/* Releases bytes that a function handed out, and empties `*bytes`. */
void keel_free(struct keel_bytes *bytes);

/* ---- Hosting ---- */

/* A method returns 0, with whatever it gave to keel_return() or keel_tail_call(), or a negative
 * errno, which fails the call with keel_error() as its message. If its process dies first it
 * runs again elsewhere. `argument` is followed by a zero and lasts until the method returns. */
struct keel_method {
    const char *name; /* "*" takes every name that no other method has. */
    int (*run)(struct keel *self, struct keel_bytes argument);
};

/* An actor type, or a service. A service has no instances, state or lock: its requests go to any
 * process that offers it, and run side by side. */
struct keel_type {
    size_t size; /* sizeof(struct keel_type) */
    const char *name;
    const struct keel_method *methods; /* Ends with a null name. */

    /* Optional. Runs before an instance's first method in this process. If it fails, so does that
     * request, and the next one tries again. */
    int (*activate)(struct keel *self);

    /* Optional. Runs when an instance has been idle or is deleted, and not when its process ends.
     * If it fails, an idle instance stays. */
    int (*deactivate)(struct keel *self);

    size_t instance_bytes; /* For keel_instance(). */

    /* Optional. Frees what that memory points to, whenever it goes: also after a failed `activate`
     * and in keel_close(). It must be quick, and call nothing here. */
    void (*release)(void *instance);

    void *context; /* For keel_context(). */
    bool service;

    /* The rest is for atomic methods, which have a section below. These are atomic, beside classic
     * `methods`. Either list may be null. */
    const struct keel_method *atomic_methods;

    /* How often one that fails is retried, if no caller waits for it. Default 10; or
     * KEEL_NO_RETRIES, or KEEL_FOREVER. Each delay is twice the one before. */
    uint32_t retries;
    uint32_t retry_delay_ms;     /* The first. Default 100 ms. */
    uint32_t retry_delay_max_ms; /* Default 30 s. */

    bool atomic; /* All of `methods` are atomic too. */

    /* Promises that its atomic methods and `activate` have no effects outside Keel, but through
     * keel_step(). An actor's queued requests then run in order without waiting for each commit,
     * and a run that does not count is repeated. */
    bool pipelined;
};

#define KEEL_NO_RETRIES (UINT32_MAX - 1)

/* What becomes of the calls that a method had made when its process died. Its retry starts only
 * once they have ended. */
enum keel_orphans {
    KEEL_ORPHANS_AWAIT = 1,   /* They run to their end. The default. */
    KEEL_ORPHANS_CANCEL = 2,  /* Those that have not started are dropped. */
    KEEL_ORPHANS_PREEMPT = 3, /* And those that have, get -ECANCELED from every function. */
};

enum { KEEL_EXIT_FENCED = 75 };
#define KEEL_FOREVER UINT32_MAX

/* Zero means the default, in every field but `size`. */
struct keel_options {
    size_t size;             /* sizeof(struct keel_options) */
    const char *application; /* A namespace in the cluster. Default: KEEL_APP, or "default". */
    const struct keel_type *const *types; /* What to host. Ends with null; lasts until closing. */
    const char *cluster; /* "HOST:PORT,...". Default: KEEL_CLUSTER, or "127.0.0.1:7400". */

    enum keel_orphans orphans; /* The newest process that sets it decides for all. */
    uint32_t join_timeout_ms;  /* How long keel_open() looks for the cluster. */
    uint32_t idle_ms;          /* Deactivates idle instances. Default 10 s; or KEEL_FOREVER. */
    uint32_t threads_max;      /* For methods that block at the same time. Default 256. */
    size_t stack_bytes;        /* Of each fiber. Default 256 KiB, of which it touches few. */

    /* A process that the cluster has given up for dead is fenced: nothing that it does has any
     * effect, and its actors live elsewhere. By default it says so and exits at once, with
     * KEEL_EXIT_FENCED. With a handler, which runs on a fiber, it goes on and gets -ESTALE. */
    void (*fenced)(struct keel *keel, void *context);
    void *context;

    /* For a secured cluster: a directory from `keel certs` (default: KEEL_TLS), and a token if
     * that has neither one nor a certificate (default: KEEL_TOKEN). */
    const char *tls;
    const char *token;

    /* Makes this process one of the cluster's nodes as well, as <keel/log.h> describes them, which
     * saves its calls two hops. Its peers replace `cluster`, and keel_open() waits for them without
     * limit unless `join_timeout_ms` is set. With no peers it needs no other process, and no port.
     */
    const struct keel_log_options *node;

    /* Where state lives: "log", "redis" or "redis-disposable". REDIS_HOST says where Redis is.
     * Default: KEEL_STORE, or what the application has chosen before, or the log. */
    const char *store;

    size_t cache_bytes; /* For the state of actors with atomic methods. Default 64 MiB. */

    /* How many requests the process takes at once. The cluster keeps the rest, but for those that a
     * running method waits for. Default 16,384, or fewer if their arguments reach 64 MiB. */
    size_t window;
};

/* Joins the cluster and starts serving, on threads of its own. `options` may be null. Fails with
 * -EHOSTUNREACH if no cluster answers, or -EACCES if it refuses; see keel_error(). */
int keel_open(const struct keel_options *options, struct keel **keel);

/* The number by which `keel members` and the nodes' logs know this process. */
uint64_t keel_member(const struct keel *keel);

/* Waits until the process has left the cluster, and meanwhile makes SIGTERM and SIGINT start a
 * drain; a second one kills. Returns 0 after a drain, or -ESTALE. Not for fibers. */
int keel_serve(struct keel *keel);

/* Starts a drain, and returns: running methods finish, their actors move to other hosts, and the
 * process leaves. No method runs twice. Safe in a signal handler. */
void keel_drain(struct keel *keel);

/* Drains, waits for every fiber to return, and releases everything. Calls still outstanding go on
 * in the cluster and end here with -ESHUTDOWN. Not for fibers, nor while threads use `keel`. */
void keel_close(struct keel *keel);

/* Opens, serves and closes. Prints any error, and returns an exit code. */
int keel_main(const struct keel_options *options);

/* ---- Inside a method ---- */

/* Each sets how the method ends, replacing any earlier choice, and returns what the method should:
 * `return keel_return(self, value);`. */
int keel_return(struct keel *self, struct keel_bytes result);
__attribute__((format(printf, 2, 3))) int keel_returnf(struct keel *self, const char *format, ...);
__attribute__((format(printf, 2, 3))) int keel_fail(struct keel *self, const char *format, ...);

/* Ends this method and requests the next in one atomic step; the caller gets the last one's
 * result. A tail call to the same actor keeps its lock, across failures too, unless it yields. */
int keel_tail_call(struct keel *self, struct keel_ref target, const char *method,
                   struct keel_bytes argument);
int keel_tail_call_yielding(struct keel *self, const char *method, struct keel_bytes argument);

struct keel_ref keel_self(const struct keel *self);
const char *keel_method_name(const struct keel *self);

/* The type's `instance_bytes` of memory for this instance, zeroed before `activate`. It dies with
 * the instance, or with the process. */
void *keel_instance(const struct keel *self);

/* The type's `context`; or the options', for the process's handle. */
void *keel_context(const struct keel *keel);

uint64_t keel_request_id(const struct keel *self); /* The same in every attempt and tail call. */
uint32_t keel_attempt(const struct keel *self);    /* From 1. */

/* A fencing token for a store of your own. It never falls for an actor, and is higher than any that
 * a fenced host holds, so keep the highest that you have seen per actor and refuse lower ones. */
uint64_t keel_token(const struct keel *self);

/* The W3C trace context of the request, or nothing. Both last as long as the method. Its calls,
 * tells, tail call and events get the same context, unless their options give another. */
struct keel_bytes keel_traceparent(const struct keel *self);
struct keel_bytes keel_tracestate(const struct keel *self);

/* For a method that computes for long: whether it should give up and return. */
bool keel_preempted(const struct keel *self);

/* The process's handle, for calls that are not nested and for work that outlives the method. */
struct keel *keel_process(struct keel *keel);

/* ---- Atomic methods ----
 *
 * What an atomic method does through `self` commits with its result or tail call, or not at all:
 * its changes to its actor's state, and its tells, deletions, events and reminders. Those functions
 * return at once. It reads its own changes to state, and the host caches the rest; if somebody else
 * writes that state meanwhile, the method runs again. If it fails, nothing commits, and the
 * instance is released without `deactivate`. An `activate` that runs for the method is part of it,
 * and `deactivate` is always classic. The store must be the log, or keel_open() fails with -EACCES.
 *
 * A nested call commits by itself, and is remembered: a later attempt that makes the same call (the
 * same target, method and argument, after as many equal calls) gets the same result or error, and
 * nothing runs. Memories end with the method's result or tail call.
 *
 * Changing another actor's state is -EINVAL. After either of these errors the method fails for
 * good, whatever it returns: -EMSGSIZE  All that it commits is together over the cluster's limit on
 * a payload, or it makes more than 1,024 tells, deletions, events and reminders. -EROFS     It
 * re-enters an atomic method of its actor, whose changes it may read, and it tries to change the
 * state. A classic method gets this error too. */

/* As keel_fail(), after which a waiting caller gets the error at once, and a tell, event or firing
 * is retried in its place and then goes to the failed list. The first of these skips the retries,
 * and the second has a call retried too. A classic method is never retried for a failure. */
__attribute__((format(printf, 2, 3))) int keel_fail_terminal(struct keel *self, const char *format,
                                                             ...);
__attribute__((format(printf, 2, 3))) int keel_fail_retry(struct keel *self, const char *format,
                                                          ...);

/* Makes an effect outside Keel, and returns 0 or a negative errno. `key` is 32 hexadecimal digits,
 * equal in every attempt, by which the other side can tell a repeat. It may point `result` at bytes
 * that outlast it. It must not change anything through `self`, since a later attempt may skip it.
 */
typedef int keel_step_function(void *context, const char *key, struct keel_bytes *result);

/* Runs `run` and waits until its result is durable, unless an earlier attempt has done so. Steps
 * are told apart by their name, and by the count of equal names before them in this attempt. So to
 * try one again with its key, loop inside `run` or use keel_fail_retry(). A failure is returned and
 * not remembered. `result` may be null. Only for atomic methods. */
int keel_step(struct keel *self, const char *name, keel_step_function *run, void *context,
              struct keel_bytes *result);

/* ---- Calls ---- */

struct keel_call_options {
    size_t size; /* sizeof(struct keel_call_options) */

    /* A repeat of this key, in this application and within 24 hours, runs nothing and gets the
     * first result. */
    const char *idempotency_key;

    /* A call that has not started by then, because the actor is busy or has no host, is withdrawn
     * and fails with -ETIMEDOUT. One that has started never times out, nor does a tell. */
    uint32_t timeout_ms;

    /* A W3C trace context, as in the two HTTP headers. A malformed one fails with -EINVAL. */
    const char *traceparent, *tracestate;
};

/* Calls a method and waits for its result. `result` may be null. If the method fails, the status
 * is -EREMOTEIO and keel_error() is its message. Waits for a host if the type has none. */
int keel_call(struct keel *keel, struct keel_ref target, const char *method,
              struct keel_bytes argument, struct keel_bytes *result);
int keel_call_with(struct keel *keel, struct keel_ref target, const char *method,
                   struct keel_bytes argument, const struct keel_call_options *options,
                   struct keel_bytes *result);

/* Requests a method, and waits only until the request is durable. It is never nested. */
int keel_tell(struct keel *keel, struct keel_ref target, const char *method,
              struct keel_bytes argument);
int keel_tell_with(struct keel *keel, struct keel_ref target, const char *method,
                   struct keel_bytes argument, const struct keel_call_options *options);

/* keel_call() in two halves, to have several calls outstanding. keel_await() reports every
 * failure, and releases the future. Pass it the same handle, once. A method may return without
 * awaiting: the call goes on by itself. `options` may be null. */
struct keel_future *keel_start(struct keel *keel, struct keel_ref target, const char *method,
                               struct keel_bytes argument, const struct keel_call_options *options);
int keel_await(struct keel *keel, struct keel_future *future, struct keel_bytes *result);

/* A call or tell that ends in a callback, which runs once, on a fiber, and may use any function
 * that a task may. `result` lasts until it returns, and is the message if `status` is negative.
 * These take the process's handle, and block only while its credits are used up. `done` and
 * `options` may be null. */
typedef void keel_callback(void *context, int status, struct keel_bytes result);
void keel_call_async(struct keel *keel, struct keel_ref target, const char *method,
                     struct keel_bytes argument, const struct keel_call_options *options,
                     keel_callback *done, void *context);
void keel_tell_async(struct keel *keel, struct keel_ref target, const char *method,
                     struct keel_bytes argument, const struct keel_call_options *options,
                     keel_callback *done, void *context);

/* Runs a task on a fiber, with the process's handle: a caller that costs no thread. */
void keel_spawn(struct keel *keel, void (*task)(struct keel *keel, void *context), void *context);

/* Waits without holding a thread. Ends early if the method is preempted or the process leaves. */
int keel_sleep(struct keel *keel, uint32_t milliseconds);

/* Queues the actor's deletion like a tell: in its turn it is deactivated and its state erased. Its
 * reminders stay. An actor may delete itself. */
int keel_delete(struct keel *keel, struct keel_ref actor);

/* ---- State ----
 *
 * An actor's durable state is a set of named maps from keys to bytes; the map named by null holds
 * its plain entries. Any handle may use any actor's state, and that takes no lock. A method reads
 * its process's earlier writes and everything committed before it started; a read through the
 * process's handle is linearizable. With a store other than the log, these may also fail with
 * -EIO, after which a write may or may not have happened. */

/* Plain entries of the method's own actor. keel_get() returns -ENOENT if there is none. */
int keel_get(struct keel *self, const char *key, struct keel_bytes *value);
int keel_set(struct keel *self, const char *key, struct keel_bytes value);
int keel_unset(struct keel *self, const char *key);

int keel_state_get(struct keel *keel, struct keel_ref actor, const char *map, const char *key,
                   struct keel_bytes *value);
int keel_state_count(struct keel *keel, struct keel_ref actor, const char *map, uint64_t *count);

/* Visits the keys of a map that start with `prefix` (null: all), in byte order, fetching a page at
 * a time. `visit` runs in the caller and may use `keel`; its arguments last until it returns. If
 * it returns anything but 0, the scan stops and returns that. */
int keel_state_scan(struct keel *keel, struct keel_ref actor, const char *map, const char *prefix,
                    int (*visit)(void *context, const char *key, struct keel_bytes value),
                    void *context);

enum keel_change_kind {
    KEEL_SET = 0,
    KEEL_REMOVE = 1,
    KEEL_REMOVE_MAP = 2, /* Ignores `key`. */
    KEEL_REMOVE_ALL = 3, /* Ignores `map` and `key`. */
};

struct keel_change {
    enum keel_change_kind kind;
    const char *map;
    const char *key;
    struct keel_bytes value;
};

/* For a method: return without waiting for the commit. The write still takes effect before the
 * method's later calls and its result do, so with the log as the store it costs no round trip. If
 * it fails, so does the method. */
enum { KEEL_NO_WAIT = 1 };

/* Makes the changes in order, all or none, and waits until they are durable. */
int keel_state_update(struct keel *keel, struct keel_ref actor, const struct keel_change *changes,
                      size_t count, unsigned flags);

/* ---- Reminders ----
 *
 * A durable tell that the cluster makes later. A periodic one has at most one unfinished firing,
 * and does not catch up on periods that it missed. */

struct keel_reminder {
    size_t size;      /* sizeof(struct keel_reminder) */
    const char *name; /* Replaces the actor's reminder of the same name. */
    const char *method;
    struct keel_bytes argument;
    uint64_t due_ms;    /* Since 1970; 0 means now. */
    uint64_t delay_ms;  /* Added to `due_ms`. */
    uint64_t period_ms; /* 0: once. */
};

int keel_remind(struct keel *keel, struct keel_ref actor, const struct keel_reminder *reminder);

/* Cancels the named reminder, or returns -ENOENT; or, for null, all that the actor has. An atomic
 * method always gets 0. */
int keel_reminder_cancel(struct keel *keel, struct keel_ref actor, const char *name);

/* Visits the named reminder if it exists, or all for null, as keel_state_scan() does. It sees only
 * what is committed. */
int keel_reminder_scan(struct keel *keel, struct keel_ref actor, const char *name,
                       int (*visit)(void *context, const struct keel_reminder *reminder),
                       void *context);

/* The C library lets the compiler remember errno's address across calls, which is wrong once a
 * fiber has changed threads. This finds it afresh each time. */
int *keel_errno_location(void);
#undef errno
#define errno (*keel_errno_location())

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
