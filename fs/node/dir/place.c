/* Where a node's directory lies: on which device, and how far below the nearest directory that
 * exists. Finding the device reads the whole table of mounts, which is too much for every probe,
 * so it is remembered. */
#include "fs/node/dir/place.h"

struct sys_device dir_device(struct dir *dir, const char *path, const struct sys_stat *st)
{
    struct dir_device_memo *memo = &dir->device_memo;

    mutex_lock(&memo->lock);
    if (!memo->valid || memo->number != st->device || memo->mount != st->mount) {
        memo->valid = sys_device_identify(path, st, &memo->device) == 0;
        memo->number = st->device;
        memo->mount = st->mount;
    }
    struct sys_device device = memo->device;
    mutex_unlock(&memo->lock);
    return device;
}

void dir_forget_device(struct dir *dir)
{
    mutex_lock(&dir->device_memo.lock);
    dir->device_memo.valid = false;
    mutex_unlock(&dir->device_memo.lock);
}

static unsigned count_levels(const char *path)
{
    unsigned levels = 0;

    for (; *path; path++)
        if (path[0] == '/' && path[1] != '\0')
            levels++;
    return levels;
}

void dir_describe_place(struct dir *dir, const char *path, const struct sys_stat *st,
                        struct node_probe *probe)
{
    struct sys_device device = dir_device(dir, path, st);

    probe->disk = device.space;
    probe->drive = device.drive;
    probe->in_memory = device.in_memory;
    probe->rotating = device.rotating;
    probe->in_piggyfs = device.in_piggyfs;
    probe->missing_levels = count_levels(dir->location) - count_levels(path);
}
