/* Counts how often a request names each thing. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_NAMES_H
#define KEEL_RUNTIME_NODE_KAFKA_NAMES_H

#include "engine/base/table.h"

/* Set `call`, and leave the rest as zeros. */
struct names {
    struct call *call;
    struct table table;
};

/* Borrows the name, and returns its new count. */
size_t names_add(struct names *names, struct bytes name);
size_t names_count(const struct names *names, struct bytes name);
void names_free(struct names *names);

#endif
