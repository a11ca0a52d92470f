/* What the rest of the topics' machine needs of transactions, and what their files share. */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_TRANSACTIONS_INTERNAL_H
#define KEEL_RUNTIME_MACHINE_TOPICS_TRANSACTIONS_INTERNAL_H

#include "runtime/machine/topics/memory.h"
#include "runtime/machine/topics/transactions.h"

/* Towards the memory budget. Texts are extra. */
enum { COST_TRANSACTION = 320, COST_BRANCH = 224, COST_ABORTED_RANGE = 128 };

/* transactions.c */

struct transactions *transactions_open(void);

/* Call it before freeing the topics. */
void transactions_close(struct topics *topics);

struct transaction *transaction_add(struct topics *topics, struct bytes id, struct bytes owner,
                                    struct topics_producer producer, uint64_t number);

/* Call it when the state, `since` or the timeout have changed. */
void transaction_schedule(struct topics *topics, struct transaction *transaction);

/* Completes it if it is decided and has lost its last branch. */
void transaction_review(struct topics *topics, struct transaction *transaction);

/* In steady time, or NEVER. */
uint64_t transactions_deadline(const struct topics *topics);
void transactions_expire(struct topics *topics);
void transactions_fence_all(struct topics *topics);
topics_step topics_register, topics_enlist, topics_stage, topics_decide;

/* branches.c */

/* These copy the texts. */
struct branch *branch_add(struct topics *topics, struct transaction *transaction,
                          struct partition *partition, struct bytes group, struct bytes commit,
                          uint64_t number);
void branch_free(struct topics *topics, struct branch *branch);
struct branch *branch_find(const struct topics *topics, const struct transaction *transaction,
                           const struct partition *partition, struct bytes group);
void branch_set_first(struct branch *branch, uint64_t first);

/* Judges a batch that has a producer. `branch` gets null unless it is of a transaction. */
enum topics_outcome branch_admit(const struct topics *topics, const struct topics_entry *entry,
                                 struct branch **branch);

/* Its batch or marker is about to be appended at `offset`. A marker frees it. */
void branch_append(struct topics *topics, struct branch *branch, const struct kafka_batch *batch,
                   uint64_t offset);

void partition_add_abort(struct topics *topics, const struct aborted_range *range, uint64_t number);

/* Frees the ranges whose markers lie before `offset`. Their batches must be gone. */
void partition_forget_aborts(struct topics *topics, struct partition *partition, uint64_t offset);

/* For an offset that is committed outside a transaction: none that was staged before overwrites it.
 */
void partition_drop_pending_offsets(struct topics *topics, struct partition *partition,
                                    struct bytes group);
void partition_leave_transactions(struct topics *topics, struct partition *partition);

/* transaction_items.c */

void transaction_put_item(struct buffer *item, const struct topics_object *object);
bool transaction_load(struct topics *topics, struct reader *in, uint64_t number);
bool branch_load(struct topics *topics, struct reader *in, uint64_t number);
bool aborted_range_load(struct topics *topics, struct reader *in, uint64_t number);

#endif
