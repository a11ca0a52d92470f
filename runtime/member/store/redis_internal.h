/* What the parts of the Redis store share: its requests and connection (redis.c), what it asks of
 * the server (redis_health.c), and its dealings with the log (redis_ledger.c). */
#ifndef KEEL_RUNTIME_MEMBER_STORE_REDIS_INTERNAL_H
#define KEEL_RUNTIME_MEMBER_STORE_REDIS_INTERNAL_H

#include "runtime/member/store/redis_script.h"

enum phase { DOWN, GREETING, VOUCHING, RAISING, READY, FAILED };

struct redis;

/* A member's request, or one of the store's own commands, which have `replied` instead. */
struct command {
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
    struct store store;
    struct loop *loop;
    struct redis_server *server;
    enum redis_use use;
    bool recorded; /* The application had chosen Redis before this member came. */
    uint64_t start_timeout, request_timeout, slow;
    const struct store_handler *handler;
    void *context;
    struct script_caller caller;

    enum phase phase;
    struct redis_link *link;
    bool reached;
    bool replaced;        /* It may have lost writes since the handler last heard. */
    struct error trouble; /* Why it is not ready. */
    uint64_t pause;
    struct timer reconnect_timer, start_timer, request_timer, check_timer;

    struct health health;
    enum flow_durability durability;
    bool stopped;        /* The log recorded a loss before this member joined. */
    bool waits_for_disk; /* Until the server turns out to lack WAITAOF. */
    struct command info, config, load, check, sync;

    struct buffer members; /* The newest roster. */
    uint64_t epoch, raising_epoch, raised_epoch;
    struct command raise;

    struct flow_mark written; /* The log's, when last seen. */
    bool declared;            /* The log has heard of `durability`. */
    bool awaits_upgrade;      /* The cluster is at version 1, and takes no notes. */
    struct question *question;
    struct error loss;

    /* Commands, oldest first. An update goes through all four, from right to left. */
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
static inline bool keeps_ledger(const struct redis *redis)
{
    return redis->durability != FLOW_DISPOSABLE && redis->use != REDIS_ERASE;
}

/* redis.c */

void redis_send(struct redis *redis, struct command *command, uint64_t epoch);

/* Any other command of the store's own. */
void redis_send_words(struct redis *redis, struct command *command, const struct bytes *words,
                      size_t count);

/* The fence is up: sends what has waited. */
void redis_resume(struct redis *redis);

/* Answers the updates in `confirming`. */
void redis_acknowledge(struct redis *redis);

void redis_hang_up(struct redis *redis, enum phase phase);
void redis_reconnect(struct redis *redis, const struct error *cause);

/* The handler may close the store, so nothing follows either of these. The second is for a reply
 * that was not the expected one. */
void redis_give_up(struct redis *redis, const struct error *error);
void redis_distrust(struct redis *redis, const redisReply *reply);

/* Whether an error is about the server or the connection, and not about the command. */
bool redis_is_passing(const redisReply *reply);

/* redis_health.c */

void redis_health_init(struct redis *redis);
void redis_health_greet(struct redis *redis);

/* Looks at the server every second, while the connection lasts. */
void redis_health_watch(struct redis *redis);

/* redis_ledger.c */

void redis_ledger_init(struct redis *redis);

/* VOUCHING, with a roster: goes on to READY. */
void redis_ledger_open(struct redis *redis);

/* READY, with a newer roster. */
void redis_ledger_raise(struct redis *redis);

/* Call when `applied` has grown. */
void redis_ledger_confirm(struct redis *redis);

/* Starts the ledger if the cluster has left version 1. */
void redis_ledger_probe(struct redis *redis);
void redis_ledger_report_loss(struct redis *redis, struct bytes reason);

/* No answer to what the log was asked is wanted any more. */
void redis_ledger_hang_up(struct redis *redis);

#endif
