/* What the commands of this folder do first. Each logs why it fails. */
#ifndef FS_SNAPSHOTS_FIND_H
#define FS_SNAPSHOTS_FIND_H

#include "fs/store/store.h"
#include "meta/snapshot.h"

int snapshots_need_format2(struct store *store);

/* That, and then store_begin. */
int snapshots_begin_change(struct store *store, enum store_intent intent, struct meta **meta);

/* Unlock the store, and pass on the result of calls to `meta`. */
int snapshots_unlock(struct store *store, int err);

/* The first is called locked. */
int snapshots_find_locked(struct store *store, struct meta *meta, const char *name,
                          struct meta_snapshot *out);
int snapshots_find(struct store *store, const char *name, struct meta_snapshot *out);

#endif
