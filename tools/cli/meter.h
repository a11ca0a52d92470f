/* Progress through some bytes, on standard error: one line that changes on a terminal, or else a
 * line every few seconds. Quick work shows none. */
#ifndef KEEL_TOOLS_CLI_METER_H
#define KEEL_TOOLS_CLI_METER_H

#include "engine/io/loop.h"

struct meter {
    struct loop *loop;
    const char *verb; /* "Copied" */
    uint64_t due_at;
    bool line_open;
};

struct meter meter_begin(struct loop *loop, const char *verb);

/* `total` may be an estimate. */
void meter_show(struct meter *meter, uint64_t done, uint64_t total);

/* Call it before printing anything else. */
void meter_end(struct meter *meter);

#endif
