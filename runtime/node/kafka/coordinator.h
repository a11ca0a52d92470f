/* Consumer groups under Kafka's classic protocol. The leader gathers a group's members, lets one of
 * them assign the partitions, and hands the assignments out.
 *
 *   GROUP_JOINING --all have joined--> GROUP_SYNCING --its leader has assigned--> GROUP_STABLE
 *
 * A leave, a silence or a join that could change the assignment leads back to the first. A stable
 * group is noted in the log, so that the next leader of the cluster carries it on. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_COORDINATOR_H
#define KEEL_RUNTIME_NODE_KAFKA_COORDINATOR_H

#include "runtime/node/kafka/internal.h"

enum { CONSUMER_PROTOCOLS_MAX = 16 };

#define CONSUMER_PROTOCOL_TYPE "consumer"

enum group_state { GROUP_JOINING, GROUP_SYNCING, GROUP_STABLE, GROUP_EMPTY };

struct consumer {
    struct consumer_group *group;
    void *memory; /* Holds all that its bytes point to, but the assignment. */
    struct bytes id, instance, client, host;
    KAFKA_ARRAY(protocol) protocols; /* The one that it likes best first. */
    struct buffer assignment;
    size_t assignment_room; /* Stays counted through a rebalance, so that it can have it again. */
    uint64_t session_timeout, rebalance_timeout;
    bool knows_id;
    bool unheard;     /* It comes from a note, and has not spoken to this coordinator yet. */
    bool reassigning; /* It leads, and its next SyncGroup shows whether a rebalance is needed. */

    struct call *waiting; /* Its JoinGroup or SyncGroup, as the group's state implies. */
    struct timer session;
    struct table_entry by_id;
    struct list link;
};

struct consumer_group {
    struct coordinator *coordinator;
    struct bytes name, protocol_type;
    char creator[TLS_NAME_MAX]; /* The client that opened it here. Empty if none did. */
    struct buffer protocol;     /* Of this generation. */
    enum group_state state;
    int32_t generation;
    struct list consumers; /* The first is the group's leader. */
    size_t consumer_count, waiting_count;
    size_t bytes;           /* Its part of the coordinator's. */
    struct timer deadline;  /* Of a state other than the stable one. */
    uint64_t gathers_until; /* While a new group waits for more members: the latest end of that. */
    struct table_entry by_name;
    struct list link;
};

struct coordinator {
    struct kafka_server *server;
    struct list groups;
    struct table group_table, consumer_table;
    size_t bytes; /* That groups and their consumers hold. */
};

struct coordinator *coordinator_open(struct kafka_server *server);
void coordinator_close(struct coordinator *coordinator);

/* Sends every consumer to look for its coordinator, and forgets them. */
void coordinator_dissolve(struct coordinator *coordinator);

/* Takes up the groups that the log has notes of, and gives each consumer a fresh timeout. */
void coordinator_restore(struct coordinator *coordinator);

/* A group that the access file gives to nobody is for the clients that may use a topic in which it
 * has offsets, and until it has any, for the client that opened it. */
bool coordinator_allows(const struct call *call, struct bytes group);

/* Whether the caller may use the group, and here. */
enum kafka_error coordinator_admit(const struct call *call, struct bytes group);

/* A group that has lost its last member is remembered for a while. Only the first finds those. */
struct consumer_group *coordinator_recall(const struct coordinator *coordinator, struct bytes name);
struct consumer_group *coordinator_find(const struct coordinator *coordinator, struct bytes name);

/* Who a request says that it is from. */
struct credential {
    struct bytes group, member, instance;
    int32_t generation;
};

/* Checks the credential and what coordinator_admit() checks, and counts it as a heartbeat. */
enum kafka_error coordinator_identify(const struct call *call, struct credential credential,
                                      struct consumer **consumer);

/* What the consumer said of itself for the group's protocol. */
struct bytes consumer_metadata(const struct consumer *consumer);

/* Names the topics that each member subscribes to, in a group of CONSUMER_PROTOCOL_TYPE. */
void group_each_topic(const struct consumer_group *group,
                      void (*visit)(void *context, struct bytes topic), void *context);

static inline struct consumer *consumer_of(struct list *link)
{
    return CONTAINER_OF(link, struct consumer, link);
}

/* Between coordinator.c, protocols.c and rebalance.c. */

struct consumer_group *group_open(struct coordinator *coordinator, struct bytes name,
                                  struct bytes protocol_type);

void group_set_protocol(struct consumer_group *group, struct bytes protocol);

/* What each counts towards the limit, without an assignment and without consumers. */
size_t consumer_cost(const struct consumer *terms);
size_t group_cost(struct bytes name, struct bytes protocol_type);
size_t coordinator_limit(const struct coordinator *coordinator);

/* Whether all members but `except` speak one of those. A vote finds the one that most prefer. */
bool group_shares_protocol(const struct consumer_group *group, KAFKA_ARRAY(protocol) offered,
                           const struct consumer *except);
struct bytes group_vote(const struct consumer_group *group);

/* Whether the consumer has offered just these, or at least the same topics for the group's. */
bool consumer_has_protocols(const struct consumer *consumer, KAFKA_ARRAY(protocol) offered);
bool consumer_has_topics(const struct consumer *consumer, KAFKA_ARRAY(protocol) offered);

/* `sender` is the client that brought the note about, if any. */
void group_note(const struct consumer_group *group, struct client *sender);
void group_free(struct consumer_group *group);
void group_on_deadline(struct timer *timer);

/* The lookups return null if there is none. */
struct consumer *group_find_member(const struct consumer_group *group, struct bytes id);
struct consumer *group_find_instance(const struct consumer_group *group, struct bytes instance);

/* Both copy the id, instance, client, host, protocols and timeouts of `terms`. */
struct consumer *consumer_add(struct consumer_group *group, const struct consumer *terms);
void consumer_update(struct consumer *consumer, const struct consumer *terms);
void consumer_assign(struct consumer *consumer, struct bytes assignment);

/* Starts its session timeout afresh, unless it is waiting for the group. */
void consumer_touch(struct consumer *consumer);
void consumer_on_silence(struct timer *timer);

/* Refuses its waiting call, if any, with the error. */
void consumer_free(struct consumer *consumer, enum kafka_error error);
void consumer_refuse(struct consumer *consumer, enum kafka_error error);

#endif
