/* What the files behind accounts.h share. Arguments, results and values are each a u32. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_ACCOUNTS_INTERNAL_H
#define KEEL_TESTS_SIM_CAMPAIGN_ACCOUNTS_INTERNAL_H

#include "tests/sim/campaign/accounts.h"
#include "tests/sim/checker/examiner.h"
#include "tests/sim/checker/shelf.h"

/* Its events are jobs for one account, which is pipelined. */
#define JOURNAL "journal"

enum { SUBSCRIBER = 1, CALLEES = 2 };

/* What a job's number stands for. */
struct account_job {
    uint32_t account;
    uint32_t held;  /* A bit for each account in its callers' stack. */
    uint32_t fuel;  /* Bounds the jobs that come of it. */
    uint32_t first; /* The job that began its chain of tail calls. */
    bool classic;
};

/* What all attempts at a step have in common, so that they can make equal calls. */
struct account_step {
    uint64_t request, name; /* The flow's numbers for the two. */
    uint64_t position;      /* The log's latest when it first ran. */
    bool doubtful;          /* The log has lost that position, and perhaps the step with it. */
    uint32_t job;
    uint32_t callees[CALLEES]; /* Jobs, or 0 until they are first needed. */
};

/* One attempt, with the activation before it. It waits for one thing at a time. */
struct account_run {
    struct host *host;
    struct dispatch dispatch;
    struct invocation *invocation;
    uint32_t id, job, step;
    unsigned actions_left;
    bool waits, doomed;
    unsigned calls[CALLEES], effects; /* So far. */
    enum flow_query_type query;
    struct evidence awaited;
    struct member_request request;
    struct member_memory memory;
    struct timer thinking;
};

struct accounts {
    struct examiner *examiner;
    struct shelf jobs, steps, runs; /* Each from 1. */
    uint32_t job_count, step_count, run_count, values;
    uint64_t subscribed_at, created_at; /* The journal's positions in the log, or 0. */
};

void testify(struct trial *trial, struct evidence evidence);

struct flow_target account_target(uint32_t account);
struct bytes account_key(uint32_t key);
struct bytes account_method(const struct account_job *job);

uint32_t account_job_add(struct trial *trial, struct account_job job);
struct account_job *account_job_at(struct trial *trial, uint32_t job);
struct account_step *account_step_at(struct trial *trial, uint32_t step);
struct account_run *account_run_at(struct trial *trial, uint32_t run);

/* A FLOW_UPDATE whose body is in `changes`. A value of 0 removes the key. */
struct flow_record account_update(struct buffer *changes, uint32_t account, uint32_t key,
                                  uint32_t value);

#endif
