/* The directory back end's table of requests, and attaching: making the node's directory,
 * opening it, and locking it against other processes. */
#include "fs/node/dir/dir.h"

#include "fs/node/dir/group.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/object.h"
#include "fs/node/dir/owner.h"
#include "fs/node/dir/place.h"
#include "fs/node/dir/probe.h"
#include "fs/node/dir/put.h"
#include "fs/node/dir/summary.h"
#include "fs/node/dir/tidy.h"
#include "fs/node/dir/tree.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>

/* A file that was renamed away or swapped is read for at most this long. */
#define READER_LIFE_MS 1000
#define APPENDER_SLOTS 4 /* How many files are kept open for appending. */

static int give_directory_to_owner(const struct dir *dir, int parent, const char *name)
{
    if (!dir->owner_uid)
        return 0;

    int fd = sys_open(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    if (fd < 0)
        return fd;
    int err = dir_give_to_owner(dir, fd);
    sys_close(fd);
    return err;
}

/* Make the last part of `path`, unless it is there, and sync its entry. */
static int make_last_part(const struct dir *dir, char *path)
{
    char *slash = strrchr(path, '/');

    *slash = '\0';
    int parent = sys_open(AT_FDCWD, path[0] ? path : "/", O_RDONLY | O_DIRECTORY);
    *slash = '/';
    if (parent < 0)
        return parent;

    int err = sys_mkdir(parent, slash + 1);
    if (!err)
        err = give_directory_to_owner(dir, parent, slash + 1);
    if (!err || err == -EEXIST)
        err = dir_sync_entries(parent);
    sys_close(parent);
    return err;
}

/* Like mkdir -p, but each new directory is durable before the next is made in it. */
static int make_location(const struct dir *dir)
{
    char *path = mem_printf("%s", dir->location);
    struct sys_stat st;
    int err = 0;

    for (char *end = path; !err && *end;) {
        end = strchrnul(end + 1, '/');
        char next = *end;
        *end = '\0';
        err = sys_stat(AT_FDCWD, path, &st);
        if (err == -ENOENT) {
            err = make_last_part(dir, path);
        } else if (!err && !next && path[1]) {
            /* It may have been made a moment ago, but its parent need not be ours to sync. */
            err = make_last_part(dir, path);
            if (err == -EACCES || err == -EPERM || err == -EROFS)
                err = 0;
        }
        *end = next;
    }
    free(path);
    return err;
}

/* Close every descriptor on the node, which also ends the hold, and forget what was learnt of
 * it. */
static void close_root(struct dir *dir)
{
    fdcache_drop(&dir->readers, NULL);
    fdcache_drop(&dir->appenders, NULL);
    group_forget_all(dir);
    dir_forget_tree(dir);
    dir_forget_device(dir);
    ledger_note_attach(dir->ledger);
    if (dir->root >= 0)
        sys_close(dir->root);
    dir->root = -1;
    dir->swept = false;
    dir->names_synced = false;
}

/* Open what the location leads to now, in place of any earlier root. */
static int open_root(struct dir *dir)
{
    struct sys_stat st;

    int fd = sys_open(AT_FDCWD, dir->location, O_RDONLY | O_DIRECTORY);
    if (fd < 0)
        return fd;

    int err = sys_stat(fd, "", &st);
    if (err) {
        sys_close(fd);
        return err;
    }
    if (dir->root >= 0 && same_file(&st, &dir->root_stat)) {
        sys_close(fd); /* The old descriptor keeps the hold without a gap. */
        fd = dir->root;
        dir->root = -1;
    }
    close_root(dir);
    dir->root = fd;
    dir->root_stat = st;
    return 0;
}

static int dir_attach(void *state, struct request *request)
{
    static const int locks[] = {
        [NODE_HOLD_NONE] = LOCK_UN, [NODE_HOLD_SHARED] = LOCK_SH, [NODE_HOLD_EXCLUSIVE] = LOCK_EX};
    struct dir *dir = state;
    const char *step = "make the directory";

    int err = dir->location[0] == '/' ? 0 : -EINVAL;
    if (!err && request->make) {
        dir_find_owner(dir);
        err = make_location(dir);
    }
    if (!err) {
        step = "open the directory";
        err = open_root(dir);
    }
    if (!err) {
        step = "lock the directory";
        err = sys_flock(dir->root, locks[request->hold]);
    }
    /* Now that the directory is open, its label can say whose node it is. */
    if (!err && request->hold == NODE_HOLD_EXCLUSIVE)
        dir_find_owner(dir);
    /* The top of a new disk is root's, and the volume's owner could make no file in it. */
    if (!err && request->make && dir->root_stat.uid == 0) {
        step = "give the directory to the volume's owner";
        err = dir_give_to_owner(dir, dir->root);
    }
    dir->hold = request->hold;
    if (!err)
        return 0;
    close_root(dir);
    if (err == -EWOULDBLOCK)
        return request_fail(request, -EBUSY, "another process is using the directory");
    return request_errno(request, err, step);
}

static int dir_detach(void *state, struct request *request)
{
    (void)request;
    close_root(state);
    return 0;
}

static void *dir_open(const char *location, const struct node_options *options, struct meter *meter)
{
    struct dir *dir = mem_zalloc(1, sizeof *dir);

    dir->location = location;
    dir->options = options;
    dir->meter = meter;
    dir->root = -1;
    dir->group = group_new();
    dir->ledger = ledger_new();
    fdcache_init(&dir->readers, FDCACHE_SLOTS, READER_LIFE_MS);
    fdcache_init(&dir->appenders, APPENDER_SLOTS, UINT64_MAX); /* Each append checks its name. */
    mutex_init(&dir->device_memo.lock, LOCK_DIR_DEVICE);
    mutex_init(&dir->tidy_lock, LOCK_DIR_TIDY);
    mutex_init(&dir->durable_lock, LOCK_DIR_DURABLE);
    for (size_t i = 0; i < COUNT_OF(dir->name_locks); i++)
        mutex_init(&dir->name_locks[i], LOCK_DIR_NAME);
    return dir;
}

static void dir_close(void *state)
{
    struct dir *dir = state;

    close_root(dir);
    group_free(dir->group);
    ledger_free(dir->ledger);
    free(dir);
}

static void dir_close_idle_files(void *state)
{
    struct dir *dir = state;

    fdcache_drop(&dir->readers, NULL);
}

const struct backend dir_backend = {
    .traits = {.appends = true, .poll_ms = 500},
    .threads = {[LANE_QUICK] = 8, [LANE_READS] = 4, [LANE_WRITES] = 8, [LANE_ALONE] = 1},
    .open = dir_open,
    .close = dir_close,
    .close_idle_files = dir_close_idle_files,
    .run = {[OP_PROBE] = dir_probe,
            [OP_ATTACH] = dir_attach,
            [OP_DETACH] = dir_detach,
            [OP_PUT] = dir_put,
            [OP_SYNC] = dir_sync,
            [OP_APPEND] = dir_append,
            [OP_READ] = dir_read,
            [OP_REMOVE] = dir_remove,
            [OP_LIST] = dir_list,
            [OP_SUMMARIZE] = dir_summarize,
            [OP_SAVE_SUMMARY] = dir_save_summary,
            [OP_BALLAST] = dir_set_ballast},
};
