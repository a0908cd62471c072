#include "fs/store/keys.h"

#include "fs/base/log.h"
#include "fs/members/keys.h"
#include "fs/store/private.h"
#include "fs/store/save.h"

#include <errno.h>

int store_change_keys(struct store *store, const struct key_change *change)
{
    if (!store_writable(store))
        return log_fail(-EROFS, "%s is open read-only, so its keys cannot be changed", store->path);
    int err = members_change_keys(store->members, change);

    /* The next save would do it too, but an old slot should not outlast the command. */
    store_lock(store);
    saver_update_head(store->saver);
    store_unlock(store);
    return err;
}
