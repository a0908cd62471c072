/* Keeping a user's node that user's when root writes to it, as a scrub from a timer does. */
#include "fs/node/dir/owner.h"

#include <errno.h>
#include <unistd.h>

/* The owner is whoever owns the label or, on a node that has none yet, whom the options name. */
void dir_find_owner(struct dir *dir)
{
    struct sys_stat label;

    if (geteuid() != 0) {
        dir->owner_uid = 0; /* Nobody else can give a file away. */
    } else if (dir->root >= 0 && !sys_stat(dir->root, NODE_LABEL, &label)) {
        dir->owner_uid = label.uid;
        dir->owner_gid = label.gid;
    } else {
        dir->owner_uid = dir->options->owner_uid;
        dir->owner_gid = dir->options->owner_gid;
    }
}

int dir_give_to_owner(const struct dir *dir, int fd)
{
    if (!dir->owner_uid)
        return 0;

    int err = sys_chown(fd, dir->owner_uid, dir->owner_gid);
    /* Some filesystems have no owners, or do not let root choose them. */
    if (err == -EPERM || err == -EINVAL || err == -EOPNOTSUPP || err == -ENOSYS)
        return 0;
    return err;
}
