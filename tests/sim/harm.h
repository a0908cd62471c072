/* Faults done to one disk. */
#ifndef TESTS_SIM_HARM_H
#define TESTS_SIM_HARM_H

#include "tests/sim/disk.h"

/* Any fault from FAULT_EIO to FAULT_STALE. */
void harm_disk(struct disk *disk, enum fault fault);
/* End what passes: errors, a hang, a full disk, being unplugged. */
void harm_stop(struct disk *disk);

#endif
