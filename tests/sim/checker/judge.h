/* Judges a history of actor calls against the guarantees G1 to G7, and the rules for a host's
 * failures and the failed list. It shares no code with the flow: it never decides what should run,
 * and only asks of each start that it sees whether the rules allow it.
 *
 * A history has two kinds of facts, in the order that they happened. The log's facts come when the
 * first replica applies the record. Members' facts come when a program sees them, so they lag the
 * log, but not in a way that matters: an attempt lasts until its end or its member's eviction is in
 * the log, so one that starts on a live member is still under way by the log's latest fact. What a
 * fenced member sees is not judged, since nothing that it does may take effect.
 *
 * The history's author numbers calls, runs (attempts at a step), values and reads, densely and
 * from 1, and actors likewise, with 0 for a service. */
#ifndef KEEL_TESTS_SIM_CHECKER_JUDGE_H
#define KEEL_TESTS_SIM_CHECKER_JUDGE_H

#include "engine/base/error.h"

struct judge;

enum orphan_policy { ORPHANS_AWAITED, ORPHANS_CANCELLED, ORPHANS_PREEMPTED };

/* Every fact has a `member`. Each kind is listed with its other fields. */
enum fact_kind {
    /* From the log. */
    FACT_JOINED,
    FACT_REWOUND,     /* Only from judge_rewind(). */
    FACT_GONE,        /* It left or was evicted. With member 0, all did. */
    FACT_CALLED,      /* call, actor, run (the caller, or 0), may_time_out, keyed */
    FACT_TOLD,        /* call, actor */
    FACT_REMINDED,    /* call, actor: a tell that joins the queue at some later time */
    FACT_RETURNED,    /* run, failed, refused (its tail call found no room) */
    FACT_TAIL_CALLED, /* run, actor, releases_lock */
    FACT_WROTE,       /* actor, value */
    FACT_LACKED,      /* call: its host did not have the method */
    FACT_INTERRUPTED, /* run: its host lost the application */
    FACT_REISSUED,    /* call, step, actor, failure: an operator retries that entry of the list */
    FACT_DISCARDED,   /* The same, to drop it. Only the first record for an entry counts. */

    /* From members. */
    FACT_STARTED,      /* run, call, step (from 0), actor, attempt, epoch */
    FACT_DEACTIVATING, /* actor */
    FACT_ANSWERED,     /* call, run (whose result it is) */
    FACT_WITHDRAWN,    /* call: timed out, cancelled, preempted or refused by its hosts */
    FACT_TELL_DONE,    /* call */
    FACT_WRITING,      /* actor, value */
    FACT_WRITE_DONE,   /* value */
    FACT_REFUSED,      /* call or value, for which there was no room */
    FACT_READING,      /* read, actor */
    FACT_READ,         /* read, value (0: none) */
};

struct fact {
    enum fact_kind kind;
    uint64_t position; /* Of the log's latest record at the time. */
    uint64_t member, epoch, failure;
    uint32_t call, run, step, attempt, actor, value, read;
    bool may_time_out, releases_lock, failed, refused;
    bool keyed; /* Anybody may repeat the call, to share its one result. */
};

struct judge *judge_open(enum orphan_policy policy);
void judge_close(struct judge *judge);

/* Fails with -EPROTO if the fact breaks a rule. The message begins with the rule's name. */
int judge_hear(struct judge *judge, const struct fact *fact, struct error *verdict);

/* The log has lost `position` and all after it, as it may in a lossy recovery. Forgets whatever
 * happened since. Members remember it, so what they see is not judged until they are all gone. */
void judge_rewind(struct judge *judge, uint64_t position);

/* Version 2 begins at this position, and with it the failed list and shared fencing tokens. */
void judge_upgrade(struct judge *judge, uint64_t position);
bool judge_upgraded(const struct judge *judge);

bool judge_was_refused(struct judge *judge, uint32_t value);

/* Whether what the member sees is judged. Member 0 is anybody who has not joined. */
bool judge_trusts(const struct judge *judge, uint64_t member);

/* Fails if a call is running, is unfinished though nothing allows dropping it, or has failed
 * unheard and no operator has come across it. */
int judge_finished(const struct judge *judge, struct error *verdict);

/* What every replica must hold for the actor. */
uint32_t judge_value(const struct judge *judge, uint32_t actor);

/* For traces. Returns `text`. */
enum { FACT_TEXT_MAX = 160 };
const char *fact_format(const struct fact *fact, char text[FACT_TEXT_MAX]);

#endif
