/* What members and the flow say to each other: a greeting when joining, then records one way and
 * deliveries the other. runtime/protocol/query.h has the reads. Every number here is stored.
 *
 * A decoded struct points into its input. Decoders ignore trailing fields, so a later version may
 * add some. Durations are nanoseconds, and 0 means none. */
#ifndef KEEL_RUNTIME_PROTOCOL_FLOW_H
#define KEEL_RUNTIME_PROTOCOL_FLOW_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"
#include "engine/base/reader.h"
#include "log/format/version.h"
#include "runtime/protocol/trace.h"

enum {
    FLOW_VERSION = CLUSTER_VERSION_2, /* The cluster version that this build's members need. */

    FLOW_NAME_BYTES_MAX = 4 * 1024,    /* An application, actor type, service or member. */
    FLOW_ID_BYTES_MAX = 8 * 1024,      /* An actor's id, a reminder's, or an idempotency key. */
    FLOW_METHOD_BYTES_MAX = 16 * 1024, /* A method, or a service's path. */
    FLOW_KEY_BYTES_MAX = 32 * 1024,    /* A key of an actor's state, by flow_key_bytes(). */
    FLOW_DETAILS_BYTES_MAX = 4 * 1024,
    FLOW_OFFERS_MAX = 4096, /* Types and services of one member. */
    FLOW_DEPTH_MAX = 32768, /* Nested calls in one stack. */

    /* A member with this many unfinished requests is throttled until a quarter of them have ended.
     * As many again are the reserve for its running methods; past that, requests are refused. */
    FLOW_MEMBER_CREDITS = 256 * 1024,

    FLOW_EFFECTS_MAX = 1024,       /* Tells, events and reminders of one commit. */
    FLOW_MEMORIES_MAX = 64 * 1024, /* Of one step. */
    FLOW_MEMORY_NAME_BYTES_MAX = 64,
    FLOW_MEMORY_DIGEST_BYTES = 32, /* With which the names of equal calls' memories begin. */
    FLOW_AHEAD_MAX = 1024,         /* Invocations of one actor that are sent before their turn. */
    FLOW_RETRIES_DEFAULT = 10,

    FLOW_ID_BYTES_USUAL = 16, /* How much of an id is prefetched with its actor. */

    FLOW_CROWD = 1024, /* A host that limits its running methods must allow more than this. */
};

/* The first byte of a record, delivery or query from here on belongs to the topics. */
enum { FLOW_TOPICS_FIRST = 64, FLOW_TOPICS_LAST = 127 };

/* The one byte that the leader logs in place of a record that its sender has no right to. */
enum { FLOW_FORBIDDEN = 63 };

enum flow_kind { FLOW_ACTOR = 0, FLOW_SERVICE = 1 };

struct flow_target {
    enum flow_kind kind;
    struct bytes type; /* Or the service. Never empty. Types and services are separate names. */
    struct bytes id;   /* Ignored for a service. */
};

/* Arguments or a result. The flow reads neither part, and never copies them. */
struct flow_message {
    struct bytes attributes; /* For members to agree on: a content type, a status, headers. */
    struct bytes body;
};

/* One attempt at one step of a request. */
struct flow_ticket {
    uint64_t request;  /* From 1, never reused. Tail calls and retries keep it. */
    uint64_t dispatch; /* Counts the request's dispatches from 1. */
};

