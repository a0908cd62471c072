/* Showing how far a long command has come, and stopping it on an interrupt. */
#ifndef TOOLS_PROGRESS_H
#define TOOLS_PROGRESS_H

#include "fs/heal/heal.h"

/* A bar on a terminal, and otherwise a line now and then. There is one at a time. */
const struct heal_progress *progress_begin(void);
void progress_end(void);

/* From now on the first SIGINT or SIGTERM only asks the work to stop. progress_begin calls it. */
void progress_catch_interrupts(void);
bool progress_interrupted(void);

/* Seconds left, if `gained` took `elapsed_ms` and `left` remains; UINT64_MAX if too early to say.
 */
uint64_t progress_estimate(uint64_t elapsed_ms, uint64_t gained, uint64_t left);

#endif
