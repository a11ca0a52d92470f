/* Plays members that do anything at all to a flow, while snapshots are saved and twins compared
 * (tests/runtime/machine/flow/rig.h). At the end it lets all work finish, and checks that nothing
 * is left.
 */
#ifndef KEEL_TESTS_RUNTIME_MACHINE_FLOW_CHAOS_H
#define KEEL_TESTS_RUNTIME_MACHINE_FLOW_CHAOS_H

#include "runtime/machine/machine.h"

struct chaos_report {
    struct flow_stats stats;
    size_t twins;
};

/* Every choice comes from `choices`, and the run ends with them. */
struct chaos_report chaos_run(struct bytes choices);

#endif
