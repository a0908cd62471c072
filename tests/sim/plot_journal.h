/* Journal nodes: adding them in the middle of a volume's life, and losing them. */
#ifndef TESTS_SIM_PLOT_JOURNAL_H
#define TESTS_SIM_PLOT_JOURNAL_H

#include <stdbool.h>

/* Add one to r + 1 of them, unless the volume has some. With `crash` that probably crashes. */
void plot_add_journal_nodes(bool crash);

/* Lose some and then r other nodes, or get them back while roots cannot be written. The volume must
 * be whole and have journal nodes, and is to be mended afterwards. */
void plot_lose_journal_nodes(void);

#endif
