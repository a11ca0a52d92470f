/* What the parts of a binding share. All of it is used with the lock held. */
#ifndef KEEL_RUNTIME_SDK_BINDING_INTERNAL_H
#define KEEL_RUNTIME_SDK_BINDING_INTERNAL_H

#include "engine/io/guest.h"
#include "runtime/member/object_pool.h"
#include "runtime/sdk/binding/events.h"
#include "runtime/sdk/binding/keeper.h"
#include "runtime/sdk/binding/options.h"
#include "runtime/sdk/binding/types.h"
#include "runtime/sdk/binding/values.h"

#define SCRATCH_KEPT_BYTES (256 * KIB)

/* The process, or one step of an invocation. Its commands take effect in order, so once one has to
 * wait, the later ones queue behind it. */
struct asker {
    struct invocation *invocation; /* Null for the process. */
    uint64_t number;
    struct table_entry entry; /* In `invocations`. */

    struct list queue; /* Of operations. */
    struct list link;  /* In `starved`, if the first of those waits for credit. */

    size_t calls;           /* Unanswered. */
    size_t effects;         /* Sent without a ticket, and unanswered. */
    struct error *failure;  /* The first of those that failed. */
    bool ending;            /* The language has ended it. */
    struct buffer memories; /* A member_memory for each step that has yet to be remembered. */
};

/* A command, from its submission to its answer. */
struct operation {
    struct binding *binding;
    struct asker *asker;            /* Only while it is issued or queued. */
    struct binding_command command; /* Its texts last as long. */
    struct member_request request;
    struct member_memory memory;
    struct list link;
    struct buffer copy; /* Of the texts, if it is queued. */
};

struct binding {
    pthread_mutex_t lock;
    struct loop *loop;
    struct guest *guest; /* Null in a test kit's world. */
    struct keeper keeper;
    bool received;     /* Since the keeper last looked. */
    bool unflushed;    /* The loop may have work that its descriptor does not show. */
    size_t batch_size; /* Commands since the last flush. */

    struct member *member;
    struct member_handler handler;
    struct member_options options; /* To join again with. */
    struct buffer settings;        /* The texts of those. */
    char name[128];
    const char *store;
    struct declared_types types;
    bool survives_fencing, joined, leaving, rejoining, closing;
    struct task rejoin;
    struct timer departure_timer; /* Runs while a drain or a leave is queued. */

    struct asker process;
    struct table invocations;
    struct list starved;
    uint64_t last_number; /* Of invocations and instances. */
    struct object_pool asker_pool, operation_pool;

    struct events events;
    struct buffer value, lent_value; /* The answer to a command that is done at once. */
    struct buffer texts, key, changes;
};

/* ---- operations.c ---- */

/* An operation's `issue` returns 0 once it has handed `request` to the member, or MEMBER_DONE with
 * any value in the binding's `value`, or an error. With -EAGAIN it is issued again later. `answer`
 * appends the value of a successful answer. */
typedef int issue_function(struct operation *operation, struct error *error);
typedef void answer_function(struct operation *operation, const struct member_answer *answer,
                             struct buffer *out);

int operations_submit(struct binding *binding, const struct binding_command *command,
                      struct error *error);
void operations_resume(struct binding *binding, struct asker *asker);
void operations_resume_starved(struct binding *binding);
void operations_fail_queued(struct asker *asker, const struct error *why);
void operations_drop_queued(struct binding *binding, struct asker *asker);
void operations_free(struct binding *binding);

/* For an operation that carries a trace context, and has at most one other option. */
int operation_traced_options(const struct operation *operation, struct option own,
                             struct trace_context *trace, struct error *error);
int operation_options(const struct operation *operation, const struct option *options,
                      struct error *error);
struct flow_target operation_target(const struct operation *operation);
int operation_send(struct operation *operation, const struct flow_record *record,
                   struct error *error);

/* ---- invocations.c ---- */

const struct atomic_policy *invocations_policy(void *context, const struct flow_delivery *delivery);
void invocations_invoke(void *context, struct invocation *invocation);
void invocations_preempt(void *context, struct invocation *invocation);
void invocations_dropped(void *context, struct instance *instance);
struct asker *invocations_find(const struct binding *binding, uint64_t number);
void invocations_release(struct binding *binding, struct asker *asker);
void invocations_free(struct binding *binding);

issue_function issue_ending, issue_flush, issue_describe, issue_recall, issue_remember;
answer_function answer_recall;

/* ---- state.c ---- */

issue_function issue_get, issue_set, issue_clear, issue_count, issue_scan, issue_update;
issue_function issue_remind, issue_unremind, issue_reminders;
answer_function answer_get, answer_count, answer_scan, answer_reminders;

/* ---- topics.c ---- */

issue_function issue_create_topic, issue_delete_topic, issue_publish;
issue_function issue_subscribe, issue_unsubscribe, issue_subscriptions;
answer_function answer_subscriptions;

#endif
