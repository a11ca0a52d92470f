/* The flow's part in finding out that Redis has lost a write: see stores.c. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_STORES_H
#define KEEL_RUNTIME_MACHINE_FLOW_STORES_H

#include "runtime/protocol/store.h"

struct application;
struct flow;
struct input;

/* All zeros unless the application's store is Redis. */
struct evidence {
    enum flow_durability durability;
    uint64_t server, generation;
    struct flow_mark written;
    uint64_t accepted_epoch; /* Members that had joined by then may remember what was lost. */
    uint8_t loss_size;
    uint8_t loss[FLOW_LOSS_BYTES_MAX];
};

enum flow_outcome flow_apply_store_note(struct flow *flow, const struct input *input);

/* After a purge, no write is owed any more. */
void flow_purge_evidence(struct application *application);

struct flow_store_row flow_describe_store(const struct application *application);

/* The end of an application's item in a snapshot. Version 1 has none. */
void flow_save_evidence(struct buffer *out, const struct evidence *evidence);
void flow_load_evidence(struct reader *in, struct evidence *evidence);

#endif
