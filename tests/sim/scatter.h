/* Work that gives joining, defragmenting and the ordering of segments something to do, and a user
 * who goes on writing while a copy is being made. */
#ifndef TESTS_SIM_SCATTER_H
#define TESTS_SIM_SCATTER_H

/* Many short writes to one or two files, out of order, in one or several segments. */
void scatter_write(void);

/* Call around healing that a user may interrupt, between its reading and its writing. */
void scatter_begin_meddling(void);
void scatter_end_meddling(void);

#endif
