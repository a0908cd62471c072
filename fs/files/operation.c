/* Giving up the store's lock: at the end of an operation, or between two batches of a long one. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/files/private.h"

#include <errno.h>

int change_end(struct files *files, struct meta *meta, int err)
{
    bool ours = err == -EUCLEAN || err == -EMEDIUMTYPE;

    if (ours || ((err == -EIO || err == -ENOMEM || err == -ENOSPC) && meta_failed(meta))) {
        if (!files->failure_logged)
            log_error("%s: %s; unmount it and run piggyfs fsck -y", store_path(files->store),
                      meta_failed(meta) ? meta_error(meta) : "its tree is damaged");
        files->failure_logged = true;
        err = -EIO;
    }
    store_unlock(files->store);
    return err;
}

/* A mutex is not fair: whoever unlocks and at once locks again keeps it. */
void change_pause(void)
{
    clock_sleep_ms(1);
}
