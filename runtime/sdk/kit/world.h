/* A cluster of one node, on a back end that has a clock of its own, files in memory and no network.
 */
#ifndef KEEL_RUNTIME_SDK_KIT_WORLD_H
#define KEEL_RUNTIME_SDK_KIT_WORLD_H

#include "engine/base/random.h"
#include "engine/io/backend.h"
#include "runtime/node/node.h"
#include "runtime/sdk/kit/memory_files.h"

#define KIT_ADDRESS "kit:1" /* Never resolved. */

struct kit_world {
    struct backend backend;
    struct loop *loop;
    struct node *node;
    uint64_t now;   /* The monotonic clock, which the owner moves. */
    uint64_t epoch; /* The wall clock, less that. */

    struct random random;
    struct memory_files files;
    struct list completed; /* File operations to report. */
};

/* Returns once the node leads. The world stays where it is until it is closed. */
void kit_world_open(struct kit_world *world);
void kit_world_close(struct kit_world *world);

/* For a session or an administrator, with the world as its context. */
struct stream *kit_world_dial(void *context, const char *address);

/* Turns the loop until nothing more can happen at this time. */
void kit_world_run(struct kit_world *world);

/* What the flow's requests are at. */
struct kit_activity {
    bool running;     /* A method is, and waits for no call. */
    bool backing_off; /* A call waits to be retried, or stands in line while something does. */
};

struct kit_activity kit_world_activity(const struct kit_world *world);

/* How long until the flow's next reminder, retry or timeout. NEVER if it has none. */
uint64_t kit_world_next_due(const struct kit_world *world);

#endif
