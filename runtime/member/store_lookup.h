/* Asks the cluster which store an application has chosen, without joining it. */
#ifndef KEEL_RUNTIME_MEMBER_STORE_LOOKUP_H
#define KEEL_RUNTIME_MEMBER_STORE_LOOKUP_H

#include "log/client/admin.h"
#include "runtime/protocol/store.h"

/* Set all but the last field. What they point to must last until `done`. */
struct store_lookup {
    struct loop *loop;
    struct admin_options options;
    struct bytes application;

    /* Runs once. `recorded` has FLOW_STORE_ANY if there is no choice, and is null on failure. */
    void (*done)(struct store_lookup *lookup, const struct flow_store_row *recorded,
                 const struct error *error);

    struct admin *admin;
};

/* Fails only if the options are malformed. */
int store_lookup_start(struct store_lookup *lookup, struct error *error);

/* No callback follows. Does nothing unless it is under way. */
void store_lookup_cancel(struct store_lookup *lookup);

#endif
