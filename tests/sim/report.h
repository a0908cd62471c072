/* Adding up and printing what the runs have met. */
#ifndef TESTS_SIM_REPORT_H
#define TESTS_SIM_REPORT_H

#include "tests/sim/sim.h"

struct tally report_add_up(const struct tally *tallies, size_t count);
uint64_t report_faults_met(const struct tally *total); /* Crashes included. */

/* False if a run failed, or if there were so many that a kind of fault should not be missing. */
bool report_print(const struct tally *total);

#endif
