/* The two threads that run beside the users: one commits, and one takes checkpoints. */
#ifndef FS_STORE_THREADS_H
#define FS_STORE_THREADS_H

#include "fs/store/store.h"

/* With inline_work there are none. */
int store_start_threads(struct store *store);

/* For good: from here on, waits for silent members have a bound too. */
void store_stop_threads(struct store *store);

#endif
