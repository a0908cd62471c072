/* Deciding whether a volume may be upgraded; fs/store/upgrade.c then does it. The volume is first
 * only read, so that a refusal changes nothing. Somebody may use it between that opening and the
 * one for writing, so the checks are made again there. */
#include "fs/heal/upgrade.h"

#include "fs/base/log.h"
#include "fs/format/frame.h"
#include "fs/heal/heal.h"
#include "fs/members/format.h"
#include "fs/store/parts.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/upgrade.h"
#include "meta/dirent.h"
#include "meta/meta.h"

#include <errno.h>

static bool has_newest_format(struct store *store)
{
    return members_format(store_parts(store).members) == FORMAT_NEWEST;
}

static int check_name_is_free(struct store *store)
{
    struct meta_inode inode;
    uint64_t cookie;

    int err =
        meta_dirent_get(store_lock(store), META_ROOT_INO, META_SNAPSHOTS_NAME, &inode, &cookie);
    err = rows_result(store_parts(store).rows, err);
    store_unlock(store);
    if (err == -ENOENT)
        return 0;
    if (err)
        return log_errno(err, "cannot read the top directory of %s: run piggyfs fsck",
                         store_path(store));
    return log_fail(-EEXIST,
                    "the top directory of %s holds " META_SNAPSHOTS_NAME
                    ", a name that format 2 reserves: mount it, and rename that first",
                    store_path(store));
}

/* A crash, such as one in an earlier upgrade, may leave the last record on too few members. Opening
 * for writing copies it, so that alone is no reason to refuse before then. */
static bool only_needs_opening(struct store *store, const struct heal_status *status)
{
    if (store_writable(store) || !store_findings(store).crashed)
        return false;
    for (unsigned i = 0; i < status->node_count; i++)
        if (status->nodes[i].state != HEAL_NODE_STATE_OK || status->nodes[i].why[0])
            return false;
    return status->state == HEAL_DEGRADED && !status->trouble[0] &&
           !status->repair.pending_shards && !store_findings(store).salvaged;
}

static int check_healthy(struct store *store)
{
    struct heal_status status;
    struct heal *heal;

    int err = heal_open(store, &(struct heal_options){0}, &heal);
    if (err)
        return err;
    err = heal_status(heal, &status);
    heal_close(heal);
    if (err)
        return err;
    if (status.state != HEAL_HEALTHY && !only_needs_opening(store, &status))
        err = log_fail(-EAGAIN,
                       "%s is not healthy, so it has not been upgraded: piggyfs status says what "
                       "to do first",
                       store_path(store));
    heal_status_free(&status);
    return err;
}

/* Open it, and unless it has the newest format, refuse it if it may not be upgraded. */
static int open_and_check(const char *path, struct store_options options, enum store_mode mode,
                          struct store **out)
{
    options.mode = mode;
    int err = store_open(path, &options, out);
    if (err)
        return err;

    if (mode == STORE_WRITE && !store_writable(*out))
        err =
            log_fail(-EROFS, "%s cannot be written, so it has not been upgraded", store_path(*out));
    if (!err && !has_newest_format(*out))
        err = check_name_is_free(*out);
    if (!err && !has_newest_format(*out))
        err = check_healthy(*out);
    if (err)
        (void)store_close(*out); /* Nothing of the user's is waiting to be written. */
    return err;
}

int heal_upgrade(const char *path, const struct store_options *options, enum upgrade_outcome *out)
{
    struct store *store;

    int err = open_and_check(path, *options, STORE_READ, &store);
    if (err)
        return err;
    bool needed = !has_newest_format(store) || store_findings(store).half_upgraded;
    *out = needed ? UPGRADE_DONE : UPGRADE_NOT_NEEDED;
    err = store_close(store);
    if (err || !needed)
        return err;

    /* This finishes one that was cut short after its root: it makes the volume file again, and
     * gives the root to every member. */
    err = open_and_check(path, *options, STORE_WRITE, &store);
    if (err)
        return err;
    return has_newest_format(store) ? store_close(store) : store_upgrade_and_close(store);
}
