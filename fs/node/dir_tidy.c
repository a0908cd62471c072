/* A directory node's housekeeping: leftover temporaries, the reserve, and empty directories. */
#include "fs/node/dir.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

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

/* Every put comes here first, so no temporary is in use while the sweep runs. */
int dir_sweep_once(struct dir *dir)
{
    int err = 0;

    if (dir->swept)
        return 0;
    mutex_lock(&dir->tidy_lock);
    if (!dir->swept)
        err = sys_list(dir->root, sweep_name, dir);
    dir->swept = !err;
    mutex_unlock(&dir->tidy_lock);
    return err;
}

void dir_spend_reserve(struct dir *dir)
{
    /* Files that were deleted behind our back hold their space while we keep them open. */
    fdcache_drop(&dir->readers, NULL);

    mutex_lock(&dir->tidy_lock);
    if (!sys_unlink(dir->root, DIR_RESERVE))
        (void)dir_sync_entries(dir->root); /* Some filesystems reuse blocks only after a commit. */
    mutex_unlock(&dir->tidy_lock);
}

static int keep_reserve(struct dir *dir, uint64_t bytes)
{
    uint64_t free_bytes, total_bytes;
    struct sys_stat st;

    int err = sys_stat(dir->root, DIR_RESERVE, &st);
    if (err && err != -ENOENT)
        return err;

    uint64_t held = err ? 0 : st.bytes;
    if (held == bytes)
        return 0;
    err = sys_space(dir->location, &free_bytes, &total_bytes);
    if (err || (held < bytes && (free_bytes + held) / 2 < bytes))
        return err;
    err = remove_if_there(dir->root, DIR_RESERVE);
    if (err)
        return err;

    int fd = sys_open(dir->root, DIR_RESERVE, O_WRONLY | O_CREAT | O_EXCL | O_NOFOLLOW);
    err = fd < 0 ? fd : sys_allocate(fd, bytes);
    if (fd >= 0)
        sys_close(fd);
    if (err)
        (void)sys_unlink(dir->root, DIR_RESERVE);
    return err == -ENOSPC || err == -EDQUOT ? 0 : err;
}

struct prune {
    int fd;
    const char *prefix;
};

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

static int remove_housekeeping(struct dir *dir)
{
    int err = remove_if_there(dir->root, DIR_RESERVE);

    if (!err)
        err = sys_list(dir->root, sweep_name, dir);
    return err ? err : sys_list(dir->root, prune_name, &(struct prune){dir->root, ""});
}

int dir_reserve(void *state, struct request *request)
{
    struct dir *dir = state;

    int err = dir_check_writable(dir, request);
    if (!err)
        err = dir_check_attached(dir, request);
    if (err)
        return err;

    mutex_lock(&dir->tidy_lock);
    err = request->bytes ? keep_reserve(dir, request->bytes) : remove_housekeeping(dir);
    mutex_unlock(&dir->tidy_lock);
    return err ? dir_fail(dir, request, err, "change the reserve") : 0;
}
