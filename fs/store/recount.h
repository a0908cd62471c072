/* Finding out how much of a shared segment is still in use: see meta/shared.h. No extents may be
 * being moved meanwhile, as when fs/heal's `mover` is held. */
#ifndef FS_STORE_RECOUNT_H
#define FS_STORE_RECOUNT_H

#include "fs/store/store.h"

/* How many extents a call reads, more or less. */
#define RECOUNT_LITTLE 4096
#define RECOUNT_MUCH 65536

/* Count some of the stale segments. Returns 1 if any is exact now. */
int recount_some(struct store *store, unsigned extents);

#endif
