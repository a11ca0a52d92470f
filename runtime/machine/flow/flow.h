/* The flow: the state machine that folds the log into actors, locks and unfinished requests, and
 * tells each member what to run. It is pure (log/service/machine.h). docs/guarantees.md states its
 * rules, and runtime/machine/flow/internal.h describes how it keeps them. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_FLOW_H
#define KEEL_RUNTIME_MACHINE_FLOW_FLOW_H

#include "engine/base/histogram.h"
#include "log/service/machine.h"
#include "runtime/machine/keys/keys.h"
#include "runtime/protocol/query.h"

struct flow;

/* Past these, records are refused with FLOW_OVERLOADED, and a join with a message. They change
 * what applying does, so the log carries them: limits.c. */
struct flow_limits {
    uint64_t member_credits; /* FLOW_MEMBER_CREDITS */
    uint64_t requests;       /* Unfinished. Running methods have a quarter as many in reserve. */
    uint64_t reminders;
    uint64_t keys;        /* Memos; and idempotency keys, if there is no memory budget. */
    uint64_t state_bytes; /* Keys and values. A memory budget takes its place. */
    uint64_t stores;      /* Applications with a recorded store. */

    /* These two refuse nothing: past them, the failed list gives up its oldest entries. */
    uint64_t failure_bytes; /* Names, arguments and errors, and 1 KiB for each entry. */
    uint64_t failure_lifetime;

    /* Nor do these, which pace work from version 2 on. */
    uint64_t slice;   /* Requests or actors that one record takes on, of a larger number. */
    uint64_t firings; /* Of one type, that wait to start. Past that, its reminders wait too. */

    /* From version 2 on, a value of state that is this large stays on disk. 0: none does. */
    uint64_t stored_least;
};

extern const struct flow_limits flow_default_limits;

struct flow_options {
    uint64_t hash_seed;               /* Secret. No behaviour depends on it. */
    const struct flow_limits *limits; /* Null for the defaults. Only tests lower them. */
};

/* What the flow reports to the machine that it is part of, while it applies a record. */
struct flow_handler {
    /* The tell that flow_tell_event() issued with this tag has ended, in whatever way. */
    void (*event_finished)(struct machine *machine, uint64_t tag);

    /* Removes the keys and up to `most` subscriptions of an application that is being purged, and
     * returns how many of the latter. Its unfinished events will still be reported as finished. */
    uint64_t (*purge)(struct machine *machine, struct bytes application, uint64_t most);

    /* Whether all the events in a FLOW_COMMIT can be published. It must change nothing. */
    enum flow_outcome (*check_events)(const struct machine *machine, const struct record *commit);
};

/* Borrows the keys, the handler and the machine, whose output, version and digest it uses. */
struct flow *flow_open(struct machine *machine, struct keys *keys,
                       const struct flow_handler *handler, struct flow_options options);
void flow_close(struct flow *flow);

/* ---- The flow's share of struct machine_ops. Only runtime/machine/machine.c calls these. ---- */

/* Call it before each record. Returns whether steady time moved, as it does with each batch. */
bool flow_set_time(struct flow *flow, struct log_time now);
void flow_apply(struct flow *flow, const struct record *record);
int flow_join(struct flow *flow, uint64_t id, struct bytes greeting, struct error *refusal);
void flow_depart(struct flow *flow, uint64_t id, uint64_t epoch);

enum { FLOW_PREFETCH_RECORDS_MAX = 32 };

/* Brings into the cache the actors that these records name. They may be of any kind. */
void flow_prefetch(const struct flow *flow, const struct record *records, size_t count);

struct log_time flow_deadline(const struct flow *flow);
void flow_run_timers(struct flow *flow);
void flow_collect_garbage(struct flow *flow);

/* Goes on with a drain, a purge or the like. Only for a tick, so that it delays no other record. */
void flow_run_sweeps(struct flow *flow);

/* Dispatches or ends the requests that have changed. Call it after timers and after events. */
void flow_run_reviews(struct flow *flow);

/* Adds to the digest the counts by which work is admitted. Nearly every effect that shows in no
 * delivery changes one of them, and adding them once for each batch costs next to nothing. */
void flow_digest_levels(struct flow *flow, uint64_t position);

uint64_t *flow_find_limit(struct flow *flow, unsigned number);
void flow_save_begin(struct flow *flow, struct snapshot *snapshot);
bool flow_save_step(struct flow *flow, size_t budget_bytes);
void flow_reset(struct flow *flow);
int flow_load(struct flow *flow, uint32_t section, struct bytes item, struct error *error);
int flow_loaded(struct flow *flow, struct error *error);

/* What the latest flow_apply() did. A member gets this in a delivery, and an administrator from
 * flow_last_result(). The counts are of what the record concerns, such as keys or reminders. */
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

/* What an application holds of the memory budget. */
uint64_t flow_memory_of(const struct flow *flow, struct bytes application);

/* Whether a live member's application may take more of the budget. Member 0 has none. */
bool flow_member_has_memory(const struct flow *flow, uint64_t member, uint64_t growth);

/* Names each application that holds some of the budget, in no order. */
void flow_list_holders(const struct flow *flow,
                       void (*found)(void *context, struct bytes application), void *context);

/* FLOW_STORE_ANY until a member of the application has chosen one, as every host does. */
enum flow_store flow_store_of(const struct flow *flow, struct bytes application);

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
    X(balanced)                                                                                    \
    X(deactivations)                                                                               \
    X(deletions)                                                                                   \
    X(updates)                                                                                     \
    X(values_moved)                                                                                \
    X(commits)                                                                                     \
    X(conflicts)                                                                                   \
    X(recalls)                                                                                     \
    X(sent_ahead)                                                                                  \
    X(revocations)                                                                                 \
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
    X(waiting_for_room)                                                                            \
    X(reminders)                                                                                   \
    X(idempotency_keys)                                                                            \
    X(memos)                                                                                       \
    X(state_keys)                                                                                  \
    X(state_bytes)                                                                                 \
    X(stored_values)                                                                               \
    X(stored_bytes)

/* Counters cover the records that this replica has applied since it started. */
struct flow_stats {
#define FLOW_FIELD(name) uint64_t name;
    FLOW_COUNTERS(FLOW_FIELD)
    FLOW_LEVELS(FLOW_FIELD)
#undef FLOW_FIELD
};

struct flow_stats flow_stats(const struct flow *flow);

/* How long each of the `completions` took, from its first record to its last, by the log's time. */
const struct histogram *flow_request_times(const struct flow *flow);

/* ---- Events: tells that no member sent ---- */

struct flow_event {
    struct bytes application;
    struct flow_target target;
    struct bytes method;
    struct bytes note;      /* Copied, and handed to the host. At most FLOW_DETAILS_BYTES_MAX. */
    struct excerpt payload; /* The flow keeps its record until the tell has ended. */
    uint32_t attributes_bytes;
    uint64_t tag; /* Not 0. */
};

/* Whether some member of the application offers the target's type, and is not draining. */
bool flow_has_host(const struct flow *flow, struct bytes application,
                   const struct flow_target *target);

/* Changes whenever an answer of flow_has_host() may have. It differs between replicas. */
uint64_t flow_host_changes(const struct flow *flow);

/* Issues a tell as part of the record that is being applied. It is never refused, so the caller
 * must bound the unfinished ones. The names must be within the protocol's limits. */
void flow_tell_event(struct flow *flow, const struct flow_event *event);

#endif
