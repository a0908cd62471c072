/* Deleting what is no longer needed. catalog.h has the invariants. */
#ifndef FS_STORE_COLLECT_H
#define FS_STORE_COLLECT_H

#include "fs/store/store.h"

/* Delete the segments that nothing points to, and the shards that are garbage. Returns 1 if there
 * were any. Nothing may move a shard meanwhile, and one thread collects at a time. */
int collect_garbage(struct store *store);

#endif
