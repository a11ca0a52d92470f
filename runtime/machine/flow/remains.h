/* Remains are what a failed step leaves behind, so that a retry from the failed list goes on where
 * it stopped: its memos, and the steps at which its nested calls failed, with their remains. A call
 * that the retry makes again is then the same step as before. It has the same idempotency keys
 * (X3), and repeats no call and no tail call that had committed (X2).
 *
 * A failed call passes its remains to its caller, where they end with the caller's step or go on
 * with its failure. They are memos in one tree, whatever their depth, under these keys:
 *
 *   a memo   STEP, 0, its name
 *   a call   STEP of its caller, 1, blob name of its memo, STEP, varint attempts, and after a tail
 *            call the target and the blob method. The result is then the step's arguments.
 *
 *   STEP     u64 request, u64 step: a struct step_name */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_REMAINS_H
#define KEEL_RUNTIME_MACHINE_FLOW_REMAINS_H

#include "runtime/machine/flow/internal.h"

/* Where a step stood when it failed. */
struct resumption {
    struct step_name name;
    uint64_t attempts;
    bool tail_step;
};

struct failed_call {
    struct resumption at;
    struct request *keeper; /* Whose remains have it. */
    struct memo *entry;
};

/* The request is about to fail. Turns its memos into remains. */
void flow_gather_remains(struct flow *flow, struct request *request);

/* A remembered call that has run is about to fail. */
void flow_leave_remains_to_caller(struct flow *flow, struct request *call);

/* Makes a request that has not arrived yet the step that failed. `keeper` has its remains. */
void flow_resume_step(struct flow *flow, struct request *request, struct resumption at,
                      struct request *keeper);

/* Whether the call of this name failed before its caller did. If that was after a tail call, this
 * points `call` at that step, with names that are borrowed from the entry. */
bool flow_find_failed_call(struct request *caller, struct bytes name, struct input *call,
                           struct failed_call *found);

/* In place of flow_issue_request(). Frees the entry. */
struct request *flow_resume_call(struct flow *flow, const struct input *call,
                                 struct request *caller, const struct failed_call *failed);

#endif
