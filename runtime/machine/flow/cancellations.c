#include "runtime/machine/flow/cancellations.h"

#include <stdlib.h>

void flow_add_cancellation(struct flow *flow, struct actor *actor, uint64_t last_serial)
{
    struct cancellation *cancellation = NEW(struct cancellation);
    cancellation->actor = actor;
    cancellation->last_serial = last_serial;
    cancellation->reminders = actor->reminders;
    actor->reminders = NULL;
    actor->cancelling = true;
    list_append(&flow->cancellations, &cancellation->link);
}

struct tree **flow_tree_of_reminder(const struct flow *flow, struct actor *actor, uint64_t serial)
{
    if (!actor->cancelling)
        return &actor->reminders;
    LIST_EACH(link, &flow->cancellations) {
        struct cancellation *cancellation = CONTAINER_OF(link, struct cancellation, link);
        if (cancellation->actor == actor && serial <= cancellation->last_serial)
            return &cancellation->reminders;
    }
    return &actor->reminders;
}

/* In the order of their ids, since a tree's shape differs between replicas. */
void flow_run_cancellations(struct flow *flow)
{
    if (list_empty(&flow->cancellations))
        return;
    struct cancellation *first = CONTAINER_OF(flow->cancellations.next, struct cancellation, link);
    for (uint64_t count = 0; first->reminders && count < flow->limits.slice; count++) {
        struct tree_cursor cursor;
        struct tree *node = tree_seek(&cursor, first->reminders, (struct bytes){0});
        flow_cancel_reminder(flow, CONTAINER_OF(node, struct reminder, id));
    }
    struct actor *actor = first->actor;
    flow_release_reminder(flow, actor->type); /* One of those may have had the turn. */
    if (first->reminders)
        return;
    list_remove(&first->link);
    free(first);
    actor->cancelling = false;
    LIST_EACH(link, &flow->cancellations)
        actor->cancelling |= CONTAINER_OF(link, struct cancellation, link)->actor == actor;
    flow_collect_actor(flow, actor);
}

void flow_free_cancellations(struct flow *flow)
{
    LIST_EACH(link, &flow->cancellations) {
        struct cancellation *cancellation = CONTAINER_OF(link, struct cancellation, link);
        for (struct tree *node; (node = tree_dismantle(&cancellation->reminders));)
            free(CONTAINER_OF(node, struct reminder, id));
        free(cancellation);
    }
}
