/* Deleting what is no longer needed. catalog.h has the invariants. */
#ifndef FS_STORE_COLLECT_H
#define FS_STORE_COLLECT_H

#include "fs/store/store.h"

/* One step, of a second or so on spinning disks: delete segments that nothing points to, and shards
 * that are garbage. Returns 1 if there were any. Nothing may move a shard meanwhile, and one thread
 * collects at a time. */
int collect_garbage(struct store *store);

/* Whether the last step has left some for the next. */
bool collect_is_behind(struct store *store);

#endif
