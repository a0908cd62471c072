/* The upgrade: take a checkpoint and end the journal, make a new volume file from the rows, publish
 * a root of the new format, and swap the file in. No shard is written again.
 *
 * 1. The root is the commit. Until a member has it, all is as the earlier format had it, and a
 *    release that knows only that format can take the volume back.
 * 2. This epoch writes no record after that root, which a crash may leave on too few members to
 *    last. Records of the new format belong to later epochs, which publish it again first.
 * 3. The volume file is replaced only once the root is confirmed, and in one step. Until then the
 *    old one is not marked as closed, and the next opening makes it again if it finds the root.
 * 4. The checkpoint keeps the earlier format until the next one is taken, and the root says so. */
#include "fs/store/upgrade.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/members/format.h"
#include "fs/members/publish.h"
#include "fs/store/checkpoint.h"
#include "fs/store/close.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "meta/changes.h"
#include "meta/image.h"
#include "meta/meta.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

_Static_assert(FORMAT_NEWEST == META_FORMAT_NEWEST, "a volume file has the format of its volume");

/* Make VOLUME + SIDECAR_NEW, with all rows, and sync it. The caller closes *out, even on failure.
 */
static int make_new_file(struct store *store, struct meta **out)
{
    assert(!store->key); /* Format 1 has no encryption. */

    int err = sidecar_remove_database(store->path, SIDECAR_NEW);
    if (err)
        return err;

    char *path = mem_printf("%s" SIDECAR_NEW, store->path);
    struct meta *old = rows_meta_while_alone(store->rows);
    err = meta_create(path, FORMAT_NEWEST, out);
    if (!err) {
        sidecar_pass_on_owner(store->path, store->lock_fd);
        err = meta_copy_rows(old, *out);
    }
    if (!err)
        err = meta_sync(*out);
    if (err && meta_failed(old))
        log_error("cannot read %s (%s): run piggyfs fsck -y", store->path, meta_error(old));
    else if (err)
        log_error("cannot write %s (%s): its disk needs room for a second volume file", path,
                  meta_error(*out));
    free(path);
    return err;
}

static void discard_new_file(struct store *store, struct meta *meta)
{
    meta_close(meta);
    (void)sidecar_remove_database(store->path, SIDECAR_NEW); /* It logs what stays. */
}

/* Takes `meta` over, and gives it the root and the position. */
static int swap_in_new_file(struct store *store, struct meta *meta)
{
    rows_replace_meta(store->rows, meta);
    int err = close_mark_volume_file(store);

    /* Both databases are closed before their files are renamed. */
    rows_replace_meta(store->rows, NULL);
    if (!err)
        err = sidecar_swap_in(store->path, SIDECAR_DISCARD_FORMER);
    if (!err)
        return 0;
    discard_new_file(store, NULL);
    return log_fail(err,
                    "the nodes of %s have been upgraded, but that file has not. Nothing is lost: "
                    "run piggyfs upgrade again, or mount it",
                    store->path);
}

/* Sets *at_rest as close_finish_journal does. */
static int end_journal(struct store *store, bool *at_rest)
{
    store_stop_threads(store);
    int err = checkpoint_take(store->checkpointer);
    int finished = close_finish_journal(store, at_rest);
    if (err || finished)
        return err ? err : finished;
    return *at_rest ? 0 : -EIO;
}

static int upgrade(struct store *store)
{
    struct meta *meta = NULL;
    bool at_rest;

    int err = end_journal(store, &at_rest);
    if (!err)
        err = make_new_file(store, &meta);
    if (err) {
        discard_new_file(store, meta);
        if (at_rest)
            (void)close_mark_volume_file(store); /* Otherwise it opens as after a crash. */
        return log_fail(err, "%s has not been upgraded, and keeps format %u", store->path,
                        members_format(store->members));
    }

    err = members_publish_format(store->members, FORMAT_NEWEST);
    if (err) {
        discard_new_file(store, meta);
        return log_fail(err,
                        "the upgrade of %s may have reached some of its nodes. Nothing is lost: "
                        "see piggyfs status, and then run piggyfs upgrade again",
                        store->path);
    }
    return swap_in_new_file(store, meta);
}

int store_upgrade_and_close(struct store *store)
{
    assert(store_writable(store) && members_format(store->members) < FORMAT_NEWEST);

    int err = upgrade(store);
    store_abandon(store);
    return err;
}
