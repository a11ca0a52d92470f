/* What the files behind keel/actor.h share. Every public function that talks to the cluster is an
 * operation: an action that hands the member a request, and ends with its answer. */
#ifndef KEEL_RUNTIME_SDK_C_INTERNAL_H
#define KEEL_RUNTIME_SDK_C_INTERNAL_H

#include <keel/actor.h>
#include <stdatomic.h>

#include "runtime/member/atomic.h"
#include "runtime/member/copy.h"
#include "runtime/member/object_pool.h"
#include "runtime/sdk/c/scheduler.h"

/* A handle: the process's own, or the `self` of one step of an invocation. */
struct keel {
    struct process *process;
    struct invocation *invocation; /* This and the rest are only for a step. */
    struct list blocks;            /* Results that are freed when the step ends. */
    struct list futures;           /* Calls that the step has not awaited. */
    struct loop_action *sleeper;
    _Atomic bool preempted;
    struct buffer key, changes; /* Kept from step to step, for encoding state. */
};

struct hosted_type {
    struct keel_type given;
    struct atomic_policy policy;
};

struct process {
    struct keel handle;
    struct keel_options options; /* Its texts are not kept. */
    struct hosted_type *types;
    size_t type_count;
    struct buffer offers, methods;
    struct member_handler handler;
    struct loop *loop;
    struct own_node *node; /* Or null. */
    struct scheduler *scheduler;
    int drain_descriptor; /* An eventfd, which a signal handler can write. */
    _Atomic bool joined, ended;
    uint64_t member_id;                 /* Set before `joined`. */
    _Atomic size_t posted_bytes;        /* Asynchronous calls that wait for the loop's holder. */
    struct call_batch *open_call_batch; /* Where threads add them, under the mailbox's lock. */

    /* The rest is for the loop's holder. */
    struct member *member;
    struct error reason; /* Why it ended. */
    struct loop_action *opener;
    struct list servers;       /* Threads in keel_serve(). */
    struct list sleepers;      /* In keel_sleep(). */
    struct list starved;       /* Operations waiting for credit, in order. */
    struct list starved_steps; /* The same for methods, which must never wait behind new work. */
    struct list futures;       /* Started through the process's handle, and not awaited. */
    struct object_pool step_pool, future_pool;
    struct watch drain_watch;
    struct fiber_work fenced;
};

static inline bool is_atomic(const struct keel *keel)
{
    return keel->invocation && keel->invocation->atomic;
}

static inline struct bytes bytes_from_public(struct keel_bytes b)
{
    return bytes_of(b.data, b.size);
}

static inline struct flow_target target_of(struct keel_ref ref)
{
    return (struct flow_target){.kind = ref.id ? FLOW_ACTOR : FLOW_SERVICE,
                                .type = bytes_of_text(ref.type),
                                .id = bytes_of_text(ref.id)};
}

/* ---- operation.c ---- */

/* Zero it, then set the functions. They run with the loop held. */
struct operation {
    /* Gives `request` to the member, as member_send() does, and is called again after -EAGAIN.
     * Returns OPERATION_DONE if there is nothing to wait for. */
    int (*issue)(struct operation *operation, struct error *error);

    /* Optional. Copies what it needs of a successful answer. */
    void (*take)(struct operation *operation, const struct member_answer *answer);

    /* Optional. Takes the place of a failure's return to the caller. */
    void (*refused)(struct operation *operation, const struct error *error);

    struct keel *keel;
    struct member_request request;
    struct loop_action action;
    struct list link;
    struct error *error; /* The caller's; null if nobody waits. */
    int status;
};

enum { OPERATION_DONE = MEMBER_DONE };

/* Issues the operation once there is credit for it, and waits for its answer. */
int operation_perform(struct keel *keel, struct operation *operation);

/* Returns the operation's action, for scheduler_post(). Its `issue` must return only -EAGAIN or
 * OPERATION_DONE, and may free the operation when it returns OPERATION_DONE. */
struct loop_action *operation_action(struct keel *keel, struct operation *operation);

/* Tries the starved operations again. */
void operations_retry(struct process *process);

/* What the caller of perform_record() wants of the answer. */
struct record_reply {
    struct keel_bytes *body; /* Optional. */
    uint64_t removed;
};

/* With `reply` null, returns as soon as the record is on its way. */
int perform_record(struct keel *keel, const struct flow_record *record, struct record_reply *reply);

/* For `issue`. The operation's `take` gets the page, perhaps before this returns. */
int operation_read(struct operation *operation, const struct flow_query *query,
                   struct error *error);

/* A page that outlives its callback. */
struct kept_page {
    struct flow_page page;
    struct buffer memory;
};

/* Replaces the page, which `query` may point into. */
int perform_query(struct keel *keel, const struct flow_query *query, struct kept_page *page);

/* A copy for the user, to be released by keel_free(). Any thread may make one. */
struct keel_bytes block_copy(struct bytes bytes);

/* Makes a step's handle release the block when it ends. Only on the step's own fiber. */
void block_adopt(struct keel *keel, struct keel_bytes bytes);
void blocks_free(struct keel *keel);

/* Reads a public struct that begins with its size, from an older or a newer program. `from` may be
 * null. Fields that the program lacks are zero, and those that we lack must be. */
int take_sized(void *to, size_t size, const void *from, const char *name);

/* For the calling fiber or thread. */
#define sdk_fail(...) fail(scheduler_error(), __VA_ARGS__)

/* ---- types.c: what this process hosts ---- */

/* Also gives the process's handler a `policy`, if any method is atomic. */
int types_copy(struct process *process, struct buffer *offers);

/* Null if there is none. A zero follows `name`. */
const struct hosted_type *types_find(const struct process *process,
                                     const struct flow_target *target);
const struct keel_method *types_find_method(const struct keel_type *type, struct bytes name,
                                            bool *atomic);

/* ---- methods.c: the member's callbacks for those ---- */

void methods_invoke(void *context, struct invocation *invocation);
void methods_preempt(void *context, struct invocation *invocation);
void methods_hasten(void *context, struct invocation *invocation);
void methods_dropped(void *context, struct instance *instance);
void methods_free(struct process *process);

/* ---- calls.c ---- */

/* Lets the calls that a handle has not awaited go on by themselves. With the loop held. */
void futures_abandon(struct list *futures);
void calls_free(struct process *process);

/* ---- own_node.c: a node on the process's loop ---- */

/* Makes `process->node` from its options, and adds what it needs to those of the loop. */
int own_node_plan(struct process *process, struct loop_options *loop, struct error *error);

/* Starts it on the open loop, and points the session at it. */
int own_node_open(struct own_node *own, struct session_options *session, struct error *error);

/* Why the node stopped by itself, or null. That starts a drain. */
const struct error *own_node_failure(const struct own_node *own);

/* After the member is closed, by the loop's only user. Hands leadership over and syncs. */
void own_node_close(struct own_node *own);

/* ---- tasks.c ---- */

void sleeper_interrupt(struct loop_action *action);
void sleepers_interrupt(struct process *process);

#endif
