/* A loop that runs inside another, such as an interpreter's. The host watches one descriptor, which
 * is readable when the guest has input or a timer is due, and the guest never waits. Threads may
 * take turns at it. */
#ifndef KEEL_ENGINE_IO_GUEST_H
#define KEEL_ENGINE_IO_GUEST_H

#include "engine/io/loop.h"

struct guest;

int guest_open(struct guest **opened, struct error *error);
void guest_close(struct guest *guest);

struct loop *guest_loop(const struct guest *guest);
int guest_descriptor(const struct guest *guest);
bool guest_is_ready(const struct guest *guest); /* Whether that is readable. */

/* One turn, for when the descriptor is readable. */
void guest_receive(struct guest *guest);

/* Does the deferred work, such as writing, and looks for no input. After guest_receive() or any
 * other use of the loop, call it before the host sleeps. */
void guest_flush(struct guest *guest);

#endif
