/* Making SQLite cheap enough for a million faults. Most of a run is spent in it, opening the volume
 * again and again, and much of that in locks and in malloc. */
#ifndef TESTS_SIM_SQLITE_SETUP_H
#define TESTS_SIM_SQLITE_SETUP_H

#include <stdbool.h>

/* Call before any other use of SQLite, in a process that never has a second thread. */
bool sqlite_setup(void);

#endif
