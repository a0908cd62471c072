/* Making the live tree that of a snapshot again. Nobody else may be using the tree. */
#ifndef FS_STORE_RESTORE_H
#define FS_STORE_RESTORE_H

#include "fs/store/store.h"

/* It is durable on return. After a failure it may be left for the next opening to finish. */
int restore_run(struct store *store, uint64_t view);

/* Finish one that was cut short, if there is any, and undo a receive if the options say so. Where
 * the store cannot be written, that is done in memory. */
int restore_resume(struct store *store);

/* As store_begin, for one of very many changes to a tree that nobody else uses; and ending that,
 * which passes on the result of calls to `meta`. */
int restore_lock(struct store *store, enum store_intent intent, size_t bytes, struct meta **meta);
int restore_unlock(struct store *store, int err);

#endif
