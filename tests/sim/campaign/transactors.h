/* Transactional producers, their readers and a subscriber, in a topic of their own.
 * tests/sim/checker/notary.h judges them. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_TRANSACTORS_H
#define KEEL_TESTS_SIM_CAMPAIGN_TRANSACTORS_H

#include "tests/sim/campaign/workload_internal.h"

void transactors_open(struct trial *trial);
void transactors_close(struct trial *trial);
void transactors_act(struct host *host);

/* Each returns whether the record or the observation is theirs. */
bool transactors_witness(struct server *server, const struct record *record, bool effective);
bool transactors_observe(struct trial *trial, const struct observation *seen);

void transactors_rewind(struct trial *trial, uint64_t position);
bool transactors_settled(struct trial *trial, struct error *why_not);

#endif
