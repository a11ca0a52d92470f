/* Judges Kafka's transactions by T1 to T4 of docs/kafka-transactions.md. It shares no code with the
 * topics.
 *
 * It hears each record that the topics accepted, and asks whether they were right to. From those
 * records alone it knows the fate of every event, and holds readers and subscribers to that. All of
 * it happens in one topic, which keeps everything. Events are numbered from 1. */
#ifndef KEEL_TESTS_SIM_CHECKER_NOTARY_H
#define KEEL_TESTS_SIM_CHECKER_NOTARY_H

#include "engine/base/error.h"

struct notary;

enum { NOTARY_IDS = 2, NOTARY_PARTITIONS = 3 };

/* Each kind with its fields. A `holder` names a producer id and an epoch, and is never 0. */
enum deed_kind {
    /* From records that the topics accepted. */
    DEED_CLAIMED = 1, /* id: a producer has asked for it, and is told to wait */
    DEED_GRANTED,     /* id, holder, timeout, renewal */
    DEED_ENLISTED,    /* id, holder, partition */
    DEED_STAGED,      /* id, holder, partition, value (an offset, from 1) */
    DEED_DECIDED,     /* id, holder, commit */
    DEED_WRITTEN,     /* partition, offset, event, count, batch; in a transaction id and holder */
    DEED_MARKED,      /* id, partition, offset, commit */
    DEED_RECOVERED,
    DEED_SUBSCRIBED,
    DEED_HANDLED, /* event, failed */

    /* From the node that has just applied the latest record: partition, offset (the stable one),
     * value (the group's offset, or 0). */
    DEED_SHOWN,

    /* From a reader of what committed: partition, offset (where it stood), end (where it stands
     * now), event (the one just before `end`, or 0 if it has passed only what is hidden). */
    DEED_READ,
};

struct deed {
    enum deed_kind kind;
    uint64_t position, steady; /* Of the log's latest record at the time. */
    uint64_t holder, timeout, offset, end;
    uint64_t batch; /* Names a producer, an epoch and a sequence number, or is 0. */
    uint32_t id, partition, event, count, value;
    bool renewal, commit, failed;
};

struct notary *notary_open(void);
void notary_close(struct notary *notary);

/* Fails with -EPROTO if the deed breaks a rule. The message begins with the rule's name. */
int notary_hear(struct notary *notary, const struct deed *deed, struct error *verdict);

/* The log has lost `position` and all after it. */
void notary_rewind(struct notary *notary, uint64_t position);

/* Fails if a partition still awaits a marker, or the subscriber an event. */
int notary_finished(const struct notary *notary, struct error *verdict);

#endif
