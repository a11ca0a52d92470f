/* Runs trials for a range of seeds. tools/soak drives it, and reads its output:
 *
 *   seed N                  as a trial begins, so that a crash can be laid at its door
 *   failed N REASON
 *   tally GROUP COUNT WORDS at the end */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/campaign/trial.h"

static void print_tally(const struct tally *tally)
{
    for (int fault = 0; fault < FAULT_KINDS; fault++)
        printf("tally faults %" PRIu64 " %s\n", tally->faults[fault],
               fault_name((enum fault)fault));
#define PRINT(group, name, words) printf("tally " #group " %" PRIu64 " " words "\n", tally->name);
    TALLIES(PRINT)
#undef PRINT
    printf("tally trials %" PRIu64 " ended early, to wait for an operator\n", tally->ended_early);
}

static bool parse_number(const char *text, uint64_t *number)
{
    char *end;
    *number = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && !*end;
}

int main(int argc, char **argv)
{
    uint64_t first, count = 1;
    if (argc < 2 || argc > 3 || !parse_number(argv[1], &first) ||
        (argc == 3 && !parse_number(argv[2], &count))) {
        fputs("usage: [KEEL_TRACE=1|2] keel-sim SEED [COUNT]\n", stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    struct tally tally = {0};
    bool failed = false;
    for (uint64_t seed = first; seed - first < count; seed++) {
        printf("seed %" PRIu64 "\n", seed);
        uint64_t digest;
        struct error verdict;
        if (trial_run(seed, &tally, &digest, &verdict) < 0) {
            printf("failed %" PRIu64 " %s\n", seed, verdict.message);
            failed = true;
        }
    }
    if (argc == 3)
        print_tally(&tally);
    return failed;
}