enum flow_outcome {
    FLOW_OK = 0,
    FLOW_FAILED = 1,       /* The method's own error, which the message describes. */
    FLOW_TIMED_OUT = 2,    /* Withdrawn before it started. */
    FLOW_NO_HOST = 3,      /* The same, because nobody offers the type. */
    FLOW_CANCELLED = 4,    /* The same, because its caller failed. */
    FLOW_PREEMPTED = 5,    /* Stopped, because a caller in its stack failed or was killed. */
    FLOW_KILLED = 6,       /* By an operator. */
    FLOW_OVERLOADED = 7,   /* Refused: a limit on requests, reminders, keys or state is reached. */
    FLOW_TOO_DEEP = 8,     /* Refused: FLOW_DEPTH_MAX. */
    FLOW_INVALID = 9,      /* Refused: malformed, or of a type that this version lacks. */
    FLOW_NOT_FOUND = 10,   /* No such request, or the actor is not placed on this member. */
    FLOW_BUSY = 11,        /* What the record names is in use, or not in a state that allows it. */
    FLOW_WRONG_STORE = 12, /* Refused: the application's state is not kept in the log. */
    FLOW_DENIED = 13,      /* Refused: not this member's application. */
    FLOW_NO_TOPIC = 14,    /* Refused: no such topic or partition. */
    FLOW_TOPICS_FULL = 15, /* Refused: a limit on topics or subscriptions is reached. */
    FLOW_NO_METHOD = 16,   /* In the failed list: killed while no host had its method. */
    FLOW_CONFLICT = 17,    /* Refused: the state has changed since the commit's dispatch. */
    FLOW_REENTERED = 18,   /* Refused: a FLOW_READ_ONLY invocation has changed the state. */
    FLOW_NO_MEMORY = 19,   /* Refused: the memory budget has no room for it. */
    FLOW_NO_SPACE = 20,    /* Refused: the disks are full. */
    FLOW_LOST = 21,        /* It has ended, and a salvage gave up its result. Never stored. */
    FLOW_NO_KEY = 22,      /* Refused: an event for a compacted topic has no key. */
};

const char *flow_outcome_name(enum flow_outcome outcome); /* One word, e.g. "timed-out". */
const char *flow_outcome_text(enum flow_outcome outcome); /* The cause and the remedy. */

/* ---- The greeting ---- */

enum flow_store { FLOW_STORE_ANY = 0, FLOW_STORE_LOG = 1, FLOW_STORE_REDIS = 2 };

/* What becomes of the calls of a failed caller. */
enum flow_policy {
    FLOW_POLICY_ANY = 0,
    FLOW_POLICY_AWAIT = 1,
    FLOW_POLICY_CANCEL = 2,
    FLOW_POLICY_PREEMPT = 3,
};

enum flow_greeting_flags {
    FLOW_ADMINISTRATOR = 1 << 0, /* May retry, kill and clear in every application. */
    FLOW_ATOMIC = 1 << 1,        /* Has atomic methods, and so needs the log as its store. */

    /* Its methods may wait for calls that name no parent. So while it runs any, its calls do not
     * wait for the window of another such host. */
    FLOW_UNTRACKED_CALLS = 1 << 2,

    FLOW_BALANCES = 1 << 6, /* Follows FLOW_BALANCE, FLOW_ADOPT and FLOW_VACATE. */
};

/* How much a host takes at once. The flow keeps the rest, but for what a running method waits for.
 * 0 is no limit. Only a greeting of version 2 has one. */
struct flow_window {
    uint64_t requests;
    uint64_t bytes; /* Of their arguments. */
};

struct flow_greeting {
    uint32_t version; /* The cluster version that it needs. 0 stands for FLOW_VERSION. */
    uint64_t flags;
    struct bytes application; /* Empty: the member only administers, or only uses topics. */
    struct bytes name;        /* For listings, e.g. "host:pid". */
    struct bytes details;     /* For other members, which read it in listings. */
    enum flow_store store;    /* The first choice is recorded, and any other is refused. */
    enum flow_policy policy;  /* The application follows its newest live member that has one. */
    uint64_t busy_timeout;    /* For calls that queue at this member's actors. */
    struct bytes offers;      /* Made by flow_put_offer(). */
    struct flow_window window;
    struct bytes methods; /* Of its actor types, if it knows them: methods.h. */
};

void flow_put_greeting(struct buffer *out, const struct flow_greeting *greeting);
int flow_take_greeting(struct bytes in, struct flow_greeting *greeting, struct error *error);

/* The version that a greeting states, even a later one. 1 if it is no greeting. */
uint32_t flow_greeting_version(struct bytes in);

/* This and the other list decoders return false at the end, and on failure of the reader. */
void flow_put_offer(struct buffer *offers, enum flow_kind kind, struct bytes type);
bool flow_take_offer(struct reader *offers, struct flow_target *offer);

/* ---- Records ---- */

/* Why a host gives an invocation back. Only an interruption counts as an attempt. */
enum flow_decline {
    /* Each other host of the type is tried once. After that, a call that has never started gets
     * the message as its failure, and anything else waits for a host to join, offer or restart. */
    FLOW_LACKS_METHOD = 0,
    FLOW_LACKS_TYPE = 1,  /* Also withdraws that offer. */
    FLOW_ABSENT = 2,      /* The application is not there. Also withdraws every offer. */
    FLOW_INTERRUPTED = 3, /* The method may have started, and has certainly stopped. */
    FLOW_VACATED = 4,     /* For FLOW_VACATE. Without FLOW_NO_INSTANCE, the actor stays. */
};

