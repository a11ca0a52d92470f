/* What the flow keeps track of. runtime/machine/flow/internal.h has the rules for changing any of
 * it. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_OBJECTS_H
#define KEEL_RUNTIME_MACHINE_FLOW_OBJECTS_H

#include "engine/base/heap.h"
#include "engine/base/list.h"
#include "engine/base/table.h"
#include "engine/base/tree.h"
#include "log/format/record.h"
#include "runtime/machine/flow/stores.h"
#include "runtime/protocol/flow.h"

/* A message, where it lies in the log. */
struct payload {
    struct excerpt excerpt;
    uint32_t attributes_bytes;
};

/* The first field of every object that a snapshot saves in slices. */
struct object {
    struct list link;
    uint32_t snapshot; /* The last snapshot that contains it. */
    enum { OBJECT_ACTOR, OBJECT_REQUEST, OBJECT_REMINDER, OBJECT_KEY, OBJECT_FAILURE } kind;
};

struct application {
    enum flow_store store;
    struct evidence evidence;
    struct list members;                  /* Live, oldest first. */
    struct tree *types[FLOW_SERVICE + 1]; /* By enum flow_kind. */
    struct tree *keys;
    struct list requests;  /* Oldest first. */
    struct sweep *sweep;   /* Or null. */
    struct list stranded;  /* Requests that wait for room on a host that has departed. Unordered. */
    size_t waiting_count;  /* Of all its requests that wait for room. */
    uint64_t memory;       /* See memory.h. */
    uint64_t offer_memory; /* Of that, what its hosts' offers take. */
    size_t request_count, reminder_count;
    struct tree name;
};

/* An actor type or a service. */
struct type {
    struct application *application;
    enum flow_kind kind;
    struct flow_member **hosts; /* Oldest first. */
    size_t host_count, host_capacity;
    uint64_t turn;      /* Of the hosts, which take work in rotation. */
    uint64_t hash_seed; /* For its actors' ids. */
    size_t request_count;
    size_t counted_actors; /* This and `counted` are memory.c's. */
    bool counted;
    struct list parked;   /* Unordered. */
    struct list waiting;  /* For room on any host. */
    size_t firing_count;  /* Of its requests, those that reminders made, */
    size_t ready_firings; /* and of those, the ones for which flow_is_ready_firing(). */
    struct heap overdue;  /* Reminders that wait for those counts to fall. */
    struct tree *shares;  /* balance.h */
    struct tree *actors;
    struct tree name;
};

/* These numbers are stored. */
enum phase { PHASE_SERVING = 0, PHASE_DRAINING = 1, PHASE_DRAINED = 2, PHASE_DEPARTED = 3 };

struct flow_member {
    struct table_entry entry;
    struct list link;    /* In the flow's `members`, and then its `departed`. */
    struct list sibling; /* In its application's. */
    uint64_t id;
    struct application *application; /* Or null. */
    struct flow_greeting greeting;   /* Points into `greeting_bytes`. Its offers are not used. */
    struct buffer greeting_bytes;
    enum phase phase;
    bool throttled;
    bool vacating;         /* It drains, and has instances to deactivate. */
    bool roster_stale;     /* Somebody has departed since its last FLOW_ROSTER. */
    bool has_withdrawn;    /* So it may hold actors of a type that it does not offer. */
    uint64_t offer_serial; /* Set above all others' whenever it may have gained a method. */
    struct type **offers;
    size_t offer_count, offer_capacity;
    struct list actors, running, sent; /* Unordered. */
    size_t actor_count, running_count, sent_count;
    uint64_t share_total;      /* Of all types: balance.h. */
    struct flow_window taken;  /* Of its window. */
    struct list waiting;       /* For room in its window. */
    struct heap_entry opening; /* While it may have room for some that wait. */
    uint64_t idle_memory;      /* Of the actors that nothing but their placement here keeps. */
};

/* An actor's requests that were sent ahead, which are the first in its queue: pipeline.h. */
struct pipeline {
    struct request *last;
    uint32_t bytes; /* Of their messages. */
    uint16_t count;
    uint16_t window; /* How many there may be. 0 unless its last holder asked for pipelining. */
};

/* Exists while it has a host, a request, state or a reminder. */
struct actor {
    struct object object;
    struct table_entry entry;
    struct type *type;
    struct flow_member *host; /* May have departed: ask flow_host_of(). */
    uint64_t destination; /* The member that it is moving to, or 0. Only while it has requests. */
    struct list placement;
    struct list inside; /* Requests that hold its lock, in the order of arrival. */
    struct list queue;  /* Those that wait for it. Empty if `inside` is. */
    uint64_t hold;
    uint64_t token;   /* Shared by the invocations that run in it. 0 if version 1 began them. */
    uint64_t version; /* Of its state, as its host knows it. 0 once that may be out of date. */
    struct pipeline pipeline;
    uint32_t queued, running;
    uint32_t visit;  /* deadlock.c's. */
    bool vacant;     /* Its host has no instance of it that may be used. */
    bool may_move;   /* A request inside it may be parked until nothing runs in it. Only a hint. */
    bool counted;    /* memory.c's. */
    bool cancelling; /* It has a cancellation: cancellations.h. */
    struct tree *state, *reminders;
    struct tree id;
};

