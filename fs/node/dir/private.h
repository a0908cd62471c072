/* The directory back end, among its own files. An object is a file, and its name is its path.
 *
 * 1. A name leads to a whole object: its bytes are synced before it is renamed into place.
 * 2. Before a write succeeds, every directory entry on the way to the file has been synced by us.
 *    One that is merely there may be another thread's, or a killed process's.
 * 3. Writing to a deleted file succeeds. So after its last sync a write checks that the location
 *    and the name still lead to the file, and that the label is still there.
 * 4. Attaching, probing, listing and reading change nothing: the directory may be someone else's.
 * 5. No symbolic link inside the node is followed.
 * 6. An object that is listed counts as stored. A put that failed or was killed may have left one
 *    whose name is not durable, so a writer's next listing syncs the directories.
 */
#ifndef FS_NODE_DIR_PRIVATE_H
#define FS_NODE_DIR_PRIVATE_H

#include "fs/base/lock.h"
#include "fs/node/backend.h"
#include "fs/node/dir/fdcache.h"
#include "fs/node/sys_device.h"

/* Temporaries lie at the top, so that finding the leftovers takes no walk of the whole node. */
#define DIR_TEMPORARY HOUSEKEEPING "tmp-"
#define DIR_RESERVE HOUSEKEEPING "reserve"

/* The device that the last probe found, and the numbers that it was worked out for. */
struct dir_device_memo {
    struct mutex lock;
    bool valid;
    uint64_t number, mount;
    struct sys_device device;
};

struct dir {
    const char *location;
    const struct node_options *options;
    struct meter *meter;

    /* These change only in requests that run alone. */
    int root; /* -1 when not attached. */
    struct sys_stat root_stat;
    enum node_hold hold;
    uint32_t owner_uid, owner_gid; /* Who gets new files. A uid of 0 leaves them as they are. */

    struct fdcache readers, appenders;
    struct dir_device_memo device_memo;

    struct mutex tidy_lock; /* Held, across I/O, to make directories and to do housekeeping. */
    unsigned reserve_tries; /* Under it. */
    atomic_bool swept;
    atomic_bool names_synced; /* (6) No put has failed since the shards were last listed. */

    /* By a hash of the name: held from rename to check, so that a put that another of ours has
     * replaced is not taken for lost. */
    struct mutex name_locks[64];

    struct mutex durable_lock;
    char (*durable)[NODE_NAME_BYTES]; /* The sub-directories that meet (2). */
    size_t durable_count;
};

static inline bool same_file(const struct sys_stat *a, const struct sys_stat *b)
{
    return a->device == b->device && a->inode == b->inode;
}

/* dir_check.c. Each gives -ENODEV, with the cause in the request, unless what it checks holds. */
int dir_check_attached(struct dir *dir, struct request *request);
int dir_check_labelled(struct dir *dir, struct request *request); /* And attached. */
int dir_check_writable(struct dir *dir, struct request *request); /* Or -EROFS. Makes no call. */

/* Record that `step` failed with `err`. If the node has gone or its disk is dead, the error is
 * -ENODEV instead. */
int dir_fail(struct dir *dir, struct request *request, int err, const char *step);

/* dir_probe.c */
int dir_probe(void *state, struct request *request);

/* dir_owner.c. What root makes on a user's node must be that user's, or it would lock them out. */
void dir_find_owner(struct dir *dir);
int dir_give_to_owner(const struct dir *dir, int fd);

/* dir_tree.c. Open the directory that holds `name`, and point *leaf at the name's last part. */
int dir_open_parent(struct dir *dir, const char *name, bool make, const char **leaf);
void dir_close_parent(struct dir *dir, int parent); /* Takes an error in place of a descriptor. */
int dir_sync_entries(int fd);
void dir_forget_tree(struct dir *dir);
int dir_list(void *state, struct request *request);

/* dir_place.c. `path` is the location or its nearest ancestor, and `st` describes it. The device is
 * remembered until it is forgotten at the next attach, since the kernel uses its numbers again. */
struct sys_device dir_device(struct dir *dir, const char *path, const struct sys_stat *st);
void dir_forget_device(struct dir *dir);
void dir_describe_place(struct dir *dir, const char *path, const struct sys_stat *st,
                        struct node_probe *probe);

/* dir_tidy.c */
int dir_sweep_once(struct dir *dir);
int dir_reserve(void *state, struct request *request);

/* dir_reserve.c */
int dir_probe_limits(const char *path, struct node_probe *probe);
int dir_keep_reserve(struct dir *dir, struct request *request); /* With tidy_lock. */

/* Make room for a write that was refused, and has been tried again `retries` times. Returns whether
 * to try it once more. */
bool dir_spend_reserve(struct dir *dir, struct request *request, unsigned retries);

/* dir_object.c */
int dir_put(void *state, struct request *request);
int dir_append(void *state, struct request *request);
int dir_read(void *state, struct request *request);
int dir_remove(void *state, struct request *request);

/* Whether `path` is a sub-directory that the store's names call for. */
bool dir_is_ours(const char *path);

#endif