enum { FLOW_FAILURES_PER_RECORD = 256 };

/* Each type with the fields that it uses. A record that is refused gets a FLOW_ANSWER. One that
 * succeeds gets it only with FLOW_WANTS_ANSWER; otherwise the session's `applied` is the sign. */
enum flow_record_type {
    /* target, name (the method), ticket (the parent), timeout, host_timeout, key, message.
     * With FLOW_WANTS_ANSWER it is a call, answered when it ends; without, a tell, which has no
     * parent and no timeouts. A call whose parent is zero or no longer running is a root.
     * With FLOW_REMEMBERED, `key` names a memory of the parent's step, and the parent must run. */
    FLOW_REQUEST = 1,

    /* ticket, outcome (FLOW_OK or FLOW_FAILED), message. Ends an invocation. */
    FLOW_RETURN = 2,

    /* target, name, ticket, message. Ends an invocation and issues the request's next step. */
    FLOW_TAIL_CALL = 3,

    /* target, ticket, message.body (changes, made by flow_put_change()). Applies all, in order, or
     * none. The answer counts the keys `added` and `removed`. An invocation that does not wait for
     * its write gives its ticket: a refusal then preempts it, and becomes its caller's answer. */
    FLOW_UPDATE = 4,

    /* target. Its host finds it idle. A FLOW_RUN_DEACTIVATE follows, or the refusal FLOW_BUSY, or
     * FLOW_NOT_FOUND: the actor has left this host, which just drops the instance. */
    FLOW_DEACTIVATE = 5,

    /* target, ticket, timeout, host_timeout. Queues as a call or tell does, but never reenters. */
    FLOW_DELETE = 6,

    /* message.body (offers). Adds to what the greeting offered. */
    FLOW_OFFER = 7,

    /* The member takes no more work, and its actors move as they fall idle. Until FLOW_DRAINED it
     * still gets reentrant calls, and calls that a running method needs and nobody else can take.
     * With FLOW_VACATING it is asked to deactivate each actor that moves, and FLOW_DRAINED waits
     * for a second record, without that flag. That one is refused with FLOW_BUSY if an invocation
     * has crossed it, and is to be sent again once the member is empty. */
    FLOW_DRAIN = 8,

    /* target, name (the method), key (the reminder's id), due, period, message. The answer has
     * `added` 1, or `removed` 1 as well if it replaced one. */
    FLOW_REMIND = 9,

    /* target, key. Cancels one reminder, or with FLOW_ALL the actor's. The answer has `removed`. */
    FLOW_UNREMIND = 10,

    FLOW_RETRY = 11, /* ticket.request. Cuts its back-off short. */
    FLOW_KILL = 12,  /* ticket.request. Answers its caller, and preempts it and its nested calls. */

    /* name (an application). Kills its requests, and counts them in `removed`. With FLOW_ALL also
     * erases its state, reminders, idempotency keys, failed list and choice of store. It is
     * answered when all that is done, which may take many ticks. */
    FLOW_CLEAR = 13,

    /* The rest need cluster version 2. */

    /* message.body (offers), or FLOW_ALL. Their actors move as soon as nothing runs in them. */
    FLOW_WITHDRAW = 14,

    FLOW_DECLINE = 15, /* ticket, decline, message (an error). Gives an invocation back. */

    /* The member's application has restarted, and may have the methods that it lacked. */
    FLOW_RESTARTED = 16,

    /* name (an application), ticket.request (a failure's number). Takes it off the failed list, to
     * issue it as a new request or to forget it. With FLOW_ALL it takes the oldest of those up to
     * that number, at most FLOW_FAILURES_PER_RECORD. The answer counts them in `removed`. */
    FLOW_RETRY_FAILED = 17,
    FLOW_DROP_FAILED = 18,

    /* name (an application, if an operator sends it), message.body (a flow_store_note). */
    FLOW_STORE_NOTE = 19,

