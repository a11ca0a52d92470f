/* The oracle's share of test-sim-checker. */
#ifndef KEEL_TESTS_SIM_ORACLE_HISTORIES_H
#define KEEL_TESTS_SIM_ORACLE_HISTORIES_H

void the_oracle_names_the_broken_rule(void **state);
void a_rewind_frees_the_offsets_that_were_lost(void **state);

#endif
