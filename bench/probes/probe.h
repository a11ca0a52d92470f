/* The loop of a probe in C. bench/common/probe.py describes the commands. */
#ifndef KEEL_BENCH_PROBES_PROBE_H
#define KEEL_BENCH_PROBES_PROBE_H

#include "engine/base/base.h"

#define PROBE_PAYLOAD "twenty bytes of text"
enum { PROBE_PAYLOAD_BYTES = sizeof PROBE_PAYLOAD - 1 };

/* Concurrent calls go to this many actors in turn, unless a suite says otherwise. */
enum { PROBE_ACTORS = 1000 };

/* A command of the probe's own. It prints its numbers, and probe_serve() ends the line. */
struct probe_command {
    const char *name;
    void (*run)(uint64_t first, uint64_t second);
};

/* Answers commands until the input ends. `trip` makes one round trip. Either may be null.
 * `commands` ends with an entry of zeros. */
void probe_serve(void (*trip)(void), const struct probe_command *commands);

uint64_t probe_now(void);
void probe_sleep_until(uint64_t time);

/* A measurement that went wrong must not look like a fast one. */
_Noreturn void probe_fail(const char *format, ...) PRINTF_LIKE(1);

#endif
