/* The rule of orderly moves: an instance is deactivated before its actor is activated elsewhere,
 * and before its host ends a drain. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_MOVES_H
#define KEEL_TESTS_SIM_CAMPAIGN_MOVES_H

#include "tests/sim/campaign/internal.h"

void moves_check_step(struct host *host, const struct invocation *invocation);
void moves_check_departure(struct host *host); /* It has left of its own accord. */

#endif
