/* What the files of the Kafka server share. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_INTERNAL_H
#define KEEL_RUNTIME_NODE_KAFKA_INTERNAL_H

#include <errno.h>

#include "engine/base/text.h"
#include "log/client/admin.h"
#include "net/kafka/codec.h"
#include "net/kafka/operations.h"
#include "runtime/node/kafka/names.h"
#include "runtime/node/kafka/server.h"

struct kafka_server {
    struct broker_watcher watcher;
    struct broker *broker;
    struct loop *loop;
    struct topics *topics;
    struct guard *guard;
    struct listener *listener;
    uint32_t node;
    char advertised[ADDRESS_TEXT_MAX];
    struct bytes directory;
    uint64_t rebalance_delay;
    bool strict_topics;
    uint32_t default_partitions;
    struct topic_settings default_settings;
    struct buffer stamped; /* The latest batch that was given its append time. */

    struct list clients;
    size_t client_count, unauthenticated_count;

    /* Producers take turns once the log is congested, or they have had their share of a turn. */
    struct list throttled;
    struct timer throttle_timer;
    size_t work_bytes;
    uint64_t work_turn;

    uint64_t rationed_bytes; /* What groups and transactions have taken since the disks filled. */

    size_t relay_count;
    struct admin *announcement;
    struct timer announce_timer;

    uint32_t producers_issued;
    struct roster *roster;
    struct coordinator *coordinator;
};

/* A connection. Its requests are answered in order. Only produce requests overlap. */
struct client {
    struct kafka_server *server;
    struct stream *stream;
    struct buffer input;
    size_t waiting_bytes; /* Of its requests that wait for their responses, and of `refusals`. */
    struct quota_user buffers;
    struct turn_sender sender;
    struct list calls;
    size_t call_count;
    struct call *yielded;
    struct ahead *ahead;
    unsigned ahead_rests; /* Fetches to let pass, since the last guess was wrong. */
    bool ahead_missed;

    /* See spread.h. */
    int16_t movable_from; /* A version of Fetch, or 0. */
    struct spread *spread;
    uint64_t confirmed_until;

    struct principal principal;
    bool identified;
    enum { SASL_NONE, SASL_FRAMED, SASL_BARE } sasl; /* How its secret will come. */

    struct table refusals; /* See sequences.h. */
    uint64_t refusals_until;
    bool paused, ended, disconnecting;
    uint64_t active_at;
    struct task task;
    struct timer deadline;
    struct timer rest;   /* Its next request waits for the next turn. */
    size_t served_bytes; /* Since its last rest. */
    struct list link, throttled;
};

/* How far a follower has got in asking the leader: see roster.h. */
enum call_roster { ROSTER_UNASKED, ROSTER_CURRENT, ROSTER_FAILED };

/* A request on its way to a response, which is sent once nothing holds the call. What the response
 * points to must last until the end of the turn in which that happens. */
struct call {
    struct client *client;
    struct kafka_server *server;
    struct arena arena;
    struct kafka_header header;
    void *request, *response;

    size_t counted; /* Towards its client's `waiting_bytes`. */
    size_t holds;
    struct list changes;
    struct timer pause;
    unsigned pauses;
    bool repeated; /* Its handler has run before, other than for a pause. */
    bool again;    /* Run the handler once more when nothing holds the call. */
    bool deposed;  /* This node turned out not to lead. */
    bool follows;  /* A fetch that this node may serve as a follower. */
    bool silent;   /* It gets no response. */
    bool last;     /* Hang up after it. */

    enum call_roster roster;
    unsigned rounds;
    struct list in_round;

    /* The handler's. `release` is optional, and runs when the call ends for whatever reason. */
    void *context;
    void (*release)(struct call *call);
    struct list link;
};

#define DECLARE_HANDLER(NAME, name, ...)                                                           \
    void kafka_serve_##name(struct call *call, struct kafka_##name##_request *request,             \
                            struct kafka_##name##_response *response);
KAFKA_APIS(DECLARE_HANDLER)
#undef DECLARE_HANDLER

/* Gives one of a response's arrays so many zeroed elements. */
#define CALL_ARRAY(call, array, size)                                                              \
    ((array).count = (size),                                                                       \
     (array).at = arena_alloc(&(call)->arena, (array).count, sizeof *(array).at))

/* server.c */

/* Whether a producer may go on now. It then adds what it uses to `work_bytes`. */
bool kafka_may_work(struct kafka_server *server);
void kafka_throttle(struct client *client);

/* As admin_start(), the second with the record as a command. Null if no leader is known. */
typedef void kafka_answered(void *context, const struct error *outcome, struct bytes answer);
struct admin *kafka_request_of_leader(struct kafka_server *server,
                                      const struct admin_request *request, kafka_answered *done,
                                      void *context);
struct admin *kafka_ask_leader(struct kafka_server *server, const struct topics_record *record,
                               kafka_answered *done, void *context);

/* connection.c */

bool kafka_is_handshake(const struct kafka_api *api);

void client_accept(void *context, struct stream *stream);
void client_free(struct client *client);

