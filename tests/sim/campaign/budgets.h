#ifndef KEEL_TESTS_SIM_CAMPAIGN_BUDGETS_H
#define KEEL_TESTS_SIM_CAMPAIGN_BUDGETS_H

#include "tests/sim/campaign/internal.h"

struct ledger;
struct member_answer;

/* The node's own memory budget, or 0. */
uint64_t budget_of(const struct server *server);

void budgets_act(struct host *host);

/* Whether a client's error is a refusal that this trial may have. */
bool budgets_excuse(struct trial *trial, const struct member_answer *answer);

/* For a record that this node is the first to apply. Returns whether the checkers are to hear
 * nothing more of it, because it was refused or concerns the ballast. */
bool budgets_hide(struct server *server, const struct record *record, bool effective);
void budgets_note_record(struct server *server, const struct record *record);
bool budgets_settled(struct trial *trial, struct error *why_not);

/* Checks the ledger's count against that of an empty one which is given all that it holds. */
void budgets_recount(struct trial *trial, struct ledger *ledger, uint64_t position);

#endif
