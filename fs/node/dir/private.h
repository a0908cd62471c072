/* The directory back end, as its own modules see it. An object is a file, and its name is its path.
 *
 * 1. A name that anybody relies on leads to a whole object: its bytes are synced before it is
 *    renamed into place. Nobody relies on the name of node_put_new until that has succeeded, so its
 *    file is written where it belongs.
 * 2. Before a write succeeds, every directory entry on the way to the file has been synced by us.
 *    One that is merely there may be another thread's, or a killed process's.
 * 3. Writing to a deleted file succeeds. So after its last sync a write checks that the location
 *    and the name still lead to the file, and that the label is still there.
 * 4. Attaching, probing, listing and reading change nothing: the directory may be someone else's.
 * 5. No symbolic link inside the node is followed.
 * 6. An object that is listed counts as stored, if a row names it. A put that failed or was killed
 *    may have left one whose name is not durable, so a writer's next listing syncs the directories.
 */
#ifndef FS_NODE_DIR_PRIVATE_H
#define FS_NODE_DIR_PRIVATE_H

#include "fs/base/lock.h"
#include "fs/node/backend.h"
#include "fs/node/dir/fdcache.h"
#include "fs/node/sys_device.h"

#include <errno.h>
#include <string.h>

/* Temporaries lie at the top, so that finding the leftovers takes no walk of the whole node. */
#define DIR_TEMPORARY HOUSEKEEPING "tmp-"

/* How the names of the ballast's files start. Existing nodes hold files of this name. */
#define DIR_BALLAST HOUSEKEEPING "reserve"

#define DIR_LEDGER HOUSEKEEPING "ledger" /* See summary.c. */

/* The device that the last probe found, and the numbers that it was worked out for. */
struct dir_device_memo {
    struct mutex lock;
    bool valid;
    uint64_t number, mount;
    struct sys_device device;
};

/* One open node. Many requests use it at once, each on its own thread. */
struct dir {
    const char *location;
    const struct node_options *options;
    struct meter *meter;

    /* These change only in requests that run alone. */
    int root;                  /* -1 when not attached. */
    struct sys_stat root_stat; /* Of `root`, to notice that the location leads elsewhere. */
    enum node_hold hold;
    uint32_t owner_uid, owner_gid; /* Who gets new files. A uid of 0 leaves them as they are. */

    struct fdcache readers, appenders;
    struct dir_device_memo device_memo;
    struct group *group; /* The shards that share their syncs. */
    struct ledger *ledger;

    struct mutex tidy_lock;   /* Held, across I/O, to make directories and to do housekeeping. */
    unsigned ballast_tries;   /* Under it. How often we have set out to make the ballast. */
    atomic_bool swept;        /* Leftover temporaries have been removed since the attach. */
    atomic_bool names_synced; /* (6) No put has failed since the shards were last listed. */

    /* By a hash of the name: held from rename to check, so that a put that another of ours has
     * replaced is not taken for lost. */
    struct mutex name_locks[64];

    struct mutex durable_lock;        /* Guards the two fields below. */
    char (*durable)[NODE_NAME_BYTES]; /* The sub-directories that meet (2). */
    size_t durable_count;
};

static inline bool same_file(const struct sys_stat *a, const struct sys_stat *b)
{
    return a->device == b->device && a->inode == b->inode;
}

static inline bool is_shard(const char *name)
{
    return strncmp(name, "shards/", strlen("shards/")) == 0;
}

/* Whether a write was refused for want of room, by the disk or by a quota. */
static inline bool is_full(int err)
{
    return err == -ENOSPC || err == -EDQUOT;
}

#endif
