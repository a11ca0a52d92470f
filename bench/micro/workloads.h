/* What the micro-benchmarks time. They are C, like the code under them; main.cc only runs them. */
#ifndef KEEL_BENCH_MICRO_WORKLOADS_H
#define KEEL_BENCH_MICRO_WORKLOADS_H

#include <stddef.h>
#include <stdint.h>

struct workload {
    const char *name;
    uint64_t size; /* What that means is up to the functions. */
    uint64_t items_per_run, bytes_per_item;
    void *(*open)(uint64_t size);
    void (*prepare)(void *state); /* Optional. Before each run, and not timed. */
    void (*run)(void *state);
    void (*close)(void *state);
};

/* Each ends with a null name. */
extern const struct workload codec_workloads[], flow_workloads[];

#endif
