/* Shards that share their syncs.
 *
 * A sync makes a spinning disk seek to its filesystem's journal and back, which takes a quarter as
 * long as writing a shard of 16 MiB. Writes that go on meanwhile make it seek more often, and so do
 * two writes at once. So requests take turns at the disk, and whichever syncs does so for all the
 * shards that have been written by then. A request that has the turn holds up all the others, so
 * whatever else it has to wait for must come before. */
#ifndef FS_NODE_DIR_GROUP_H
#define FS_NODE_DIR_GROUP_H

#include "fs/node/dir/private.h"

struct group *group_new(void);
void group_free(struct group *group); /* After group_forget_all. */

/* One try at a put. With PUT_NEW_UNSYNCED it ends once the file is written. */
int group_put(struct dir *dir, struct request *request);

/* The rest of such a put. */
int group_sync(struct dir *dir, struct request *request);

/* No sync will be asked for the request's object, or for any. The files stay. The second is only
 * for a request that runs alone. */
void group_forget(struct dir *dir, struct request *request);
void group_forget_all(struct dir *dir);

#endif
