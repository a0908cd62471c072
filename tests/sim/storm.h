/* The second kind of run: a small volume stays mounted while faults follow one another quickly. */
#ifndef TESTS_SIM_STORM_H
#define TESTS_SIM_STORM_H

/* Make the volume in `scratch`, a real directory, and put it through its faults. */
void storm_run(const char *scratch);

#endif
