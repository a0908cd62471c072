/* Running out of room that statvfs does not show. */
#ifndef TESTS_SIM_PLOT_ROOM_H
#define TESTS_SIM_PLOT_ROOM_H

#include "tests/sim/sim.h"

/* Every disk of a whole, open volume meets FAULT_NO_INODES or FAULT_QUOTA. Writes fail with ENOSPC,
 * deleting works, and then writing works again, with the limit still in force. */
void plot_hidden_limit(enum fault fault);

#endif
