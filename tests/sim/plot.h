/* Faults, alone and in sequences that chance would seldom put together. All but the first three
 * take an open volume and, but for an outage, leave one. */
#ifndef TESTS_SIM_PLOT_H
#define TESTS_SIM_PLOT_H

#include "tests/sim/sim.h"

/* Any fault on a disk, as long as the tolerance lasts; then only on those that are harmed. */
void plot_strike(void);
/* What may happen between a crash or an unmount and the next mount. */
void plot_while_closed(bool crashed);

/* With the volume closed: the volume file is put back to an earlier state, deleted or damaged. */
void plot_harm_volume_file(void);

void plot_crash_soon(void);
/* Take status at its word: cut the power, and lose the volume file and that many more nodes. */
void plot_lose_all_that_may_go(void);
/* A kill leaves writes that can be read but are not durable. Nothing may come to depend on them. */
void plot_kill_then_cut_power(void);

/* These need a volume with no harmed disk. */

/* Any number of disks fail for a while. Reads are right or fail, and then everything is back. */
void plot_outage(void);
/* One step of a protocol fails on most disks while the others work, and then all that may go goes.
 */
void plot_refuse_syncs(void);
/* The disks that got a record just before a crash miss the next epoch, and then come back. */
void plot_hide_last_record(void);

/* This needs one that is not disturbed at all. */
void plot_crash_in_checkpoint(void);

#endif
