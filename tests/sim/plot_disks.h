/* Disks that fail and stay mounted. Each plot takes a whole, open volume, and leaves an open one
 * that needs mending. */
#ifndef TESTS_SIM_PLOT_DISKS_H
#define TESTS_SIM_PLOT_DISKS_H

#include "tests/sim/kinds.h"
#include "tests/sim/sim.h"

/* The fault of a kind from KIND_DEAD to KIND_BAD_DIRECTORY. */
enum fault plot_disks_fault(enum kind kind);

/* No more disks fail than the volume stands. It notices, goes on, and claims only what is true. */
void plot_failing_disks(enum fault fault);

/* More disks fail than it stands. It names every file that it cannot read, and destroys nothing. */
void plot_too_many_failing_disks(enum fault fault);

/* Take status at its word, while the volume is open or after an unmount or a crash, and lose the
 * nodes that hurt most. This needs no whole volume. */
void plot_lose_the_worst(void);

/* A node is taken offline, its disk is pulled, and both come back. */
void plot_offline(void);

#endif
