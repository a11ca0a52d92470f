/* The flow: the state machine that folds the log into actors, locks and unfinished requests, and
 * tells each member what to run. It is pure (log/service/machine.h). docs/guarantees.md states its
 * rules, and runtime/machine/flow/internal.h describes how it keeps them. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_FLOW_H
#define KEEL_RUNTIME_MACHINE_FLOW_FLOW_H

#include "log/service/machine.h"
#include "runtime/protocol/query.h"

struct flow;

/* Past these, records are refused with FLOW_OVERLOADED, and a join with a message. They change
 * what applying does, so the log carries them: limits.c. */
struct flow_limits {
    uint64_t member_credits; /* FLOW_MEMBER_CREDITS */
    uint64_t requests;       /* Unfinished. Running methods have a quarter as many in reserve. */
    uint64_t reminders;
    uint64_t keys;        /* Idempotency keys. */
    uint64_t state_bytes; /* Keys and values. */
    uint64_t stores;      /* Applications with a recorded store. */

    /* These two refuse nothing: past them, the failed list gives up its oldest entries. */
    uint64_t failure_bytes; /* Names, arguments and errors, and 1 KiB for each entry. */
    uint64_t failure_lifetime;
};

extern const struct flow_limits flow_default_limits;

struct flow_options {
    uint64_t hash_seed;               /* Secret. No behaviour depends on it. */
    const struct flow_limits *limits; /* Null for the defaults. Only tests lower them. */
};

struct flow *flow_open(const struct flow_options *options);
void flow_close(struct flow *flow);

struct machine *flow_machine(struct flow *flow);
uint32_t flow_cluster_version(const struct flow *flow);

/* What became of the latest record, for an administrator: one who is no member gets no delivery. */
struct flow_result {
    enum flow_outcome outcome;
    uint64_t added, removed;
};

struct flow_result flow_last_result(const struct flow *flow);

/* ---- Inspection. None of this changes what the flow does. ---- */

/* A hole in an answer, to be filled from the log. */
struct flow_hole {
    size_t offset;
    struct excerpt excerpt;
};

struct flow_answer {
    struct buffer page;
    struct flow_hole *holes;
    size_t hole_count, hole_capacity;
};

/* Fills in a zeroed answer, which flow_answer_free() releases. `wall` is the asker's time, by
 * which ages go on growing while the log is idle. Fails with -EINVAL. */
int flow_inspect(struct flow *flow, const struct flow_query *query, uint64_t wall,
                 struct flow_answer *answer, struct error *error);
void flow_answer_free(struct flow_answer *answer);

/* The application of a live member. Valid until the next record. */
struct bytes flow_member_application(const struct flow *flow, uint64_t member);

/* A member sees its own application, and an administrator all of them. */
bool flow_member_may_read(const struct flow *flow, uint64_t member, struct bytes application);

/* Whether a nested call has had to wait since the last search. Only that can close a cycle. */
bool flow_may_deadlock(const struct flow *flow);

/* Describes, in a sentence each, the cycles of waits that have closed since the last search. */
void flow_find_deadlocks(struct flow *flow, void (*found)(void *context, struct bytes sentence),
                         void *context);

/* What an operator should hear of, since no caller will. */
enum flow_notice {
    FLOW_NOTICE_DECLINED, /* A request has begun to wait for a host that has its method. */
    FLOW_NOTICE_FAILED,   /* One has entered the failed list. */
    FLOW_NOTICE_LOST,     /* One has left it by age or for room, unhandled. */
    FLOW_NOTICES,
};

struct flow_observer {
    /* Runs while a record is applied, so it must not touch the flow. */
    void (*notice)(struct flow_observer *observer, enum flow_notice notice, struct bytes sentence);
};

/* Borrows the observer. */
void flow_observe(struct flow *flow, struct flow_observer *observer);

#define FLOW_COUNTERS(X)                                                                           \
    X(calls)                                                                                       \
    X(tells)                                                                                       \
    X(tail_calls)                                                                                  \
    X(dispatches)                                                                                  \
    X(reentries)                                                                                   \
    X(completions)                                                                                 \
    X(interruptions)                                                                               \
    X(retries)                                                                                     \
    X(backoffs)                                                                                    \
    X(declines)                                                                                    \
    X(failures)                                                                                    \
    X(failures_lost)                                                                               \
    X(parkings)                                                                                    \
    X(timeouts)                                                                                    \
    X(cancellations)                                                                               \
    X(preemptions)                                                                                 \
    X(kills)                                                                                       \
    X(refusals)                                                                                    \
    X(repeats)                                                                                     \
    X(placements)                                                                                  \
    X(deactivations)                                                                               \
    X(deletions)                                                                                   \
    X(updates)                                                                                     \
    X(firings)                                                                                     \
    X(events)

#define FLOW_LEVELS(X)                                                                             \
    X(members)                                                                                     \
    X(actors)                                                                                      \
    X(requests)                                                                                    \
    X(running)                                                                                     \
    X(declined)                                                                                    \
    X(failed)                                                                                      \
    X(parked)                                                                                      \
    X(reminders)                                                                                   \
    X(idempotency_keys)                                                                            \
    X(state_keys)                                                                                  \
    X(state_bytes)

/* Counters cover the records that this replica has applied since it started. */
struct flow_stats {
#define FLOW_FIELD(name) uint64_t name;
    FLOW_COUNTERS(FLOW_FIELD)
    FLOW_LEVELS(FLOW_FIELD)
#undef FLOW_FIELD
};

struct flow_stats flow_stats(const struct flow *flow);

/* ---- The topics: a second machine behind the flow's ---- */

/* Its sections of the snapshot, and the numbers of its limits. */
enum {
    FLOW_TOPICS_SECTION_FIRST = SNAPSHOT_MACHINE + 16,
    FLOW_TOPICS_LIMIT_FIRST = MACHINE_LIMIT_FIRST + 24,
};

struct flow_topics {
    /* Gets the records from FLOW_TOPICS_FIRST to FLOW_TOPICS_LAST, a tick whenever its deadline
     * has come, joins (which it may not refuse), departures, recoveries, and every checkpoint call.
     */
    struct machine *machine;

    bool (*is_record_type)(unsigned type);

    /* The tell with this tag has ended, in whatever way. It may call flow_tell_event(). */
    void (*finished)(struct machine *machine, uint64_t tag);

    /* An application was purged: forget its subscriptions. Its tells still finish. */
    void (*purged)(struct machine *machine, struct bytes application);
};

/* Before the first record or snapshot. Borrows the machine, and sets its `output`. */
void flow_attach_topics(struct flow *flow, const struct flow_topics *topics);

struct flow_event {
    struct bytes application;
    struct flow_target target;
    struct bytes method;
    struct bytes note;   /* Copied, and handed to the host. At most FLOW_DETAILS_BYTES_MAX. */
    struct excerpt body; /* The flow keeps its record until the tell has ended. */
    uint64_t tag;        /* Not 0. */
};

/* Whether some member of the application offers the target's type, and is not draining. */
bool flow_has_host(const struct flow *flow, struct bytes application,
                   const struct flow_target *target);

/* Changes whenever an answer of flow_has_host() may have. It differs between replicas. */
uint64_t flow_host_changes(const struct flow *flow);

/* Issues a tell, only from the topics' apply(), depart() or `finished`. As it is part of applying
 * the record that also moves the subscription on, each event becomes a tell exactly once. It is
 * never refused: bound the unfinished ones. The names must be within the protocol's limits. */
void flow_tell_event(struct flow *flow, const struct flow_event *event);

#endif
