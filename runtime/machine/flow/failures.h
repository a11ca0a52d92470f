/* The failed list: requests that failed with nobody waiting to hear of it. Each application has its
 * own, which exists while it has an entry. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_FAILURES_H
#define KEEL_RUNTIME_MACHINE_FLOW_FAILURES_H

#include "runtime/machine/flow/internal.h"

/* All that it takes to explain a failed step, and to issue it again. */
struct failed_step {
    uint64_t number; /* From 1, in the order of failing. */
    uint64_t request;
    struct step_name name;
    struct flow_target target;
    struct bytes method, note;
    enum flow_action action;
    enum flow_origin origin;
    enum flow_outcome outcome;
    bool tail_step;
    uint64_t attempts;
    struct log_time time;
    struct payload arguments, error;
};

struct failure {
    struct object object;
    struct failed_list *list;
    struct failed_step step; /* Its names lie in the node's value. */
    struct tree *memos;      /* Its remains, which its retry gets: remains.h. */
    uint64_t memo_bytes;     /* With their results in the log. */
    struct tree node;        /* The key is its number, high byte first. */
};

struct failed_list {
    struct tree *entries;
    uint64_t bytes; /* Towards the limit on failures, which includes what lies in the log. */
    uint64_t memo_memory;
    struct heap_entry age, size;
    struct list purged; /* Linked once it is garbage. */
    uint32_t snapshot;  /* The last that had begun by then, and so the last that must have it. */
    struct tree name;   /* The application's. */
};

/* The first entry with at least this number, or null. */
struct failure *flow_seek_failure(const struct failed_list *list, uint64_t number);

struct failure *flow_find_failure(const struct flow *flow, struct bytes application,
                                  uint64_t number);

/* Copies the names. Null if the list has that number already. */
struct failure *flow_add_failure(struct flow *flow, struct bytes application,
                                 const struct failed_step *step);

/* Takes over a memo that nobody counts, for a failure that has just been added. */
void flow_add_failure_memo(struct flow *flow, struct failure *failure, struct memo *memo);

/* The request is about to end with this outcome. `error` may be null. */
void flow_keep_if_unheard(struct flow *flow, struct request *request, enum flow_outcome outcome,
                          const struct payload *error);

enum flow_outcome flow_apply_abandon(struct flow *flow, const struct input *input);

/* A slice of expiry and of freeing, and the steady time at which the next is due. */
void flow_expire_failures(struct flow *flow);
uint64_t flow_failures_deadline(const struct flow *flow);

uint64_t flow_memory_of_failures(const struct flow *flow, struct bytes application);
void flow_purge_failures(struct flow *flow, struct bytes application);
void flow_free_failures(struct flow *flow);

/* FLOW_RETRY_FAILED and FLOW_DROP_FAILED. */
enum flow_outcome flow_apply_to_failures(struct flow *flow, const struct input *input);

enum flow_outcome flow_apply_keep_failed(struct flow *flow, const struct input *input);

#endif