/* Both advance the client's calls and read its input. client_run() does so at once, and may free
 * the client. client_schedule() does so at the end of the turn. */
void client_run(struct client *client);
void client_schedule(struct client *client);

/* Hangs up at the end of the turn. */
void client_disconnect(struct client *client, const char *reason);
void client_identified(struct client *client, const struct principal *principal);

/* Sends the responses that are ready. */
void client_respond(struct client *client);

/* call.c */

void call_run(struct call *call);
void call_free(struct call *call);
void call_hold(struct call *call);

/* The response may be encoded, and the call freed, before this returns. */
void call_drop_hold(struct call *call);

/* Has the handler run again in a moment, and returns true; or false if it has waited long enough.
 */
bool call_pause(struct call *call);

/* `applied` is null unless the record was applied. */
typedef void call_settled(struct call *call, void *result, enum kafka_error error,
                          const struct topics_result *applied);

/* Holds the call until the record is applied. `settled` is optional, and may run at once, with
 * KAFKA_NOT_LEADER_OR_FOLLOWER, or KAFKA_STORAGE_ERROR on full disks. KAFKA_REQUEST_TIMED_OUT means
 * that the outcome is unknown. */
void call_propose(struct call *call, const struct topics_record *record, call_settled *settled,
                  void *result);

/* The same, for a request that clients send to any node: one that does not lead passes the record
 * on, and then has nothing `applied`. */
void call_relay(struct call *call, const struct topics_record *record, call_settled *settled,
                void *result);

/* For an answer that a deposed leader must not give (R2). If this returns false the handler
 * returns, and runs again once call_leads() is certain. */
bool call_confirm(struct call *call);
bool call_leads(const struct call *call);

bool call_may(const struct call *call, enum right right, struct bytes name);

/* For a handler whose response can be far larger than its request. If the response has passed the
 * limit, this disconnects the client and returns true. */
bool call_refuse_oversized(struct call *call);

/* Whether this is the first time that the request names the object, so that repeating a name cannot
 * swell the response. `seen` starts as zeros, and the caller frees it. */
bool call_names_first(struct call *call, struct table *seen, const struct topics_object *object);

struct bytes call_format(struct call *call, const char *format, ...) PRINTF_LIKE(2);

/* Whether the caller may use a partition here, and which it is. */
enum kafka_error call_find_partition(const struct call *call, struct bytes topic, int32_t index,
                                     const struct partition **partition);

/* fetch.c */

enum { KAFKA_READ_COMMITTED = 1 }; /* An isolation level. */

#define KAFKA_PART_LEFT_OUT (-ECANCELED) /* The status of a part whose answer is known already. */

/* ahead.c */

struct topics_read;

/* Reads what the client will fetch next, if it goes on from `served`. */
void ahead_start(struct client *client, const struct topics_read *served);

/* Its next fetch waits meanwhile. */
bool ahead_is_reading(const struct client *client);

/* Completes a read that has not begun, if it is the one that was foreseen. */
bool ahead_take(struct client *client, struct topics_read *asked);
size_t ahead_bytes(const struct client *client);
void ahead_drop(struct client *client);

/* handshake.c */

/* For a frame that is a bare SASL secret, and for an ApiVersions that is too new. */
void kafka_serve_secret(struct client *client, struct bytes secret);
void kafka_refuse_version(struct call *call);

/* cluster.c */

kafka_uuid kafka_topic_id(const struct topic *topic);
const struct topic *kafka_find_topic_id(const struct topics *topics, kafka_uuid id);
int16_t kafka_voter_count(const struct kafka_server *server);

/* Kafka keeps these for itself, and Keel has no such topics. */
bool kafka_is_internal_topic(struct bytes name);

/* epochs.c */

/* Compares the leader epoch that a request names, if any, with this node's. */
enum kafka_error kafka_check_epoch(const struct call *call, int32_t believed);

/* configs.c */

KAFKA_ARRAY(described_config)
kafka_topic_configs(struct call *call, const struct topic_settings *settings);

/* Fails with -EINVAL if this cluster could not honour them. */
int kafka_check_settings(const struct kafka_server *server, const struct topic_settings *settings,
                         struct error *error);

/* record_rules.c */

/* For an append whose batch has been verified. It may give that another body, which lasts until the
 * next call. */
enum kafka_error kafka_apply_settings(struct call *call, const struct topic *topic,
                                      struct topics_record *append,
                                      struct kafka_produced_partition *produced);

/* admin.c */

/* The record that creates a topic with this node's defaults. */
struct topics_record kafka_default_topic(const struct kafka_server *server, struct bytes name);

/* The outcome of one administrative change, within a response. */
struct outcome {
    int16_t *error;
    struct bytes *message;
};

#define OUTCOME_OF(result) ((struct outcome){&(result)->error, &(result)->message})

void outcome_fail(struct call *call, struct outcome outcome, enum kafka_error error,
                  const char *message);

/* Relays the record, and sets the outcome by what becomes of it. */
void kafka_change(struct call *call, const struct topics_record *record, struct outcome outcome);

#endif
