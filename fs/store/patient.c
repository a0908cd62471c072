/* The calls that a program makes, which wait for silent members rather than fail. */
#include "fs/members/patience.h"
#include "fs/members/table.h"
#include "fs/store/private.h"
#include "fs/store/store.h"
#include "meta/meta.h"

#include <errno.h>

/* A write has failed with `err`. Returns 0, after a wait, if it is worth another try. The volume
 * file's failure is not mended by any member. Nor is a lack of room, unless so many are silent
 * that their room is what lacks, or one has come up since the try began. */
static int wait_after_write(struct store *store, struct patience *patience, int err)
{
    bool volume_file_failed = meta_failed(store_lock(store));
    store_unlock(store);

    if (volume_file_failed || (err != -EIO && err != -ENOSPC))
        return err;
    if (err == -ENOSPC && !members_too_many_silent(store->members) &&
        members_sets(store->members).attaches == patience->attaches)
        return err;
    return patience_wait(store->members, patience, UINT64_MAX, err);
}

int store_begin_patiently(struct store *store, enum store_intent intent, size_t bytes,
                          struct meta **meta)
{
    struct patience patience = patience_begin(store->members);

    for (;;) {
        int err = store_begin(store, intent, bytes, meta);
        if (!err)
            return 0;
        err = wait_after_write(store, &patience, err);
        if (err)
            return err;
    }
}

int store_commit_patiently(struct store *store)
{
    struct patience patience = patience_begin(store->members);

    for (;;) {
        int err = store_commit(store);
        if (!err)
            return 0;
        err = wait_after_write(store, &patience, err);
        if (err)
            return err;
    }
}
