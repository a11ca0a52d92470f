/* The types that a binding hosts. */
#ifndef KEEL_RUNTIME_SDK_BINDING_TYPES_H
#define KEEL_RUNTIME_SDK_BINDING_TYPES_H

#include "runtime/member/atomic.h"

struct declared_method {
    struct buffer name;
    bool atomic;
};

struct declared_type {
    struct buffer name;
    bool service, activates, deactivates;
    struct atomic_policy policy;
    struct declared_method *methods;
    size_t method_count;
};

/* All zeros is none. */
struct declared_types {
    struct declared_type *at;
    size_t count;
    bool any_atomic;
    struct buffer offers, methods; /* For the greeting. */
};

/* `array` is the option `types` of binding_open(). Free them after a failure too. */
int declared_types_take(struct declared_types *types, struct bytes array, struct error *error);
void declared_types_free(struct declared_types *types);

/* Null if there is none. */
const struct declared_type *declared_type_find(const struct declared_types *types,
                                               const struct flow_target *target);
struct declared_method *declared_method_find(const struct declared_type *type, struct bytes name);

#endif
