/* Crashes each method after each of its effects in turn. */
#ifndef KEEL_RUNTIME_SDK_KIT_CRASHES_H
#define KEEL_RUNTIME_SDK_KIT_CRASHES_H

#include "engine/base/table.h"
#include "runtime/sdk/binding/binding.h"

#define KIT_CRASHED "the test kit has crashed this method"

/* Zero it, then set `binding`. */
struct crashes {
    struct binding *binding;
    bool wanted;
    uint64_t count;
    struct table requests; /* How far each has come, by its number. */
    struct table crashed;  /* Invocations that the language has yet to end. */
};

/* Each returns true if the invocation is crashed, now or earlier. The first goes before a command
 * is submitted, and the second after it has succeeded, with the answer's value. */
bool crashes_before(struct crashes *crashes, uint64_t invocation, enum binding_operation operation);
bool crashes_after(struct crashes *crashes, uint64_t invocation, enum binding_operation operation,
                   struct bytes value);

/* The language has ended an invocation. Returns whether it was a crashed one. */
bool crashes_end(struct crashes *crashes, uint64_t invocation);

void crashes_free(struct crashes *crashes);

/* Frees a table and its entries, each of which is the start of an allocation. */
void kit_free_entries(struct table *table);

#endif
