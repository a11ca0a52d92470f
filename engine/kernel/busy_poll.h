/* Decides when a loop stays awake for its next event. Waking a core that has halted costs about as
 * much as a hop, and more in a virtual machine, so polling pays while steps of work follow each
 * other closely. It is wasted when they do not. It does harm on a core that is shared with a long
 * task: a polling thread that yields must wait for that task's time slice to end, whereas a
 * sleeping thread would preempt the task when it woke.
 *
 * Pure: the time comes in as an argument. */
#ifndef KEEL_ENGINE_KERNEL_BUSY_POLL_H
#define KEEL_ENGINE_KERNEL_BUSY_POLL_H

#include "engine/base/base.h"

/* Zero it, then set `window`. */
struct busy_poll {
    uint64_t window; /* How long to poll after a step. 0: never. */

    uint64_t stepped_at;
    unsigned pace; /* Close steps raise it, and pauses lower it. */

    uint64_t rest, rests_until;
    unsigned steps_undisturbed;
};

/* Work has advanced by a step, which tends to bring on another. */
void busy_poll_step(struct busy_poll *poll, uint64_t now);

/* Until when to poll rather than sleep. It may be in the past. */
uint64_t busy_poll_end(const struct busy_poll *poll);

/* The poller offered its core to others at `since`, and has it back. */
void busy_poll_yielded(struct busy_poll *poll, uint64_t since, uint64_t now);

#endif
