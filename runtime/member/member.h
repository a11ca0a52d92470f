/* A member: a process's part in the flow, as callbacks on a loop. It turns deliveries into
 * invocations, keeps the instances that it hosts, and matches answers with requests. The C SDK, the
 * sidecar and the simulator are built on it. It has no threads and never blocks.
 *
 * No callback runs inside a call made here, except from member_close() and member_start_next().
 * A callback may call anything but those. */
#ifndef KEEL_RUNTIME_MEMBER_MEMBER_H
#define KEEL_RUNTIME_MEMBER_MEMBER_H

#include "log/client/session.h"
#include "runtime/member/answer.h"
#include "runtime/member/state_store.h"

enum {
    MEMBER_EXIT_FENCED = 75,                 /* For a process whose member ends with -ESTALE. */
    MEMBER_ATTRIBUTES_BYTES_MAX = 80 * 1024, /* The limit on a body is the cluster's. */

    /* For a greeting whose window leaves either out. */
    MEMBER_WINDOW_REQUESTS = 16 * 1024,
    MEMBER_WINDOW_BYTES = 64 * 1024 * 1024,
};

struct atomic_policy;

/* An actor that lives here. It exists from before its activation until `dropped`. */
struct instance {
    struct flow_target target; /* A zero follows each name. */
    bool active;               /* Activation has succeeded, and deactivation has not. */
    bool has_no_deactivation;  /* The owner may set it. A drain then just drops the instance. */
    void *user;
};

enum invocation_step {
    INVOCATION_ACTIVATE,   /* If it succeeds, the same invocation comes again, for its method. */
    INVOCATION_METHOD,     /* A service's invocation has only this step. */
    INVOCATION_DEACTIVATE, /* Only for an active instance: idle, deleted, or about to move. */
};

/* Valid from `invoke` until the call that ends the step, or member_close(). */
struct invocation {
    enum invocation_step step;
    struct flow_delivery delivery; /* Its FLOW_INVOKE. A zero follows each name and the body. */
    struct instance *instance;     /* Null for a service. */

    /* Its request's, which what the step sends inherits. The owner may put another here. */
    struct trace_context trace;
    bool preempted;
    bool atomic;
    void *user; /* Starts null, and survives from activation to the method. */
};

struct member_handler {
    /* Requests are accepted from here on. The store, if any, is reached and its fence raised. */
    void (*joined)(void *context, uint64_t member);

    /* Optional, for an owner that has atomic methods: see runtime/member/atomic.h. Asked once for
     * each FLOW_RUN_METHOD. It calls nothing here, and returns null for a classic method, or else a
     * policy that outlasts the invocation. */
    const struct atomic_policy *(*policy)(void *context, const struct flow_delivery *delivery);

    /* Run the step, and end it, now or later, as "Ending a step" says. A call that is nested in an
     * actor's activation and reenters it comes straight as a method. */
    void (*invoke)(void *context, struct invocation *invocation);

    /* Optional. The step's requests fail with -ECANCELED from here on. It must still be ended. */
    void (*preempt)(void *context, struct invocation *invocation);

    /* Optional. The step has gained FLOW_NEEDED: if it waits for its turn to run, start it. */
    void (*hasten)(void *context, struct invocation *invocation);

    /* Optional. The instance is freed after this. It is still `active` if it goes without a
     * deactivation: because it is stale, after an atomic method's failure, or from member_close().
     */
    void (*dropped)(void *context, struct instance *instance);

    /* Optional. After -EAGAIN: try again. */
    void (*admitting)(void *context);

    /* Optional. The drain is complete, and the owner will call member_leave() in its own time. */
    void (*drained)(void *context);

    /* The last callback but `dropped`, after every request has had its answer. The codes are the
     * session's (0: left, -ESTALE: fenced, ...) and the store's. Running steps may still be ended,
     * to no effect. The owner calls member_close(). */
    void (*ended)(void *context, const struct error *error);
};

