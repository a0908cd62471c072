/* The threads of the stress test: writers, readers that verify every byte, and one that asks for
 * the status. A call that returns false has printed why. */
#ifndef TESTS_UNIT_STRESS_LOAD_H
#define TESTS_UNIT_STRESS_LOAD_H

#include "fs/files/files.h"
#include "fs/heal/heal.h"

/* Fill several segments with a little of a file that never changes, and with much of a filler.
 * Deleting the filler then leaves them for compaction. */
bool load_prepare(struct files *files);
int load_delete_filler(struct files *files);

/* One round. Each writer takes a fixed number of steps, and the others go on until those are done
 * and load_finish has been called. */
void load_start(struct files *files, struct heal *heal);
bool load_finish(void);

/* Whether every kind of call has been made. Prints how often. */
bool load_did_everything(void);

/* Between rounds: whether each file is exactly as it was last written. */
bool load_verify_files(struct files *files);

#endif
