/* Faults done to one disk. */
#ifndef TESTS_SIM_HARM_H
#define TESTS_SIM_HARM_H

#include "tests/sim/disk.h"

/* Any fault from FAULT_EIO to FAULT_STALE, or from FAULT_DEAD to FAULT_BAD_DIRECTORY. */
void harm_disk(struct disk *disk, enum fault fault);
/* Take away the permission for the node's directory, or for one file in it. Returns whether that is
 * something without which the node counts as away. */
bool harm_deny(struct disk *disk);
/* End the faults that make only some calls fail, by chance. */
void harm_stop_random_errors(struct disk *disk);
/* End all that can pass. Only bytes that were changed or deleted stay so. */
void harm_stop(struct disk *disk);

#endif
