/* What the parts of the Redis store share: its requests and connection (redis.c), what it asks of
 * the server (health.c), and the fence and the detection of lost writes (watermark.c). */
#ifndef KEEL_RUNTIME_MEMBER_REDIS_INTERNAL_H
#define KEEL_RUNTIME_MEMBER_REDIS_INTERNAL_H

#include "runtime/member/redis/script.h"

enum redis_phase { DOWN, GREETING, VERIFYING, RAISING, READY, FAILED };

struct redis;

/* A member's request, or one of the store's own commands, which have `replied` instead. */
struct redis_command {
    struct script_call call;
    struct member_request *request;
    void (*replied)(struct redis *redis, const redisReply *reply);
    uint64_t asked_at;
    struct list link;

    /* An update's outcome, until it is confirmed. */
    uint64_t added, removed;
    struct error *refusal;
};

/* What INFO and CONFIG have said. */
struct health {
    bool known; /* A user may be denied INFO. */
    bool replica, append_only;
    char policy[32];
    char fsync[16];    /* Empty if CONFIG is denied. */
    uint64_t identity; /* Differs after a restart or a failover. 0 if unknown. */
};

struct redis {
    struct state_store store;
    struct loop *loop;
    struct redis_server *server;
    enum redis_use use;
    bool recorded; /* The application had chosen Redis before this member came. */
    uint64_t start_timeout, request_timeout, slow;
    const struct state_store_handler *handler;
    void *context;
    struct script_caller caller;

    enum redis_phase phase;
    struct redis_link *link;
    bool reached;
    bool replaced;                 /* It may have lost writes since the handler last heard. */
    struct error not_ready_reason; /* Why it is not ready. */
    uint64_t pause;
    struct timer reconnect_timer, start_timer, request_timer, check_timer;

    struct health health;
    enum flow_durability durability;
    bool stopped;        /* The log recorded a loss before this member joined. */
    bool waits_for_disk; /* Until the server turns out to lack WAITAOF. */
    struct redis_command info, config, load, check, sync;

    struct buffer members; /* The newest roster. */
    uint64_t epoch, raising_epoch, raised_epoch;
    struct redis_command raise;

    struct flow_mark written; /* The log's, when last seen. */
    bool declared;            /* The log has heard of `durability`. */
    bool awaits_upgrade;      /* The cluster is at version 1, and takes no notes. */
    struct log_request *log_request;
    struct error loss;

    /* Commands, oldest first. An update is unsent, sent, applied and then confirming. */
    struct list confirming, applied, sent, unsent;
    struct flow_mark confirming_mark; /* Later updates may not be on disk yet. */
    size_t pending_count, pending_bytes;
    uint64_t updates;
    bool starved;
    struct buffer rows;
};

static inline const char *address_of(const struct redis *redis)
{
    return redis_server_address(redis->server);
}

/* Whether its writes are counted, and a loss of them is looked for. */
static inline bool keeps_watermark(const struct redis *redis)
{
    return redis->durability != FLOW_DISPOSABLE && redis->use != REDIS_ERASE;
}

/* redis.c */

void redis_send(struct redis *redis, struct redis_command *command, uint64_t epoch);

/* Any other command of the store's own. */
void redis_send_words(struct redis *redis, struct redis_command *command, const struct bytes *words,
                      size_t count);

/* The fence is up: sends what has waited. */
void redis_resume(struct redis *redis);

/* Answers the updates in `confirming`. */
void redis_acknowledge(struct redis *redis);

void redis_disconnect(struct redis *redis, enum redis_phase phase);
void redis_reconnect(struct redis *redis, const struct error *cause);

/* The handler may close the store, so do not use it after either of these. The second is for an
 * unexpected reply. */
void redis_give_up(struct redis *redis, const struct error *error);
void redis_fail_on_reply(struct redis *redis, const redisReply *reply);

/* Whether an error is about the server or the connection, and not about the command. */
bool redis_is_transient(const redisReply *reply);

/* health.c */

void redis_health_init(struct redis *redis);
void redis_health_greet(struct redis *redis);

/* Looks at the server every second, while the connection lasts. */
void redis_health_watch(struct redis *redis);

/* watermark.c */

void redis_watermark_init(struct redis *redis);

/* Call it in VERIFYING, once there is a roster. It compares Redis with the log, raises the fence,
 * and leads to READY. */
void redis_watermark_open(struct redis *redis);

/* Call it in READY, when a newer roster has come. */
void redis_watermark_raise(struct redis *redis);

/* Call when `applied` has grown. */
void redis_watermark_confirm(struct redis *redis);

/* Starts the watermark if the cluster has left version 1. */
void redis_watermark_probe(struct redis *redis);
void redis_watermark_report_loss(struct redis *redis, struct bytes reason);

/* Ignores the answer to any request to the log that is outstanding. */
void redis_watermark_cancel(struct redis *redis);

#endif
