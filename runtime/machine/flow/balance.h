/* Orderly moves: an actor's instance is deactivated, and only then does the actor go elsewhere.
 * That happens to balance a type's hosts, and when a host drains.
 *
 * A join makes the flow send FLOW_BALANCE to the other hosts. They name their instances in
 * FLOW_SHED records, at their own pace, so the flow never searches for an actor to move. It gives
 * each a destination for as long as that evens the counts out. Each such move lowers the sum of the
 * squares of the type's counts, or else of the hosts' totals, so none is ever undone by another.
 *
 * A move never waits for a queue to empty. The next request that is to start in the actor goes to
 * the old host with FLOW_VACATE, comes back declined, and then runs on the new one. An actor with
 * no request gets a deactivation instead, and its new host a FLOW_ADOPT. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_BALANCE_H
#define KEEL_RUNTIME_MACHINE_FLOW_BALANCE_H

#include "runtime/machine/flow/internal.h"

/* How many of a type's actors are on one member, or on their way to it. */
struct share {
    uint64_t count;
    struct tree member; /* Its id. */
};

/* Call the first before an actor's host or destination changes, and the second after. */
void flow_leave_share(struct flow *flow, const struct actor *actor);
void flow_join_share(struct flow *flow, const struct actor *actor);

/* `member` is an id, or 0 for none. */
void flow_set_destination(struct flow *flow, struct actor *actor, uint64_t member);

/* The member has joined, or offers more: tells the hosts that may have actors for it. */
void flow_ask_for_balance(struct flow *flow, const struct flow_member *newcomer);

enum flow_outcome flow_apply_shed(struct flow *flow, const struct input *input);

static inline bool flow_may_be_moving(const struct actor *actor)
{
    return actor && (actor->destination || (actor->host && actor->host->vacating));
}

/* For a request that is not running, and whose actor flow_may_be_moving(). Ends the move if there
 * is no instance. Returns whether the request must first go to the present host with FLOW_VACATE.
 */
bool flow_advance_move(struct flow *flow, struct request *request);

/* For an actor that has a destination and no request. Returns true if it has issued one. */
bool flow_move_idle_actor(struct flow *flow, struct actor *actor);

/* A deactivation is ending, in whatever way. If the instance is still there, the actor stays. */
void flow_stay_unless_vacant(struct flow *flow, struct actor *actor);

#endif
