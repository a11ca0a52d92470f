/* The test kit of the TypeScript and Python SDKs: a binding, and a real node of its own whose files
 * are in memory. It has no socket, descriptor or thread. The language uses these functions where it
 * would use those of runtime/sdk/binding/binding.h, and a timer in place of the descriptor:
 *
 *   after a poll that returned false   cancel the timer, and set it by kit_timeout_ms()
 *   when the timer fires               kit_poll(kit, true)
 *
 * The clock stands still. KIT_ADVANCE moves it, and so does a client's command that has to wait:
 * at once if only a back-off is in the way, and otherwise as real time passes. */
#ifndef KEEL_RUNTIME_SDK_KIT_KIT_H
#define KEEL_RUNTIME_SDK_KIT_KIT_H

#include "runtime/sdk/binding/binding.h"

struct kit;

/* Operations beside those of enum binding_operation, described in the same way. */
enum kit_operation {
    /* value (whole milliseconds). Moves the clock, and stops at each reminder, retry and timeout
     * until the methods that it starts have ended. With 0 it only waits for what can run now. It
     * needs a ticket, and is the only one that is BINDING_PENDING. */
    KIT_ADVANCE = 64,

    /* value (true or false). While it is on, a method crashes after its first effect, its next
     * attempt after the second, and so on until one ends. A step counts twice: once it has run, and
     * once it is remembered. The command that a method crashes at and all its later ones fail with
     * -ECONNABORTED, at once or as a BINDING_FAILURE. Its end is ignored, and its instance goes. */
    KIT_CRASH = 65,

    KIT_STATUS = 66, /* -> {"nowMs": since 1970, "crashes": N} */
    KIT_FAILED = 67, /* -> the failed list: [{"type", "id", "method", "attempts", "error"}, ...] */
    KIT_EVENTS = 68, /* name (a topic) -> [[key or null, value], ...], a partition at a time */
};

/* As binding_open(), but `cluster`, `tls` and `token` have no effect. */
int kit_open(struct bytes options, struct kit **opened, struct error *error);
void kit_close(struct kit *kit);

int kit_submit(struct kit *kit, const struct binding_command *command, struct bytes *value,
               struct error *error);
bool kit_poll(struct kit *kit, bool timed_out);
bool kit_next(struct kit *kit, struct binding_event *event);

/* Negative if it needs no timer. */
int kit_timeout_ms(const struct kit *kit);

#endif