    /* ticket, or else message.body (the numbers of the member's records, as rising u64s). The
     * makers of that invocation's outstanding calls, or of those calls, have gone. The calls run on
     * and are answered, and a failure is kept as well. */
    FLOW_ABANDON = 20,

    /* timeout. Sets how long the failed lists keep an entry, unless it is 0. The answer has the
     * former time in `removed`. Only for an administrator. */
    FLOW_KEEP_FAILED = 21,

    /* ticket, version, outcome, retry, changes, effects, message, and with FLOW_CONTINUES target
     * and name. Ends an atomic invocation as a FLOW_RETURN or FLOW_TAIL_CALL would, and applies the
     * changes to its actor's state and the effects with it, or does none of that. A failure has no
     * changes or effects, and its host drops the instance.
     *
     * The host need not follow it up. After FLOW_CONFLICT the request is dispatched again, and any
     * other refusal counts as the method's failure. */
    FLOW_COMMIT = 22,

    /* ticket, key (a name), message. Keeps the message until the invocation's step ends. */
    FLOW_REMEMBER = 23,

    FLOW_RECALL = 24, /* ticket, key. Answered with that message, or with FLOW_NOT_FOUND. */

    /* name (an application), timeout. Sets how long its idempotency keys are kept, unless that is
     * 0. The answer has the former time in `removed`. */
    FLOW_KEEP_KEYS = 25,

    /* target. Its host would give it up. It moves before its next method, or the refusal is
     * FLOW_NO_HOST: this host has no more than its share of the type. */
    FLOW_SHED = 26,
};

enum flow_record_flags {
    FLOW_WANTS_ANSWER = 1 << 0,
    FLOW_DETACHED = 1 << 1,     /* Request: runs on though its caller fails, whatever the policy. */
    FLOW_RELEASE_LOCK = 1 << 2, /* Tail call to the same actor: go to the back of its queue. */
    FLOW_NO_INSTANCE = 1 << 3,  /* Return, decline: none is left, so forget the placement. */
    FLOW_RELATIVE = 1 << 4,     /* Remind: `due` is a delay, and not a time since 1970. */
    FLOW_ALL = 1 << 5,
    /* Return: only answers the caller. The invocation keeps its lock, and still has to end. */
    FLOW_STILL_RUNNING = 1 << 6,
    FLOW_REMEMBERED = 1 << 7, /* Request: a nested call that its caller's retries do not repeat. */
    FLOW_CONTINUES = 1 << 8,  /* Commit: it ends in a tail call. */
    FLOW_RETRY_CALL = 1 << 9, /* Commit: retry a failure even though a caller waits. */
    FLOW_PIPELINE = 1 << 10,  /* Commit: the host takes this actor's requests with FLOW_AHEAD. */

    /* Commit: the leader has emptied it, because its sender has no right to one of its effects. */
    FLOW_UNAUTHORISED = 1 << 11,

    /* Update, commit: it stands for a record that the disks had no room for (growth.h). */
    FLOW_UNSTORED = 1 << 12,

    FLOW_FROM_ATOMIC = 1 << 13, /* Request: its parent is atomic. FLOW_REMEMBERED says so too. */

    FLOW_VACATING = 1 << 18, /* Drain: the host has instances to deactivate first. */
};

/* How a step that fails is retried. Each delay is twice the one before. */
struct flow_retry {
    uint64_t limit;          /* Retries. 0 makes the failure terminal. */
    uint64_t first, longest; /* 0: 100 ms, and 30 s. */
};

struct flow_record {
    enum flow_record_type type;
    uint64_t flags;
    struct flow_target target;
    struct bytes name;
    struct flow_ticket ticket;
    uint64_t timeout;      /* Withdraws a call that has not started by then. */
    uint64_t host_timeout; /* The same, if nobody offers its type. Not for a nested call. */
    struct bytes key;      /* For a request, its idempotency key or empty. */
    enum flow_outcome outcome;
    enum flow_decline decline;
    uint64_t due, period;
    uint64_t version; /* Of the state, as in the dispatch. */
    struct flow_retry retry;
    struct bytes changes; /* Made by flow_put_change(). */
    struct bytes effects; /* Made by flow_begin_effect(). */
    struct flow_message message;
    struct trace_context
        trace; /* Encoding adds it to the attributes, and decoding leaves it there. */
};

