/* Telling a thread that waits for a long time that nobody wants its result any more. */
#ifndef FS_BASE_INTERRUPT_H
#define FS_BASE_INTERRUPT_H

#include <stdbool.h>

/* Until this is called again with NULL, interrupt_requested on this thread asks `requested`. */
void interrupt_watch(bool (*requested)(void *arg), void *arg);

/* A wait with no deadline calls this several times a second, with no lock held, and gives up with
 * -EINTR once it is true. It is false on a thread that watches nothing. */
bool interrupt_requested(void);

#endif
