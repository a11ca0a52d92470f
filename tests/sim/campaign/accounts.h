/* Accounts are the actors with atomic methods, in the trials whose plan has them.
 * tests/sim/checker/examiner.h judges what they do. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_ACCOUNTS_H
#define KEEL_TESTS_SIM_CAMPAIGN_ACCOUNTS_H

#include "runtime/member/atomic.h"
#include "tests/sim/campaign/internal.h"

void accounts_open(struct trial *trial); /* Before the servers. */
void accounts_close(struct trial *trial);

bool is_account(const struct flow_target *target);

/* For a host's member. */
void accounts_offer(struct host *host);
const struct atomic_policy *account_policy(void *context, const struct flow_delivery *delivery);
void account_invoke(struct host *host, struct invocation *invocation);
void accounts_leave_host(struct host *host);

/* As a client: calls, tells, and reads and writes from outside. */
void accounts_act(struct host *host);

/* Tells the examiner of an effective record that nobody has applied before. True if it is the
 * accounts'. */
bool accounts_witness(struct server *server, const struct record *record);
void accounts_rewind(struct trial *trial, uint64_t position);

/* For the operator who tends the failed list. */
uint32_t number_in(struct bytes bytes); /* A job, in its arguments. 0 if the bytes are no u32. */
void accounts_witness_drop(struct trial *trial, uint32_t job);

bool accounts_settled(struct trial *trial, struct error *why_not);

#endif
