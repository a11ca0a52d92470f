/* A stack that can be suspended, and resumed on any thread. A switch saves the registers that a
 * function call must preserve and makes no system call, so the signal mask and the floating-point
 * environment belong to the thread and not to the fiber. */
#ifndef KEEL_RUNTIME_SDK_C_FIBER_H
#define KEEL_RUNTIME_SDK_C_FIBER_H

#include "engine/base/base.h"

/* One side of a switch, while the other runs. */
struct fiber_side {
    void *stack_pointer;
    const void *stack; /* This and the rest are for the sanitizers. */
    size_t stack_bytes;
    void *sanitizer;
};

struct fiber {
    struct fiber_side own, resumer;
    void (*body)(struct fiber *fiber);
};

/* `body` starts at the first fiber_resume() and never returns. Fails with -ENOMEM if the process
 * may map no more; each fiber takes two mappings, its stack and the guard below it. */
int fiber_create(struct fiber *fiber, size_t stack_bytes, void (*body)(struct fiber *fiber));

/* The fiber must be suspended, or never have run. */
void fiber_destroy(struct fiber *fiber);

/* Runs the fiber until it calls fiber_suspend(). */
void fiber_resume(struct fiber *fiber);
void fiber_suspend(struct fiber *fiber);

#endif
