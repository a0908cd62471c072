/* A put goes by itself, or in the node's group, and is tried again if the ballast makes room. The
 * numbers are those of the rules in private.h. */
#include "fs/node/dir/put.h"

#include "fs/base/bytes.h"
#include "fs/node/dir/ballast.h"
#include "fs/node/dir/check.h"
#include "fs/node/dir/draft.h"
#include "fs/node/dir/group.h"
#include "fs/node/dir/place.h"
#include "fs/node/dir/tidy.h"

#include <string.h>

static int put_alone(struct dir *dir, struct request *request)
{
    uint32_t hash = crc32c(0, request->name, strlen(request->name));
    struct mutex *lock = &dir->name_locks[hash % COUNT_OF(dir->name_locks)];
    struct draft *draft = draft_write(dir, request);

    drafts_sync_bytes(request, &draft, 1);
    mutex_lock(lock);
    drafts_sync_names(dir, request, &draft, 1);
    mutex_unlock(lock);
    return draft_conclude(dir, request, draft);
}

/* An SSD is fastest with many puts at once. A short put runs beside probes and appends, and must
 * not keep their threads waiting for a turn. */
static bool belongs_in_group(struct dir *dir, const struct request *request)
{
    if (request->put_kind == PUT_NEW_UNSYNCED)
        return true;
    if (!is_shard(request->name))
        return false;
    if (request->put_kind == PUT_REPLACING && request->bytes <= QUICK_BYTES)
        return false;
    return dir_device(dir, dir->location, &dir->root_stat).rotating;
}

static int try_put(struct dir *dir, struct request *request)
{
    return belongs_in_group(dir, request) ? group_put(dir, request) : put_alone(dir, request);
}

int dir_put(void *state, struct request *request)
{
    struct dir *dir = state;

    int err = dir_check_writable(dir, request);
    if (!err)
        err = dir_check_labelled(dir, request);
    if (err)
        return err;
    dir->meter->requests++;
    err = dir_sweep_once(dir);
    if (err)
        return dir_fail(dir, request, err, "clear old temporaries to write");

    err = try_put(dir, request);
    for (unsigned i = 0; is_full(err) && dir_spend_ballast(dir, request, i); i++)
        err = try_put(dir, request);
    if (err)
        dir->names_synced = false; /* (6) */
    else
        dir->meter->written_bytes += request->bytes;
    return err;
}

int dir_sync(void *state, struct request *request)
{
    return group_sync(state, request);
}