/* The hosts that a step has tried since one of them lacked its method. It tries those with higher
 * offer serials first and then those with lower ones, so a range of serials names them all. Both
 * are 0 if no host has lacked the method. */
struct tried {
    uint64_t oldest, newest;
};

/* A result that a step remembers: memos.h. */
struct memo {
    enum flow_outcome outcome;
    struct payload result;
    struct tree name;
};

/* What the idempotency keys of a step's outside effects are made from. */
struct step_name {
    uint64_t request, step;
};

/* All zeros unless the request waits for room in a window. */
struct room_wait {
    uint64_t serial; /* Its place in the line. */
    uint64_t host;   /* A member, or 0 for any host of its type. */
};

enum { REQUEST_TEXT_INLINE = 32 };

struct request {
    struct object object;
    struct table_entry entry;
    struct list link; /* In the flow's `requests`. */
    struct list in_application;
    uint64_t id;
    uint64_t created; /* This and the other times are steady. */
    enum flow_action action;
    enum flow_origin origin;

    /* The current step. */
    struct type *type;
    struct actor *actor; /* Null for a service, and for a repeat. */
    struct payload payload;
    uint8_t *text; /* The method, then the note. */
    uint32_t method_bytes, note_bytes;
    uint8_t text_inline[REQUEST_TEXT_INLINE];
    struct tree *memos;
    struct tree *remains;       /* Of the failed calls below it: remains.h. */
    struct step_name inherited; /* Of the failed step that it resumes, or zeros. */

    /* Who hears of its end. */
    struct flow_member *sender; /* Null once that has departed. */
    struct list sent;
    uint64_t call; /* The number of the sender's record, while it waits for an answer. */
    struct key *key;
    struct reminder *reminder;
    uint64_t tag; /* Of the struct flow_event that it came from, or 0. */

    /* The stack. Only a running request gains children, so they all belong to its latest attempt.
     */
    struct request *parent;
    struct list sibling;
    struct list children; /* Oldest first. */
    struct memo *memo;    /* Of a remembered call, until it has an answer for its parent. */
    uint32_t depth;
    bool from_atomic;  /* An atomic method made it. */
    bool under_atomic; /* It or a caller in its stack may be `from_atomic`. Only a hint. */

    /* The lock. */
    struct list lock; /* In its actor's `inside` or `queue`, or its key's `repeats`. */
    uint64_t arrival;
    bool inside;
    bool guest;  /* It is inside for its stack's sake alone, and has not started. */
    bool needed; /* A running method has queued a call behind it. */
    bool ahead;  /* It is queued, and its host has it already. */

    /* Running. */
    struct flow_member *host;
    struct list host_link; /* In its host's `running`, its type's `parked`, or a `waiting`. */
    struct room_wait room;
    uint64_t dispatches;
    uint64_t declines; /* The dispatches that ran nothing. */
    uint64_t attempts; /* The other dispatches of this step. */
    uint64_t failures; /* The attempts that failed and were retried. */
    struct tried tried;
    uint64_t retry_at;
    uint64_t deadline, host_deadline; /* Ignored once flow_is_owed(). */
    enum flow_outcome
        abort_reason; /* Unless FLOW_OK: it ends with this, once it and its calls stop. */
    bool preempted;   /* Its host has been told of that. */
    bool detached;
    bool abandoned;      /* Its sender lives, but will drop the answer. */
    bool promised;       /* It must run, though it is a call that has not started. */
    bool waits_for_host; /* A nested call with no timeout of its own: it outwaits a missing host. */
    bool turned_away;    /* Its latest host lacked the type or the application. */

    struct list review_link;
    struct heap_entry timer;

    /* deadlock.c's. */
    struct list suspect;
    uint32_t visit;
};

/* The idempotency key of an unfinished request, or of a result from cluster version 1. */
struct key {
    struct object object;
    struct application *application;
    struct request *request;
    struct list repeats; /* Calls that wait for its answer, oldest first. */
    bool unused;         /* Its request is about to end without having run. */
    enum flow_outcome outcome;
    struct payload result;
    struct heap_entry expiry;
    struct tree name;
};

struct reminder {
    struct object object;
    struct actor *actor;
    uint64_t serial;
    struct payload payload;
    struct log_time due; /* By whichever clock gets there first. */
    uint64_t period;
    uint64_t firings;
    struct request *firing; /* Unfinished. Its timers are stopped meanwhile. */
    struct heap_entry wall_timer, steady_timer;
    bool overdue;   /* Its `wall_timer` is in its type's heap of those, and not in the flow's. */
    struct tree id; /* The value is the method. */
};

#endif
