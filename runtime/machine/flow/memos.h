/* Memos, which are what a step remembers: the results of its nested calls and outside effects,
 * which its retries get instead of doing them again (X2, X3). A retry starts only after the earlier
 * attempts' calls have ended (G4), so it never finds one half done. Memos are part of their
 * request: touch that first. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_MEMOS_H
#define KEEL_RUNTIME_MACHINE_FLOW_MEMOS_H

#include "runtime/machine/flow/internal.h"

/* A blank memo, counted towards the request's application. Add it, or make it the request's own. */
struct memo *flow_new_memo(struct flow *flow, const struct request *request, struct bytes name);

/* Frees a memo that is in no tree. */
void flow_drop_memo(struct flow *flow, const struct request *request, struct memo *memo);

/* Takes the memo over, into the request's `memos` or `remains`. If that tree has one of that name,
 * that one stays, and this is false. */
bool flow_add_memo(struct flow *flow, struct request *request, struct tree **tree,
                   struct memo *memo);

/* Returns the memo. Add it or drop it. */
struct memo *flow_remove_memo(struct flow *flow, struct request *request, struct tree **tree,
                              struct memo *memo);

/* A FLOW_REQUEST with FLOW_REMEMBERED. */
enum flow_outcome flow_apply_remembered_call(struct flow *flow, const struct input *input);

/* A remembered call has its answer. `result` may be null. */
void flow_remember_answer(struct flow *flow, struct request *call, enum flow_outcome outcome,
                          const struct payload *result);

/* The request's step has ended. */
void flow_forget_memos(struct flow *flow, struct request *request);

/* Takes the request's `memos` or `remains`, which then count towards nothing. */
struct tree *flow_take_memos(struct flow *flow, struct request *request, struct tree **tree);
void flow_give_remains(struct flow *flow, struct request *request, struct tree *remains);
uint64_t flow_cost_of_memos(const struct tree *memos);
void flow_free_memo_tree(struct tree *tree);

/* Equal in all attempts at the request's step, also after a retry from the failed list. */
static inline struct step_name flow_name_of_step(const struct request *request)
{
    if (request->inherited.request)
        return request->inherited;
    /* The time tells it from a request that had its number in a lost tail, or elsewhere. */
    const uint64_t step =
        request->created + request->dispatches - request->declines - request->attempts;
    return (struct step_name){request->id, step};
}

/* Only for a flow that is being freed. */
void flow_free_memos(struct request *request);

enum flow_outcome flow_apply_remember(struct flow *flow, const struct input *input);
enum flow_outcome flow_apply_recall(struct flow *flow, const struct input *input);

#endif
