/* Making the live tree that of a snapshot again. Nobody else may be using the tree. */
#ifndef FS_STORE_RESTORE_H
#define FS_STORE_RESTORE_H

#include "fs/store/store.h"

/* It is durable on return. After a failure it may be left for the next opening to finish. */
int restore_run(struct store *store, uint64_t view);

/* Finish one that was cut short, if there is any. Where the store cannot be written, that is done
 * in memory. */
int restore_resume(struct store *store);

#endif
