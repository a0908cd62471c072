/* What users and the daemon's threads do to the open volume. With `crash` it probably crashes. */
#ifndef TESTS_SIM_WORK_H
#define TESTS_SIM_WORK_H

#include "tests/sim/sim.h"

void work_read(void); /* It must succeed, except in an outage. */
void work_change(bool crash);
void work_idle(uint64_t ms); /* Only the daemon works, for that long. */
void work_commit(bool by_timer, bool crash);
void work_set_compression(void); /* Does nothing in format 1. */
void work_checkpoint(bool crash);
void work_restore(bool crash);   /* Of some snapshot, if there is one. It leaves the volume open. */
void work_step(bool crash);      /* One file call, or one piece of background work. */
void work_steps(uint64_t steps); /* Fewer if it crashes. */
void work_command(bool crash);   /* On a volume that is whole and has room, it must succeed. */

#endif
