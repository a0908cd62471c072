/* The steps of opening a volume that creating and recovering one share. */
#ifndef FS_STORE_OPEN_H
#define FS_STORE_OPEN_H

#include "fs/store/store.h"

/* The store has its lock file and a root, and perhaps a volume file. Choose the history, replay
 * it, and start an epoch if the store is to be written. `may_lose` is as for history_choose. */
int open_from_root(struct store *store, uint64_t may_lose);

#endif