bool flow_is_record_type(unsigned type);
/* Fails with -EINVAL or -ENAMETOOLONG. Only a record that passes may be encoded. */
int flow_check_record(const struct flow_record *record, struct error *error);

/* At least the encoded size, for session_admit(). */
size_t flow_record_bytes(const struct flow_record *record);

/* The message's body comes last, so the caller may append more of it. */
void flow_put_record(struct buffer *out, const struct flow_record *record);
bool flow_take_record(struct bytes in, struct flow_record *record);

/* The actor that a record names, if any. The rest of the record is not checked. */
bool flow_peek_record_actor(struct bytes in, struct flow_target *actor);

enum flow_change_type {
    FLOW_SET = 1,
    FLOW_REMOVE = 2,
    FLOW_REMOVE_RANGE = 3,  /* From `key` up to but excluding `value`; if that is empty, the end. */
    FLOW_REMOVE_PREFIX = 4, /* Every key that starts with `key`. */
};

struct flow_change {
    enum flow_change_type type;
    struct bytes key, value;
};

void flow_put_change(struct buffer *changes, const struct flow_change *change);
bool flow_take_change(struct reader *changes, struct flow_change *change);

/* The size of a key and of its map's name, without what members put before them to tell the two
 * apart. Version 1 counted that too. */
size_t flow_key_bytes(struct bytes key);

/* Appends the end of the range of keys that start with `prefix`: nothing if it has no end. */
void flow_put_prefix_end(struct buffer *out, struct bytes prefix);

/* An effect is a whole record, appended between these two calls: a FLOW_REQUEST or FLOW_DELETE that
 * is a tell, a FLOW_REMIND, a FLOW_UNREMIND, or a TOPICS_PUBLISH with no idempotency key. None is
 * answered. `start` is what the first call returned. */
size_t flow_begin_effect(struct buffer *effects);
void flow_end_effect(struct buffer *effects, size_t start);
bool flow_take_effect(struct reader *effects, struct bytes *effect);

/* The effects of a FLOW_COMMIT, or none for any other record. Nothing else is checked. */
struct bytes flow_peek_effects(struct bytes in);

/* ---- Deliveries ---- */

enum flow_delivery_type {
    /* ticket, target, method, action, origin, flags, attempt, epoch, hold, note, version, step,
     * outer, first_request, message. End it with exactly one FLOW_RETURN, FLOW_TAIL_CALL,
     * FLOW_COMMIT or FLOW_DECLINE. A host that has no instance of the actor activates one first, as
     * part of the invocation. */
    FLOW_INVOKE = 1,

    /* sequence (of the record that it answers), outcome, added, removed, flags, message. The flags
     * are FLOW_REMEMBERS for an error that the caller's step remembers, or FLOW_REFUSED. */
    FLOW_ANSWER = 2,

    /* ticket. Fail the invocation's runtime calls from here on. It has no nested call left, and
     * still ends in the usual way, though its result is dropped. */
    FLOW_PREEMPT = 3,

    /* epoch, members. Only with FLOW_STORE_REDIS: on joining, and after any member of the
     * application has gone, before the next FLOW_INVOKE. Raise the fence before running that. */
    FLOW_ROSTER = 4,

    FLOW_THROTTLE = 5, /* Admit no new work: see FLOW_MEMBER_CREDITS. */
    FLOW_UNTHROTTLE = 6,
    FLOW_DRAINED = 7, /* Nothing runs here, and nothing more will come: leave. */

    /* ticket. A running method has come to wait for this invocation's lock, so do not keep it
     * waiting behind other work. Only to a host with at least FLOW_CROWD invocations. */
    FLOW_HASTEN = 8,

    /* ticket. This invocation, sent with FLOW_AHEAD, does not count, and its records are refused.
     * It needs no end. The actor's next holder is FLOW_FRESH. */
    FLOW_REVOKE = 9,

    /* As FLOW_INVOKE, but a salvage gave up its message. Fail it for good, without running it. */
    FLOW_INVOKE_LOST = 10,

    FLOW_BALANCE = 11, /* Another host has fewer actors: name some in FLOW_SHED records. */

    /* target. This idle actor has moved here. Any instance of it is stale, and its next invocation
     * need not be FLOW_FRESH. Send FLOW_DEACTIVATE if it stays idle. */
    FLOW_ADOPT = 12,
};

