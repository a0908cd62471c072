/* Trouble that passes, and for which no disk is to blame. Each plot takes a whole, open volume, and
 * leaves an open one. */
#ifndef TESTS_SIM_PLOT_HOST_H
#define TESTS_SIM_PLOT_HOST_H

/* Afterwards no node is faulty, no shard has been rebuilt or deleted, and nothing is lost. */
void plot_host_runs_short(void); /* Of descriptors or memory. */
void plot_permission_denied(void);

/* More disks are silent for a while than the volume can do without. Users wait, and do not fail. */
void plot_silence(void);

#endif
