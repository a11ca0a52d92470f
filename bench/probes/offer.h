/* The open loop: calls at a fixed rate however they fare, each timed from when it was due. */
#ifndef KEEL_BENCH_PROBES_OFFER_H
#define KEEL_BENCH_PROBES_OFFER_H

#include "engine/base/base.h"

/* Makes `rate` calls a second and waits for them all.
 * Prints their count, the nanoseconds until the last ended, their p50, p99 and p99.9, and the p50
 * and p99 of how late this process was in making them. */
void offer_calls(uint64_t rate, uint64_t milliseconds, void (*call)(uint64_t due));

/* From any thread, once for each call. */
void offer_answered(uint64_t due);

#endif
