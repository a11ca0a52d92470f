/* The oracle's share of test-sim-checker. */
#ifndef KEEL_TESTS_SIM_ORACLE_HISTORIES_H
#define KEEL_TESTS_SIM_ORACLE_HISTORIES_H

void the_oracle_names_the_broken_rule(void **state);
void offsets_that_were_lost_are_not_used_again(void **state);

#endif
