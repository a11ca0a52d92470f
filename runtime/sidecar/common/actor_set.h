/* A set of actors, by name. All zeros is empty. */
#ifndef KEEL_RUNTIME_SIDECAR_COMMON_ACTOR_SET_H
#define KEEL_RUNTIME_SIDECAR_COMMON_ACTOR_SET_H

#include "engine/base/table.h"
#include "runtime/protocol/flow.h"

struct actor_set {
    struct table table;
};

bool actor_set_has(const struct actor_set *set, const struct flow_target *actor);
void actor_set_add(struct actor_set *set, const struct flow_target *actor);

/* Returns whether it was there. */
bool actor_set_remove(struct actor_set *set, const struct flow_target *actor);

/* Leaves it empty, and frees its memory. */
void actor_set_clear(struct actor_set *set);

#endif