struct member_options {
    struct session_options session; /* All but `greeting`. */
    struct flow_greeting greeting;  /* If `store` is set, its kind replaces greeting.store. */
    struct state_store *store; /* Null: state is in the log. Taken over, even if opening fails. */
    uint64_t idle;             /* Deactivates an instance that is idle for this long. 0: never. */
    uint64_t balance_delay;    /* From another host's joining until actors move to it. 0: 2 s. */
    size_t cache_bytes;        /* For atomic methods' state. 0: MEMBER_CACHE_BYTES_DEFAULT. */

    /* Ends a drain or a leave with -ETIMEDOUT once it has waited this long for the cluster alone.
     * 0: never. */
    uint64_t leave_timeout;

    /* Ends a drain in the same way, though methods run, after this long without a leader. */
    uint64_t outage_timeout;
};

/* Copies the options. Fails only if they are malformed. */
int member_open(struct loop *loop, const struct member_options *options,
                const struct member_handler *handler, void *context, struct member **opened,
                struct error *error);

/* Takes no more work, deactivates its instances, and leaves once the flow says that nothing runs
 * here. `ended` follows. */
void member_drain(struct member *member);

/* Leaves after what was sent so far. Steps still running are retried elsewhere. `ended` follows. */
void member_leave(struct member *member);

/* Answers what is outstanding with -ESHUTDOWN, drops the instances, and frees the invocations.
 * Without a leave, the cluster sees a crash. */
void member_close(struct member *member);

/* For an owner that queues steps, and so finds them cold. The first fetches an invocation into the
 * cache. The second reads it, to fetch its instance and its argument. */
void member_prefetch_invocation(const struct invocation *invocation);
void member_prefetch_parts(const struct invocation *invocation);

/* ---- Offers ----
 *
 * For an owner whose application comes and goes. These need no credits, and do nothing unless the
 * member is serving. `offers` is made by flow_put_offer(). In all, a member may have
 * FLOW_OFFERS_MAX. */

int member_offer(struct member *member, struct bytes offers, struct error *error);

/* Their actors move as soon as nothing runs in them. Until then their reentrant calls still come,
 * and so do the invocations that were on their way: run them, or decline them. */
int member_withdraw(struct member *member, struct bytes offers, struct error *error);
void member_withdraw_all(struct member *member);

/* The application has restarted. Every instance is dropped, and is no longer `active`. Requests
 * whose methods it lacked come again. Its offers stay as they are. */
void member_restarted(struct member *member);

/* ---- Ending a step ---- */

/* `outcome` is FLOW_OK or FLOW_FAILED. A failed activation is the request's result. A message over
 * the limits is replaced by a failure that says so. */
void member_return(struct invocation *invocation, enum flow_outcome outcome,
                   struct flow_message message);

/* Only for INVOCATION_METHOD. `flags` is 0 or FLOW_RELEASE_LOCK. A bad name or a message over the
 * limits fails the request instead. */
void member_tail_call(struct invocation *invocation, const struct flow_target *target,
                      struct bytes method, struct flow_message message, uint64_t flags);

/* The host's own failures. enum flow_decline says what the flow does about each. */
enum member_decline {
    MEMBER_LACKS_METHOD = FLOW_LACKS_METHOD, /* With FLOW_MOVABLE, a deactivation may come first. */
    MEMBER_LACKS_TYPE = FLOW_LACKS_TYPE,     /* Also withdraws that offer. */
    MEMBER_ABSENT = FLOW_ABSENT,             /* Also withdraws every offer. */
    MEMBER_INTERRUPTED = FLOW_INTERRUPTED,   /* Only if it is certain to have stopped (G3). */

    /* The instance is dropped, and the invocation comes again, from its activation. The third time,
     * it fails. */
    MEMBER_LACKS_INSTANCE,
};

