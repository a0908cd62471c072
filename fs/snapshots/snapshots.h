/* Taking, listing, comparing, restoring and deleting a volume's snapshots. fs/files shows what they
 * hold, and meta/past.h says how they are kept.
 *
 * These may be called from any thread, with no lock held, and log why they fail. A refusal changes
 * nothing, and a change is durable on return. On format 1 they fail with -EOPNOTSUPP. A snapshot
 * that does not exist is -ENOENT. */
#ifndef FS_SNAPSHOTS_SNAPSHOTS_H
#define FS_SNAPSHOTS_SNAPSHOTS_H

#include "fs/store/store.h"
#include "meta/snapshot.h"

#define SNAPSHOTS_AUTO_PREFIX "auto-" /* The schedule's names begin so, and no others. */

/* Why no snapshot can have that name, in words that can follow "because"; NULL if one can. The
 * schedule's names pass. */
const char *snapshots_name_fault(const char *name);

/* Freeze the tree, with every change that has returned. -EEXIST if the name is taken. */
int snapshots_create(struct store *store, const char *name);

/* The name goes at once. The store's collections then free the room: see fs/store/collect.h.
 * -EBUSY if a send or an unfinished receive needs it. */
int snapshots_delete(struct store *store, const char *name);

struct snapshot_info {
    struct meta_snapshot row;
    uint64_t unique_bytes; /* At most this much is freed by deleting it alone. */
    bool equals_tree;      /* Only access times have changed since it was taken or restored. */
};

/* Oldest first. The caller frees *out. */
int snapshots_list(struct store *store, struct snapshot_info **out, size_t *count);

/* The values are on the control socket's wire. */
enum snapshot_change {
    SNAPSHOT_ADDED,
    SNAPSHOT_REMOVED,
    SNAPSHOT_RENAMED,
    SNAPSHOT_MODIFIED,
};

/* `take` runs with no lock held, keeps no path, and returns false to stop with -ECANCELED.
 * `old_path` is NULL except in a rename. */
struct snapshot_change_sink {
    bool (*take)(void *arg, enum snapshot_change change, const char *path, const char *old_path);
    void *arg;
};

/* With `new_name` NULL, up to the live tree. Either snapshot may be the older. */
int snapshots_diff(struct store *store, const char *old_name, const char *new_name,
                   struct snapshot_change_sink sink);

/* Make the live tree that of the snapshot. Nothing else may be using the store's files. Without
 * `force`, -ENOTEMPTY if that would lose changes that no snapshot holds. */
int snapshots_restore(struct store *store, const char *name, bool force);

/* These only read, and refuse what snapshots_create, _delete and _restore would refuse because of
 * the snapshots that there are. */
int snapshots_check_create(struct store *store, const char *name);
int snapshots_check_delete(struct store *store, const char *name);
int snapshots_check_restore(struct store *store, const char *name, bool force);

#endif
