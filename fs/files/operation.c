/* Giving up the store's lock: at the end of an operation, or between two batches of a long one. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/files/private.h"

#include <errno.h>

/* Whether the volume file is to blame. -EIO, -ENOMEM and -ENOSPC may also come from the store or
 * from a limit on one file, and then meta has not failed. */
static bool is_volume_file_error(const struct meta *meta, int err)
{
    if (err == -EUCLEAN || err == -EMEDIUMTYPE)
        return true;
    return (err == -EIO || err == -ENOMEM || err == -ENOSPC) && meta_failed(meta);
}

int operation_end(struct files *files, struct meta *meta, int err)
{
    store_assert_locked(files->store);
    if (is_volume_file_error(meta, err)) {
        /* meta logs nothing itself. The program gets a plain -EIO, and the log gets the cause. */
        if (!files->failure_logged)
            log_error("%s: %s; unmount it and run piggyfs fsck -y", store_path(files->store),
                      meta_failed(meta) ? meta_error(meta) : "its tree is damaged");
        files->failure_logged = true;
        err = -EIO;
    }
    store_unlock(files->store);
    return err;
}

/* A mutex is not fair: a thread that unlocks and at once locks again keeps it, and the others
 * would wait for the whole operation. */
void operation_sleep(void)
{
    clock_sleep_ms(1);
}