/* Ends the step without a result. `error` is the request's failure, if it comes to one. Declining a
 * deactivation counts as its success, and withdraws nothing. */
void member_decline(struct invocation *invocation, enum member_decline why,
                    struct flow_message error);

/* Answers the request's caller without ending the step, which keeps its lock and must still be
 * ended. The message is within the limits, and the step is not atomic. */
void member_answer_early(struct invocation *invocation, enum flow_outcome outcome,
                         struct flow_message message);

/* ---- Requests ----
 *
 * `from` is the running step that asks, or null. A step draws on the reserve of credits.
 * Each function copies its arguments and returns 0, or sends nothing and fails with
 *   -EAGAIN      out of credits, or not joined yet: wait for `admitting`
 *   -ECANCELED   `from` is preempted
 *   -ESHUTDOWN   the member is leaving or has left; -ESTALE if it is fenced
 *   -EINVAL, -ENAMETOOLONG, -EMSGSIZE, -ENOSPC */

/* Sends a record of runtime/protocol/flow.h. Records that end a step, deactivate, drain or change
 * offers have functions of their own, and are not sent this way. With FLOW_WANTS_ANSWER, `request`
 * gets the flow's answer; without, it is done once the record is committed, and may be null.
 *
 * A call (FLOW_REQUEST or FLOW_DELETE with FLOW_WANTS_ANSWER) is nested in `from`, unless it names
 * a ticket itself. FLOW_UPDATE goes to the store. If its request is null, it still takes effect
 * before whatever `from` sends later; only the log can promise that, see member_state_in_log(). */
int member_send(struct member *member, const struct invocation *from,
                const struct flow_record *record, struct member_request *request,
                struct error *error);

/* Nobody will read the answers to the outstanding calls of `from`, or to this one call. They still
 * come, and those that are failures go to the failed list too. */
void member_abandon_calls(struct member *member, const struct invocation *from);
void member_abandon_call(struct member *member, const struct member_request *request);

/* Asks any query of runtime/protocol/query.h; those for state go to the store, and take the
 * member's application if they name none. Without `from` it is linearizable. It sees only what is
 * committed: member_read() also sees an atomic method's changes. */
int member_query(struct member *member, const struct invocation *from,
                 const struct flow_query *query, struct member_request *request,
                 struct error *error);

/* Erases all the application's state in an outside store. For state in the log, send FLOW_CLEAR. */
int member_purge_store(struct member *member, struct member_request *request, struct error *error);

/* Sends a record of the topics. It is `head` and then `body`, and only `body` counts as payload.
 * `request` waits for a FLOW_ANSWER. */
int member_send_bytes(struct member *member, const struct invocation *from, struct bytes head,
                      struct bytes body, struct member_request *request, struct error *error);
/* The node's reply is the body of the answer's message. */
int member_query_bytes(struct member *member, const struct invocation *from, struct bytes question,
                       struct member_request *request, struct error *error);

/* What member_send() would say of the record's names and sizes. */
int member_check(const struct member *member, const struct flow_record *record,
                 struct error *error);

/* ---- Keys of state ----
 *
 * Every SDK shows an actor's state as plain entries and named maps. Both live in one ordered space:
 *
 *   plain entry   u8 0, key
 *   map entry     u8 1, blob map, key */

struct state_key {
    bool in_map;
    struct bytes map, key;
};

/* With an empty `key`, this is the prefix of the whole map, or of all plain entries. */
void state_key_put(struct buffer *out, const struct state_key *key);
bool state_key_take(struct bytes in, struct state_key *key);

/* ---- Inspection ---- */

uint64_t member_id(const struct member *member); /* 0 until joined. */
struct bytes member_application(const struct member *member);
size_t member_payload_max(const struct member *member);
bool member_state_in_log(const struct member *member);

/* The instance after `instance`, or the first if that is null. Finish a walk within one callback.
 */
struct instance *member_next_instance(const struct member *member, const struct instance *instance);

#endif
