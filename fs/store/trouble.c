/* Telling the owner why a volume does not take changes. */
#include "fs/base/util.h"
#include "fs/members/table.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <string.h>

/* The error of a commit or a seal that is still to be made good, or 0. */
static int pending_error(struct store *store)
{
    int err = commit_state(store->committer).err;

    store_assert_locked(store);
    return err ? err : unsealed_first_error(store->unsealed);
}

char *store_trouble(struct store *store)
{
    store_lock_to_read(store);
    int err = pending_error(store);
    bool volume_disk_full = saver_disk_is_full(store->saver);
    store_unlock(store);

    if (store_read_only_reason(store))
        return mem_printf("it %s read-only, because %s",
                          store->options.mount_point ? "is" : "would be mounted",
                          store_read_only_reason(store));
    if (!members_writable(store->members))
        return mem_printf("%s", "");
    if (members_too_many_silent(store->members))
        return mem_printf("too many nodes do not answer, so programs that use it wait for them");
    struct member_sets sets = members_sets(store->members);
    if (sets.working && !(sets.working & sets.data))
        return mem_printf(
            "no data node can be written, so nothing can be stored: mend their disks");
    if (!sets.working)
        return mem_printf("no node can be written, so nothing can be changed: mend their disks");
    if (err == -ENOSPC)
        return mem_printf("the last changes cannot be made durable (%s): delete the files that "
                          "were written last, or make room on the nodes' disks",
                          strerror(-err));
    if (err)
        return mem_printf("the last changes cannot be made durable (%s): mend the nodes that fail",
                          strerror(-err));
    if (volume_disk_full)
        return mem_printf("the volume file's disk is full or failing, so only deleting works: make "
                          "room there, or unmount and run piggyfs recover onto another disk");
    return mem_printf("%s", "");
}
