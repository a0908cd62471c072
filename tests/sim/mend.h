/* What an operator does after the faults, and what must then hold. */
#ifndef TESTS_SIM_MEND_H
#define TESTS_SIM_MEND_H

/* End all faults, and see the volume become whole. It is left open. */
void mend_volume(void);

#endif
