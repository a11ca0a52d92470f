/* What the files behind workloads.h share. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_WORKLOAD_INTERNAL_H
#define KEEL_TESTS_SIM_CAMPAIGN_WORKLOAD_INTERNAL_H

#include "runtime/member/topics.h"
#include "runtime/node/broker/read.h"
#include "tests/sim/campaign/workloads.h"
#include "tests/sim/checker/oracle.h"

/* One topic keeps everything, one has retention, and one is also deleted and created again. */
enum { KEPT_TOPIC, EXPIRING_TOPIC, PASSING_TOPIC };

enum { BATCHES_REMEMBERED = 8 };

/* An idempotent producer. It writes to one partition. */
struct sender {
    uint32_t epoch;
    struct observation batches[BATCHES_REMEMBERED]; /* The latest of this epoch. */
    uint32_t made, acknowledged;
};

/* A read that goes straight to one node's topics, as Kafka's Fetch does. */
struct node_read {
    struct server *server; /* Null unless it is under way. */
    struct topics_read read;
    struct read_part part;
    struct observation about;
    uint64_t rewinds, snapshots_installed; /* As it began. */
    bool sweeping;
    uint32_t swept; /* Partitions that the sweep has finished, */
    uint64_t next;  /* and its offset in the next. */
};

/* A listener's method that has started, and what its result will mean. */
struct handling {
    struct dispatch dispatch;
    struct observation meaning;
};

/* An entry of the failed list, in the terms of the checker that knows its request. */
struct listed_failure {
    struct fact fact;
    struct observation observation; /* Counts if it has a kind. */
    uint32_t account_job;           /* Counts unless it is 0. */
};

/* While a host lacks something. */
struct outage {
    uint64_t member; /* Or 0. */
    enum member_decline lack;
};

struct workloads {
    struct oracle *oracle;
    struct transactors *transactors;
    struct compaction *compaction; /* Null unless the trial has a compacted topic. */
    struct flow_limits flow_limits;
    struct topics_limits limits;
    unsigned actions_max; /* For each request of a program. */
    uint32_t events, values;
    uint32_t keyed_events[PASSING_TOPIC]; /* The latest with an idempotency key, by topic. */
    uint64_t rewinds;
    struct observation circumstances; /* The latest SEEN_TIME. */
    struct sender senders[ORACLE_PRODUCERS];
    struct node_read node_reads[SERVERS_MAX];
    struct list errands[HOSTS_MAX], pauses[HOSTS_MAX];
    struct handling *handlings;
    size_t handling_count, handling_capacity;
    unsigned outage_per_mille; /* Of invocations. */
    struct outage outages[HOSTS_MAX];
    struct listed_failure *failures; /* By number, as they were last listed. */
    size_t failure_capacity;
    uint64_t next_visit; /* Of the operator, once the faults have stopped. */
};

/* ---- workloads.c ---- */

/* Names are a letter and a digit. */
struct bytes topic_name(uint32_t topic);
struct bytes subscribing_group(uint32_t group);
struct bytes committing_group(uint32_t group);
struct bytes reminder_name(uint32_t reminder);
struct flow_target listener_of(uint32_t actor);
uint32_t number_in_name(struct bytes name);

/* ---- questions.c ---- */

struct reply {
    int status;
    uint64_t added, removed;
    struct bytes body;
    struct flow_page page; /* To ask_flow(). */
    struct host *host;
    uint64_t sequence; /* Of a member's record. */
};

/* `about` is the asker's, with `since` set. It is not called for a reply that the rules say nothing
 * about: one to a fenced member, or from a history that is lost. It may be null. */
typedef void on_reply(struct trial *trial, struct observation about, const struct reply *reply);

/* A member sends what it may, and an administrator the rest. Either may ask a question. */
void send_to_topics(struct host *host, const struct topics_record *record, struct observation about,
                    on_reply *replied);
void send_to_flow(struct host *host, const struct flow_record *record, struct observation about,
                  on_reply *replied);
void ask_topics(struct host *host, const struct topics_query *query, struct observation about,
                on_reply *replied);
void ask_flow(struct host *host, const struct flow_query *query, struct observation about,
              on_reply *replied);
void questions_abandon(struct host *host);

/* ---- publishers.c ---- */

typedef void topic_action(struct host *host, uint32_t topic);

topic_action create_topic, change_topic, publish_events, produce_batch, change_subscription,
    commit_offset;

uint32_t pick_partition(struct trial *trial, uint32_t topic);
uint64_t pick_offset(struct trial *trial, uint32_t topic, uint32_t partition);
uint32_t event_of_value(struct trial *trial, struct bytes value);

/* ---- readers.c ---- */

topic_action read_events, read_bounds, read_on_node;

/* Only then may a node be unable to read a record. */
bool disks_have_failed(const struct trial *trial);

/* ---- listeners.c ---- */

void use_state(struct host *host);
void use_reminder(struct host *host);
void listeners_abandon(struct host *host);
uint32_t deletion_name(uint64_t member, uint64_t sequence);

/* What the result of a listener's method with these arguments means. */
struct observation listener_meaning(struct trial *trial, const struct flow_delivery *delivery);

/* ---- failures.c ---- */

void visit_failed_list(struct host *host);
bool failures_remain(struct trial *trial);
void witness_failure_taken(struct trial *trial, const struct record *source,
                           const struct flow_record *record);

/* ---- observer.c ---- */

void observe_that(struct trial *trial, struct observation seen);

#endif
