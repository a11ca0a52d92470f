/* A sweep is a walk over one application, a slice at each tick, for work that is too much for one
 * record: a drain, a purge, or waking a backlog whose hosts have changed. It goes through the
 * requests, oldest first. A purge then erases the subscriptions, keys, state and reminders.
 *
 * A drain or a purge takes effect with its record all the same. From then on the requests that it
 * will kill are *doomed*, and none of them starts. While a purge lasts, the application's new work
 * is refused as killed, as if it had come just before. Whoever asked is answered at the end. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_SWEEP_H
#define KEEL_RUNTIME_MACHINE_FLOW_SWEEP_H

#include "runtime/machine/flow/internal.h"

struct sweep {
    struct list link; /* In the flow's `sweeps`, which take turns. */
    struct application *application;

    struct list *visited; /* The last request that this pass has seen, or the head of the list. */
    uint64_t visited_id;  /* The same, only while a snapshot is loaded. */
    uint64_t last;        /* The id with which the pass ends. */
    bool again;           /* Hosts have changed since it began. */

    uint64_t last_doomed; /* An id, or 0. */
    uint64_t killed;
    bool purging;
    struct buffer askers; /* Pairs of varints: a member, and the number of its record. */
};

static inline bool flow_is_purging(const struct application *application)
{
    return application->sweep && application->sweep->purging;
}

static inline bool flow_is_doomed(const struct request *request)
{
    const struct sweep *sweep = request->type->application->sweep;
    return sweep && request->id <= sweep->last_doomed && request->abort_reason != FLOW_KILLED;
}

/* A request's place among its application's. */
static inline void flow_list_request(struct request *request)
{
    list_append(&request->type->application->requests, &request->in_application);
}

static inline void flow_unlist_request(struct request *request)
{
    struct sweep *sweep = request->type->application->sweep;
    if (sweep && sweep->visited == &request->in_application)
        sweep->visited = request->in_application.previous;
    list_remove(&request->in_application);
}

/* Has the requests reviewed that are stranded, or parked though their type has a host. */
void flow_sweep_to_wake(struct flow *flow, struct application *application);

/* FLOW_OK, or the refusal of a record that would add to an application which is being purged. */
enum flow_outcome flow_admit_during_purge(const struct input *input);

enum flow_outcome flow_apply_clear(struct flow *flow, const struct input *input);

void flow_put_sweep(struct buffer *out, const struct sweep *sweep);
bool flow_load_sweep(struct flow *flow, struct reader *in);

/* Once the requests are in order. */
void flow_resume_sweeps(struct flow *flow);
void flow_free_sweeps(struct flow *flow);

#endif
