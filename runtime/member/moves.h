/* A host's part in orderly moves, which runtime/machine/flow/balance.h describes. It offers its
 * instances to the flow after another host has joined, and deactivates them when it drains. */
#ifndef KEEL_RUNTIME_MEMBER_MOVES_H
#define KEEL_RUNTIME_MEMBER_MOVES_H

#include "runtime/member/instances.h"

void moves_init(struct member *member);
void moves_stop(struct member *member);
void moves_free(struct member *member);

void moves_balance(struct member *member); /* For a FLOW_BALANCE. */
void moves_drain(struct member *member);   /* Sends the FLOW_DRAIN records. */

/* While it drains: an instance has fallen idle, or an execution or a proposal has ended. */
void moves_note_idle(struct member *member, struct hosted_instance *hosted);
void moves_continue_drain(struct member *member);

/* While it drains: a request holds the actor, so its deactivation was refused. That request will
 * vacate it, but one that is to be retried first waits for its nested calls. */
void moves_note_held(struct member *member, struct hosted_instance *hosted);

#endif
