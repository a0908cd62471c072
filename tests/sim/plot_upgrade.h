/* An upgrade in the middle of a volume's life. */
#ifndef TESTS_SIM_PLOT_UPGRADE_H
#define TESTS_SIM_PLOT_UPGRADE_H

/* Takes an open volume of format 1, and leaves an open one, of either format. */
void plot_upgrade(void);

#endif
