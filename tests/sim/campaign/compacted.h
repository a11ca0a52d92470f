/* The workload of a compacted topic, which some of the trials have. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_COMPACTED_H
#define KEEL_TESTS_SIM_CAMPAIGN_COMPACTED_H

#include "tests/sim/campaign/internal.h"

void compaction_open(struct trial *trial);
void compaction_close(struct trial *trial);
void compaction_act(struct host *host);

/* For a record that took effect. Returns whether it was this workload's. */
bool compaction_witness(struct server *server, const struct record *record);
void compaction_rewind(struct trial *trial, uint64_t position);
bool compaction_settled(struct trial *trial, struct error *why_not);

#endif
