/* The examiner's share of test-sim-checker. */
#ifndef KEEL_TESTS_SIM_EXAMINER_HISTORIES_H
#define KEEL_TESTS_SIM_EXAMINER_HISTORIES_H

void the_examiner_names_the_broken_rule(void **state);
void a_commit_that_was_lost_is_owed_again(void **state);

#endif
