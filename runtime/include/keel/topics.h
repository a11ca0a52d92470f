/* Keel's topics, for C and C++: durable streams of events, which actors subscribe to.
 *
 *     const struct keel_subscription orders = {.size = sizeof orders, .topic = "orders",
 *                                              .method = "on_order"};
 *     keel_subscribe(keel, keel_actor("Ledger", "main"), &orders);
 *     keel_publish(keel, "orders", keel_text("{\"id\": 7}"));
 *
 * Topics belong to the cluster and not to an application, and Kafka's clients see the same ones. A
 * name has up to 249 ASCII letters, digits, '.', '_' and '-'. The rules of keel/actor.h on handles,
 * errors and memory hold here too. */
#ifndef KEEL_TOPICS_H
#define KEEL_TOPICS_H

#include <keel/actor.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* Zero means the default, in every field but `size`. */
struct keel_topic_options {
    size_t size;             /* sizeof(struct keel_topic_options) */
    int64_t retention_ms;    /* Default: a week. -1: for ever. */
    int64_t retention_bytes; /* Of each partition. Default: no limit. */
    uint32_t partitions;     /* Each keeps its events in order. Default 1. */
};

/* `options` may be null. Returns -EEXIST, and changes nothing, if there is such a topic. */
int keel_topic_create(struct keel *keel, const char *topic,
                      const struct keel_topic_options *options);

/* Drops the topic's events and offsets, or returns -ENOENT. Its subscriptions stay. */
int keel_topic_delete(struct keel *keel, const char *topic);

/* Both wait until the event is durable, and return -ENOENT if there is no such topic. Events with
 * the same key go to the same partition, and those without one to any. A classic method that is
 * retried publishes again. An atomic method does not wait: its events are published once, with its
 * result, and it fails if the topic is missing then. */
int keel_publish(struct keel *keel, const char *topic, struct keel_bytes event);
int keel_publish_keyed(struct keel *keel, const char *topic, struct keel_bytes key,
                       struct keel_bytes event);

struct keel_publish_options {
    size_t size;                  /* sizeof(struct keel_publish_options) */
    const struct keel_bytes *key; /* As for keel_publish_keyed(). Null: none. */

    /* A repeat of this key, by this application on this topic and within 24 hours, publishes
     * nothing and succeeds. At the cluster's limit of keys, a new one fails with -ENOBUFS. An
     * atomic method needs no such key, and gets -EINVAL for one. */
    const char *idempotency_key;

    const char *traceparent, *tracestate; /* As in keel_call_options. */
};

/* `options` may be null. */
int keel_publish_with(struct keel *keel, const char *topic, struct keel_bytes event,
                      const struct keel_publish_options *options);

/* Each event becomes exactly one tell of `method`, with the event as its argument, in the order of
 * its partition. At most 256 of a subscription's tells are unfinished; the rest wait in the topic,
 * and are missed only if its retention drops them first. */
struct keel_subscription {
    size_t size;       /* sizeof(struct keel_subscription) */
    const char *topic; /* It need not exist yet. */
    const char *method;
    const char *name; /* Replaces the actor's subscription of the same name. Default: the topic. */

    /* Subscriptions of one group share the partitions out, and the group's offsets outlive them.
     * By default a subscription has a group to itself, and so gets every event. */
    const char *group;

    bool from_start; /* For a group with no offsets. Otherwise it gets only later events. */
};

int keel_subscribe(struct keel *keel, struct keel_ref actor,
                   const struct keel_subscription *subscription);

/* Cancels the named subscription, or returns -ENOENT; or, for null, all that the actor has. Events
 * that are tells already still run. */
int keel_unsubscribe(struct keel *keel, struct keel_ref actor, const char *name);

/* Visits the named subscription if it exists, or all for null, as keel_state_scan() does. */
int keel_subscription_scan(struct keel *keel, struct keel_ref actor, const char *name,
                           int (*visit)(void *context,
                                        const struct keel_subscription *subscription),
                           void *context);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
