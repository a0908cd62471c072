/* A directory node's housekeeping. Temporaries that a crash has left are removed before the
 * first put. A ballast request of 0 bytes removes them too, with the ballast, the ledger and our
 * empty directories. */
#include "fs/node/dir/tidy.h"

#include "fs/node/dir/ballast.h"
#include "fs/node/dir/check.h"
#include "fs/node/dir/tree.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FEW_INODES 4096 /* With fewer free, empty directories of shards are removed. */

static int remove_if_there(int parent, const char *name)
{
    int err = sys_unlink(parent, name);

    return err == -ENOENT || err == -EISDIR ? 0 : err;
}

static int sweep_name(void *arg, const char *name)
{
    const struct dir *dir = arg;

    if (strncmp(name, DIR_TEMPORARY, strlen(DIR_TEMPORARY)) != 0)
        return 0;
    return remove_if_there(dir->root, name);
}

/* A directory in which our empty sub-directories are being removed, and its path in the node. */
struct prune {
    int fd;
    const char *prefix;
};

/* Remove the directory `name` if it is one of ours and is empty. "shards" is pruned inside
 * first. */
static int prune_name(void *arg, const char *name)
{
    const struct prune *outer = arg;
    char *path = mem_printf("%s%s", outer->prefix, name);
    bool ours = dir_is_ours(path);
    int err = 0;

    if (!strcmp(path, "shards")) {
        struct prune inner = {sys_open(outer->fd, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW),
                              "shards/"};

        err = inner.fd < 0 ? inner.fd : sys_list(inner.fd, prune_name, &inner);
        if (inner.fd >= 0)
            sys_close(inner.fd);
    }
    free(path);
    if (ours && !err)
        err = sys_rmdir(outer->fd, name);
    return err == -ENOTEMPTY || err == -EEXIST || err == -ENOTDIR || err == -ENOENT ? 0 : err;
}

/* Each mount starts another directory of shards, and each that is left empty wastes an inode. */
static void prune_if_short_of_inodes(struct dir *dir)
{
    assert_held(&dir->tidy_lock);

    struct sys_limits limits;

    if (sys_limits(dir->location, &limits) || !limits.limits_inodes ||
        limits.free_inodes >= FEW_INODES)
        return;
    int shards = sys_open(dir->root, "shards", O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    if (shards < 0)
        return;
    (void)sys_list(shards, prune_name, &(struct prune){shards, "shards/"}); /* They may stay. */
    sys_close(shards);
}

/* Every put comes here first, so no temporary or directory of shards is in use while this runs. */
int dir_sweep_once(struct dir *dir)
{
    int err = 0;

    if (dir->swept)
        return 0;
    mutex_lock(&dir->tidy_lock);
    if (!dir->swept) {
        err = sys_list(dir->root, sweep_name, dir);
        prune_if_short_of_inodes(dir);
    }
    dir->swept = !err;
    mutex_unlock(&dir->tidy_lock);
    return err;
}

static int remove_ballast_name(void *arg, const char *name)
{
    const struct dir *dir = arg;

    if (strncmp(name, DIR_BALLAST, strlen(DIR_BALLAST)) != 0)
        return 0;
    return remove_if_there(dir->root, name);
}

static int remove_housekeeping(struct dir *dir)
{
    assert_held(&dir->tidy_lock);

    int err = sys_list(dir->root, remove_ballast_name, dir);

    if (!err)
        err = sys_list(dir->root, sweep_name, dir);
    if (!err)
        err = remove_if_there(dir->root, DIR_LEDGER);
    return err ? err : sys_list(dir->root, prune_name, &(struct prune){dir->root, ""});
}

int dir_set_ballast(void *state, struct request *request)
{
    struct dir *dir = state;

    int err = dir_check_writable(dir, request);
    if (!err)
        err = dir_check_attached(dir, request);
    if (err)
        return err;

    mutex_lock(&dir->tidy_lock);
    err = request->bytes ? dir_keep_ballast(dir, request) : remove_housekeeping(dir);
    mutex_unlock(&dir->tidy_lock);
    return err ? dir_fail(dir, request, err, "change the reserve") : 0;
}