enum flow_action {
    FLOW_RUN_METHOD = 0,
    /* Deactivate the instance if there is one. On FLOW_FAILED the placement stays. */
    FLOW_RUN_DEACTIVATE = 1,
    /* The same, and erase its state if that is outside the log. FLOW_OK erases that in the log. */
    FLOW_RUN_DELETE = 2,
};

enum flow_origin {
    FLOW_FROM_CALL = 0,
    FLOW_FROM_TELL = 1,
    FLOW_FROM_REMINDER = 2,
    FLOW_FROM_EVENT = 3,
};

enum flow_invoke_flags {
    FLOW_FRESH = 1 << 0,     /* Any instance that the host still has is stale: drop it first. */
    FLOW_TAIL_STEP = 1 << 1, /* The message comes from a tail call, and not from the origin. */
    FLOW_NESTED = 1 << 2,    /* Another request waits for this one. */
    /* It joins running invocations of its actor, and is nested in none of them. If one of those is
     * activating the instance, wait for that. */
    FLOW_BESIDE = 1 << 3,
    FLOW_NEEDED = 1 << 4,    /* A running method already waits for it, as in FLOW_HASTEN. */
    FLOW_MOVABLE = 1 << 5,   /* The type has other hosts, so declining may move the actor. */
    FLOW_STATELESS = 1 << 6, /* The actor has no state. Only to a FLOW_ATOMIC host. */
    FLOW_REMEMBERS = 1 << 7, /* Earlier attempts at this step have left memories. */
    FLOW_READ_ONLY = 1 << 8, /* It re-enters an atomic method, so it may not change the state. */

    /* It is still queued. Start it once the actor's earlier invocations have sent their ends. It
     * has the lock if no FLOW_REVOKE comes before those are applied. */
    FLOW_AHEAD = 1 << 9,

    /* For an answer: the record itself was refused, so a request has had no effect. A call that has
     * run can end with the same outcome, if a later step or write of it is refused. */
    FLOW_REFUSED = 1 << 10,

    /* The actor is moving. Run no method: deactivate the instance, and decline with FLOW_VACATED.
     * It has no message. */
    FLOW_VACATE = 1 << 14,
};

struct flow_delivery {
    enum flow_delivery_type type;
    struct flow_ticket ticket;
    struct flow_target target;
    struct bytes method;
    enum flow_action action;
    enum flow_origin origin;
    uint64_t flags;
    uint64_t attempt;  /* At this step, from 1. */
    uint64_t epoch;    /* An invocation's fencing token, or a roster's epoch. */
    uint64_t hold;     /* Never reused; shared by all invocations until the lock passes on. */
    struct bytes note; /* What the topics said of an event. */

    /* Of the actor's state: never reused, and 0 for a service. The host's own commits leave it as
     * it is, so a copy that the host keeps up to date is good for as long as this stays equal. */
    uint64_t version;
    uint64_t step;          /* Equal in all attempts at a step, and higher in the next. */
    uint64_t outer;         /* With FLOW_READ_ONLY: the nearest atomic caller in its actor. */
    uint64_t first_request; /* If it resumes a step that failed: that one's first request. Or 0. */
    uint64_t sequence;
    enum flow_outcome outcome;
    uint64_t added, removed;
    struct bytes members; /* Varints, ascending: the application's live members at `epoch`. */
    struct flow_message message;
};

/* Writes the head, which takes only the size of the attributes from the message. */
void flow_put_delivery(struct buffer *head, const struct flow_delivery *delivery);

/* Writes what takes the place of a head whose message is lost: a FLOW_INVOKE_LOST, or the answer
 * FLOW_LOST. */
void flow_put_lost_delivery(struct buffer *out, struct bytes head);

/* False if it is malformed. A type that this version lacks decodes with no fields: skip it. */
bool flow_take_delivery(struct bytes head, struct bytes payload, struct flow_delivery *delivery);

/* The actor of a FLOW_INVOKE, if that is what it is. The rest of the head is not checked. */
bool flow_peek_invoked_actor(struct bytes head, struct flow_target *actor);

/* ---- Parts that the queries and the snapshot share ---- */

void flow_put_target(struct buffer *out, const struct flow_target *target);
struct flow_target flow_take_target(struct reader *reader);

/* A varint that fails the reader if it exceeds `max`. */
uint64_t flow_take_at_most(struct reader *reader, uint64_t max);

#endif
