/* The actor type that the benchmarks call, and their way into the cluster. */
#ifndef KEEL_BENCH_PROBES_ECHO_H
#define KEEL_BENCH_PROBES_ECHO_H

#include <keel/actor.h>

/* "Echo": `echo` returns its argument, `where` the host's process id, and `served` the number of
 * echoes that the host has made. Both numbers are a uint64_t. */
extern const struct keel_type echo_type;

/* Joins as a host of Echo or as a caller alone, and exits if it cannot. The settings are the
 * defaults, except that idle actors stay if ECHO_KEEP_ACTORS is in the environment.
 * With the `arguments` ID DIR sync|replicated ADDRESS..., the process is also that node. */
struct keel *echo_join(bool host, char **arguments);

struct echo_id {
    char text[24];
};

struct echo_id echo_id(uint64_t number);

/* Exits unless the call succeeded and brought the probe's payload back. */
void echo_check(int status, struct keel_bytes result);

/* One blocking call to the actor "0". */
void echo_once(struct keel *keel);

#endif
