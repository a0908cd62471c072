/* What an operator does after the faults, and what must then hold. */
#ifndef TESTS_SIM_MEND_H
#define TESTS_SIM_MEND_H

#include "tests/sim/disk.h"

/* End all faults, and see the volume become whole. It is left open. */
void mend_volume(void);

void mend_clear_nodes(void); /* The operator has mended the disks that kept failing, and says so. */
void mend_clear_lone_file(struct disk *disk);
void mend_expect_healthy(const char *when);
void mend_scrub(bool hidden_damage); /* It must fix all that it finds. */

#endif
