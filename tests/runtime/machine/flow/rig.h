/* A flow on an imaginary log, for tests and the fuzzer.
 *
 * The rig can save a snapshot while records go on. Once that is whole it loads a twin from it, and
 * from then on checks that the twin delivers exactly what the original does, and names only records
 * that the snapshot kept. */
#ifndef KEEL_TESTS_RUNTIME_MACHINE_FLOW_RIG_H
#define KEEL_TESTS_RUNTIME_MACHINE_FLOW_RIG_H

#include "runtime/machine/machine.h"

struct rig;

struct rig_record {
    struct record record; /* Owns its body. Its sequence is its position. */
    uint64_t epoch;
    uint32_t version;
    uint64_t digest;  /* Of the original's deliveries. */
    uint64_t memory;  /* What the original had counted afterwards. */
    uint64_t kept_by; /* The position of the last snapshot that named it. */
};

struct rig_replica {
    struct rig *rig;
    struct runtime_machine *runtime;
    struct flow *flow; /* The runtime's. */
    struct machine_output output;
    uint64_t digest;
};

struct rig {
    /* The owner's. `heard` gets the original's deliveries. */
    void (*heard)(struct rig *rig, uint64_t member, const struct flow_delivery *delivery);
    struct flow_limits limits;
    uint64_t budget; /* Of memory, or 0. */
    struct log_time now;
    uint32_t version; /* The cluster's, for the records from now on. Zero opens with the highest. */

    struct rig_replica original, twin;
    struct rig_record *log; /* Position 1 is at index 0. */
    size_t count, capacity;
    uint64_t epoch;
    struct error refusal; /* Of the last join. */

    struct snapshot snapshot;
    struct buffer items; /* Each a varint section and a blob. */
    bool saving;
    uint64_t saved_at, twin_from;
    size_t twins; /* How many have been loaded. */
};

/* Set the owner's fields first. Zero limits are the defaults. */
void rig_open(struct rig *rig);
void rig_close(struct rig *rig);

/* Returns the member, or 0 if it was refused. */
uint64_t rig_join(struct rig *rig, struct bytes greeting);
void rig_depart(struct rig *rig, uint64_t member);

/* Member 0 is the leader. */
void rig_send_bytes(struct rig *rig, uint64_t member, struct bytes body);
void rig_send(struct rig *rig, uint64_t member, const struct flow_record *record);

/* Writes a tick if the flow's deadline has come, and returns whether it had. */
bool rig_tick(struct rig *rig);

/* Moves both clocks on, with a tick at each deadline on the way. */
void rig_pass(struct rig *rig, uint64_t duration);

void rig_save_begin(struct rig *rig);
void rig_save_step(struct rig *rig, size_t budget_bytes); /* Nothing, unless `saving`. */

/* Loads `items`, or what the caller has made of them, into a flow. */
int rig_load(struct runtime_machine *runtime, struct bytes items, struct error *error);

/* One page, with its holes filled. It points into `answer`, which the caller frees. */
struct flow_page rig_ask(struct rig *rig, const struct flow_query *query,
                         struct flow_answer *answer);

/* Checks that the twin lists the same requests, members, actors, reminders, failures and state. */
void rig_compare(struct rig *rig);

#endif
