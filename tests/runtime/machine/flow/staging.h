/* Atomic methods in a script: stage changes and effects, and then commit them. */
#ifndef KEEL_TESTS_RUNTIME_MACHINE_FLOW_STAGING_H
#define KEEL_TESTS_RUNTIME_MACHINE_FLOW_STAGING_H

#include "tests/runtime/machine/flow/script.h"

void stage_set(const char *key, const char *value);
void stage_event(const char *topic, const char *key, const char *value); /* `key` may be null. */
void stage_record(const char *target, const char *method, struct flow_record record);
#define STAGE(target, method, ...)                                                                 \
    stage_record(target, method, (struct flow_record){.type = __VA_ARGS__})

/* Ends the request's latest invocation with all that was staged. `next` is a tail call or null. */
const char *send_commit(uint64_t request, const char *next, struct flow_record record);
#define COMMIT(request, ...)                                                                       \
    send_commit(request, NULL, (struct flow_record){.type = FLOW_COMMIT, __VA_ARGS__})

const char *commit(uint64_t request, const char *result);

/* A write from outside any method. */
const char *write_state(uint64_t member, const char *actor, const char *key, const char *value);

/* An actor's state, as "key=value key=value". */
const char *state_of(const char *actor);

/* A remembered call. */
const char *ask(uint64_t request, const char *name, const char *target);

#endif
