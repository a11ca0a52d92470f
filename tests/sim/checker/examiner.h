/* Judges atomic methods by X1 to X7 of docs/guarantees.md. It shares no code with the flow or the
 * member.
 *
 * What a run says of itself is only written down. When the log accepts its commit, all of that is
 * replayed on a model of the committed state, as if the run took place alone at that moment. So
 * runs that are fenced, revoked or refused may have seen anything, and must leave no trace.
 *
 * A job is a method's argument, a step is one request's work on a job, and a run is one attempt at
 * a step. The history's author numbers those and values from 1, and accounts and keys from 0. */
#ifndef KEEL_TESTS_SIM_CHECKER_EXAMINER_H
#define KEEL_TESTS_SIM_CHECKER_EXAMINER_H

#include "engine/base/error.h"

struct examiner;

enum {
    EXAMINER_ACCOUNTS = 4,
    EXAMINER_KEYS = 3,
    EXAMINER_REPEATS = 3, /* Equal calls, or outside effects, in one run. */
    EXAMINER_RETRIES = 2, /* The policy of every type. */
};

enum ending {
    ENDING_RESULT,
    ENDING_TAIL_CALL,
    ENDING_FAILURE,
    ENDING_RETRY, /* A failure that asks for a retry. */
    ENDING_TERMINAL,
};

/* Each kind with its fields. A run's result, and that of its outside effect, is its own number. A
 * value of 0 is none. */
enum evidence_kind {
    /* From a run, which each names. */
    EVIDENCE_STARTED = 1, /* job, step, member, classic, ahead, value (its instance's last run) */
    EVIDENCE_READ,        /* key, value */
    EVIDENCE_COUNTED,     /* value */
    EVIDENCE_STAGED,      /* key, value */
    EVIDENCE_SENT,        /* job, account, unordered (an event or a reminder, and not a tell) */
    EVIDENCE_HEARD,       /* job, ordinal, value: the answer to a nested call */
    EVIDENCE_RECALLED,    /* ordinal, value, token (the idempotency key) */
    EVIDENCE_ENDED,       /* ending, and value, or for a tail call job, account, keeps_lock */

    /* From records that the log has accepted. */
    EVIDENCE_REQUESTED,  /* job, account, call, may_time_out */
    EVIDENCE_CALLED,     /* run, job, account, reenters */
    EVIDENCE_WROTE,      /* account, key, value: not in a commit */
    EVIDENCE_REMEMBERED, /* run, ordinal */
    EVIDENCE_COMMITTED,  /* run. For a classic method, its result. */
    EVIDENCE_REFUSED,    /* run: its commit, for a cause that counts as the method's failure */
    EVIDENCE_DROPPED,    /* job: from the failed list */

    /* From clients. */
    EVIDENCE_ANSWERED,  /* job, value */
    EVIDENCE_TIMED_OUT, /* job */
    EVIDENCE_INSPECTED, /* account, key, value, since (the log's latest position when asked) */
};

struct evidence {
    enum evidence_kind kind;
    uint64_t position; /* Of the log's latest record at the time. */
    uint64_t since, member, token;
    uint32_t run, job, step, account, key, value, ordinal;
    enum ending ending;
    bool classic, ahead, unordered, keeps_lock, call, may_time_out, reenters;
};

struct examiner *examiner_open(void);
void examiner_close(struct examiner *examiner);

/* Fails with -EPROTO if the evidence breaks a rule. The message begins with the rule's name. */
int examiner_hear(struct examiner *examiner, const struct evidence *evidence,
                  struct error *verdict);

/* The log has lost `position` and all after it. */
void examiner_rewind(struct examiner *examiner, uint64_t position);

/* Fails if a job has yet to end, or its failure to be found in the failed list. */
int examiner_finished(const struct examiner *examiner, struct error *verdict);

#endif
