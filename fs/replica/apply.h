/* Making a stream's items changes of the live tree, while a receive is unfinished. */
#ifndef FS_REPLICA_APPLY_H
#define FS_REPLICA_APPLY_H

#include "fs/replica/item.h"
#include "fs/store/store.h"

/* Go on to the stream's end. Returns the stream's error, or the store's. */
int apply_items(struct store *store, struct item_reader *reader);

/* Check every inode that differs from that view. One that is wrong is logged: STREAM_INVALID. */
int apply_check_tree(struct store *store, uint64_t undo_view);

#endif
