/* TCP's acknowledgements, sent in spare time.
 *
 * Linux acknowledges every second small message that has had no answer, inside the very receive
 * that brings it, which holds that message up for about as long as a send takes. Most of a call's
 * hops are one-way. So a loop that has time to poll acknowledges each such message then, and there
 * never is a second one. */
#ifndef KEEL_ENGINE_KERNEL_ACKS_H
#define KEEL_ENGINE_KERNEL_ACKS_H

#include "engine/base/list.h"

/* One for each connection. Zero it. */
struct ack {
    struct list link;
    int descriptor;
};

/* After a receive, on a socket whose `acks_may_wait`. */
void ack_owe(struct list *owed, struct ack *ack, int descriptor);

/* For a send, which carries the acknowledgement, and before the descriptor is closed. */
void ack_forget(struct ack *ack);

/* Sends the oldest, if any is owed, and has the kernel delay that socket's later ones. */
void ack_send_one(struct list *owed);

#endif
