/* Judges topics, subscriptions, groups' offsets, deletions and periodic reminders by the rules of
 * docs/topics.md, docs/kafka.md and docs/guarantees.md. It shares no code with the machines.
 *
 * It builds a model from the log's records, and compares what clients are told with that. An answer
 * has to be true at some position from `since`, the log's latest when the question was asked, to
 * the latest when the answer came. A method counts as run when its result is in the log, so the
 * attempts of fenced members need no thought.
 *
 * The history's author numbers events, values and reminders' settings from 1, and the rest from 0.
 */
#ifndef KEEL_TESTS_SIM_CHECKER_ORACLE_H
#define KEEL_TESTS_SIM_CHECKER_ORACLE_H

#include "engine/base/error.h"

struct oracle;

enum {
    ORACLE_TOPICS = 3,
    ORACLE_PARTITIONS = 4,
    ORACLE_GROUPS = 2, /* Of subscriptions, and as many others that commit offsets. */
    ORACLE_ACTORS = 2,
    ORACLE_PRODUCERS = 2,
    ORACLE_REMINDERS = 2,
};

/* Each kind with its fields. */
enum observation_kind {
    /* From the log. */
    SEEN_TIME = 1,  /* wall, steady, offset (the least that an event may get from here on) */
    SEEN_UPGRADE,   /* To version 2. */
    SEEN_RECOVERY,  /* After a restore, a salvage or a loss of power that may have cost a tail. */
    SEEN_CREATE,    /* topic, count (of partitions), retention, retention_bytes */
    SEEN_CONFIGURE, /* topic, retention, retention_bytes */
    SEEN_GROW,      /* topic, count */
    SEEN_DELETE_TOPIC,   /* topic */
    SEEN_TRUNCATE,       /* topic, partition, offset */
    SEEN_PUBLISH,        /* topic, partition (with `keyed`, a hash), event, bytes, idempotent */
    SEEN_PRODUCE,        /* topic, partition, producer, epoch, sequence, event, count, bytes */
    SEEN_SUBSCRIBE,      /* topic, group, actor, oldest */
    SEEN_UNSUBSCRIBE,    /* topic, group, actor */
    SEEN_EVENT_HANDLED,  /* group, actor, event, failed */
    SEEN_COMMIT,         /* topic, partition, group, value */
    SEEN_FORGET,         /* group */
    SEEN_WRITE,          /* actor, value */
    SEEN_DELETE_ACTOR,   /* actor, value (which names the deletion) */
    SEEN_REMIND,         /* reminder, value (which names the setting), delay, period */
    SEEN_UNREMIND,       /* reminder */
    SEEN_FIRING_HANDLED, /* value, failed */

    /* An operator takes entry `failure` off the failed list. Only the first record for it counts.
     */
    SEEN_EVENT_TAKEN,  /* group, event, failure, retried */
    SEEN_FIRING_TAKEN, /* value, failure */

    /* From clients. */
    SEEN_ACTOR_DELETED, /* actor, value */

    /* Those from here on change nothing in the model. */
    SEEN_EVENT,   /* topic, partition, offset, event, since: read, or acknowledged */
    SEEN_REFUSAL, /* event, since */

    /* topic, partition, offset (asked for), since, and the `count` events from `start` to before
     * `end` that came. `held`: afterwards the node still claimed to have that offset. */
    SEEN_READ,
    SEEN_BOUNDS, /* topic, partition, start, end, since */
    SEEN_OFFSET, /* topic, partition, group, value (0: none), since */
    SEEN_STATE,  /* actor, value (0: none), since */
};

struct observation {
    enum observation_kind kind;
    uint64_t position; /* Of the log's latest record at the time. */
    uint64_t since, failure;
    uint32_t topic, partition, group, actor, reminder;
    uint32_t event, count, value;
    uint32_t producer, epoch, sequence;
    uint64_t offset, start, end, bytes;
    uint64_t retention, retention_bytes; /* 0: no limit. */
    uint64_t wall, steady, delay, period;
    bool keyed, idempotent, oldest, held, failed, retried;
};

struct oracle *oracle_open(void);
void oracle_close(struct oracle *oracle);

/* Fails with -EPROTO if the observation breaks a rule. The message begins with the rule's name. */
int oracle_hear(struct oracle *oracle, const struct observation *seen, struct error *verdict);

/* The log has lost `position` and all after it. */
void oracle_rewind(struct oracle *oracle, uint64_t position);

/* Fails if a subscription is owed an event, a periodic reminder is still set, or no operator has
 * come across a failure. */
int oracle_finished(const struct oracle *oracle, struct error *verdict);

/* So that a workload can aim at what exists. The offset is an event's or the end, by `choice`. */
uint32_t oracle_partitions(const struct oracle *oracle, uint32_t topic);
uint64_t oracle_offset(const struct oracle *oracle, uint32_t topic, uint32_t partition,
                       uint64_t choice);

#endif
