/* Opening a volume. The volume file gives a root, and so the members; their roots give the history
 * to follow; replay brings the rows to its end; and verdict.c decides whether an epoch may start.
 * Creation and recovery get their root elsewhere, and join in at open_from_root. */
#include "fs/store/open.h"

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/journal/journal.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/history.h"
#include "fs/members/labels.h"
#include "fs/members/presence.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/node/node.h"
#include "fs/store/assemble.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/replay.h"
#include "fs/store/restore.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/settings.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "fs/store/unlock.h"
#include "fs/store/unsealed.h"
#include "fs/store/verdict.h"
#include "meta/changes.h"
#include "meta/encryption.h"
#include "meta/meta.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LATE_DISKS_MS 5000 /* The longest wait for members that are away after a crash. */
#define LATE_DISKS_POLL_MS 250

/* Say why the volume file cannot be used, and return the error for store_open. If the lock file
 * lists nodes, this was a volume once, so a file that now looks like none is damaged. */
static int explain_failure(const struct store *store, int err, int host_err, const char *why)
{
    char *locations[STORE_MAX_NODES];
    unsigned known = sidecar_load_locations(store->path, locations);

    for (unsigned i = 0; i < known; i++)
        free(locations[i]);
    if (err == -ENOENT)
        return log_fail(err,
                        "there is no volume file %s: check the path, or make it again from its "
                        "nodes with piggyfs recover",
                        store->path);
    if (err == -EPROTONOSUPPORT)
        return log_fail(err, "%s is of a newer format than this piggyfs: install a later release",
                        store->path);
    if (host_err)
        return log_fail(host_err, "cannot open %s: %s", store->path, why);
    if (err == -EUCLEAN || (known && (err == -EMEDIUMTYPE || err == -EIO)))
        return log_fail(-EUCLEAN,
                        "%s is damaged (%s): piggyfs fsck -y makes it again from the nodes",
                        store->path, why);
    if (err == -EMEDIUMTYPE)
        return log_fail(err,
                        "%s is not a piggyfs volume (%s): name the file that was given to "
                        "piggyfs create",
                        store->path, why);
    return log_fail(err, "cannot open %s: %s", store->path, why);
}

static int log_open_failure(const struct store *store, const struct meta *meta, int err)
{
    return explain_failure(store, err, meta_host_error(meta), meta_error(meta));
}

/* This comes before SQLite sees the file, which without the key would take it for a damaged one. */
static int unlock_volume_file(struct store *store)
{
    uint8_t head[META_HEAD_BYTES];

    int err = meta_read_head(store->path, head);
    if (err == -EMEDIUMTYPE)
        return explain_failure(store, err, 0, "it is not a regular file");
    if (err)
        return explain_failure(store, err, 0, strerror(-err));
    err = unlock_by_head(store, head);
    if (err == -EUCLEAN || err == -EMEDIUMTYPE || err == -EPROTONOSUPPORT)
        return explain_failure(store, err, 0, "its key slots cannot be read");
    return err;
}

/* Without its lock file it may be no volume at all, and then it must not gain one. */
static int check_is_volume(struct store *store)
{
    char *lock = mem_printf("%s.lock", store->path);
    bool has_lock = access(lock, F_OK) == 0;
    struct meta *meta = NULL;

    free(lock);
    int err =
        has_lock ? 0 : meta_open_with(store->path, META_READ, unlock_file_cipher(store), &meta);
    if (err)
        err = log_open_failure(store, meta, err);
    meta_close(meta);
    return err;
}

/* Take the lock file, open the database, and give the members the root that it holds. */
static int open_volume_file(struct store *store)
{
    const struct store_options *options = &store->options;
    uint8_t *note = NULL;
    size_t len = 0;
    struct root root;

    verdict_check_volume_disk(store);
    int err = unlock_volume_file(store);
    if (!err)
        err = check_is_volume(store);
    if (!err)
        err = sidecar_lock(store->path, options->mode, options->wait_ms, &store->lock_fd);
    if (err)
        return err;
    struct meta *meta = NULL;
    err = meta_open_with(store->path, options->mode == STORE_WRITE ? META_WRITE : META_READ,
                         unlock_file_cipher(store), &meta);
    rows_replace_meta(store->rows, meta);
    if (!err && !options->from_nodes)
        err = census_attach(store->census, meta);
    if (!err)
        err = meta_note(meta, META_NOTE_SCRUB, &note, &len);
    if (!err && len == sizeof(uint64_t)) {
        store_lock(store);
        saver_set_scrub_cursor(store->saver, bytes_load(note, sizeof(uint64_t)));
        store_unlock(store);
    }
    free(note);
    if (!err)
        err = meta_note(meta, META_NOTE_ROOT, &note, &len);
    if (err)
        return log_open_failure(store, meta, err);

    err = root_decode_with(store->key, note, len, &root);
    free(note);
    if (err == -EBADMSG || err == -ENOKEY)
        return log_fail(-EUCLEAN, "the list of nodes in %s is damaged: run piggyfs fsck -y",
                        store->path);
    return err ? log_open_failure(store, meta, err) : history_adopt(store->members, &root);
}

int store_check_mount_point(struct store *store, const char *dir)
{
    if (node_contains(dir, store->path))
        return log_fail(-EINVAL,
                        "mounting on %s would hide the volume file: choose another directory", dir);
    return members_check_mount_point(store->members, dir);
}

static int refuse_removed_nodes(struct store *store)
{
    char *listed[STORE_MAX_NODES];
    unsigned count = sidecar_load_locations(store->path, listed);

    int err = history_refuse_removed(store->members, listed, count);
    for (unsigned i = 0; i < count; i++)
        free(listed[i]);
    return err;
}

static bool more_than_r(const struct store *store, uint64_t members)
{
    return bit_count(members) > members_root(store->members)->shape.r;
}

/* After a crash the members that are away may hold the journal's end, so they get a moment. */
static bool too_many_are_away(struct store *store)
{
    struct member_sets sets = members_sets(store->members);

    return more_than_r(store, sets.away & ~members_out_of_reach(store->members));
}

/* After a crash the members that are away may hold the journal's end, so this sleeps and tries
 * again for a few seconds, in case their disks are only late. */
static int choose_history(struct store *store, uint64_t may_lose)
{
    uint64_t deadline = clock_ms() + min_u64(store->options.wait_ms, LATE_DISKS_MS);
    struct meta *meta = rows_meta_while_alone(store->rows);
    bool has_volume_file = meta != NULL;
    struct meta_position position = {0};

    if (has_volume_file && meta_position(meta, &position))
        return log_open_failure(store, meta, -EUCLEAN);
    for (;;) {
        int err = history_choose(store->members, may_lose, has_volume_file, &store->history);
        if (!err && has_volume_file)
            err = refuse_removed_nodes(store);
        if (err || position.clean || store->options.mode != STORE_WRITE)
            return err;
        if (!too_many_are_away(store) || clock_ms() >= deadline)
            return 0;
        clock_sleep_ms(LATE_DISKS_POLL_MS);
    }
}

/* Give each journal file enough copies before a new epoch builds on it. Only a negative result
 * is a failure. */
static int copy_journal(struct store *store, const struct replay *replay)
{
    uint64_t ignored = 0;
    int last = 0;

    /* Later records will depend on the last one, which may be on one member only. */
    if (!replay->known_end) {
        journal_rewrite_last(store->journal);
        struct journal_report report = {0};
        last = journal_restore_last(store->journal, &report);
        if (report.needs_checkpoint)
            checkpoint_want(store->checkpointer);
    }
    /* The earlier files of a long journal are left to the background, as they are when a member is
     * lost under a mount. */
    if (replay->skipped_files && !last)
        return 0;
    int err = checkpoint_restore_journal(store->checkpointer, &ignored);

    /* The earlier ones had all their copies once, and lack only those on members that are lost.
     * That does not stop a mounted volume either, and only deleting can make room for them. */
    if (err == -ENOSPC && !last) {
        log_warn("the nodes of %s are too full for all copies of its journal: delete some files",
                 store->path);
        checkpoint_want(store->checkpointer);
        return 0;
    }
    return err;
}

/* Start an epoch, numbered above any that is known, and mark the volume file as in use. */
static int start_writing(struct store *store, const struct replay *replay)
{
    uint32_t counter =
        (uint32_t)max_u64(store->history.last_counter, store->recovery.last_counter) + 1;

    store->labels_fixed = members_fix_missing_labels(store->members);

    int err = copy_journal(store, replay);
    if (err < 0 && !replay->journal_broken)
        return log_errno(err, "cannot copy the journal to enough nodes");
    err = history_start_epoch(store->members, counter, replay->seq);
    /* Only a checkpoint lets the root forget its oldest epochs. */
    if (members_root(store->members)->epoch_count > ROOT_EPOCHS_KEPT)
        checkpoint_want(store->checkpointer);
    if (err)
        return err;

    saver_trust_journal(store->saver, !replay->journal_broken && !replay->loses_changes);
    store_lock(store);
    (void)saver_take_ballast(store->saver); /* Without it we only cope worse with a full disk. */
    err = commit_save_synced(store->committer, SAVE_IN_USE);
    store_unlock(store);
    return err == -EAGAIN ? 0 : err;
}

/* The epoch has started. Give a new volume its first rows, seal what replay brought back into
 * memory, finish what a crash left of a checkpoint, and start the threads. */
static int finish_opening(struct store *store, const struct replay *replay)
{
    struct meta *meta = store_lock(store);

    int err = replay->seq ? 0 : meta_seed(meta, getuid(), getgid(), clock_wall());
    err = rows_result(store->rows, err);
    if (!err)
        err = store_apply_settings(store);
    for (struct unsealed *unsealed = unsealed_first(store->unsealed); unsealed;
         unsealed = unsealed_next(unsealed))
        unsealed_seal(store->unsealed, unsealed);
    store_unlock(store);
    if (!err)
        err = checkpoint_sweep(store->checkpointer, members_sets(store->members).up);
    if (err)
        return err;

    /* If this fails it is tried again, and until then the volume file is the only whole copy. */
    bool urgent = replay->journal_broken || replay->loses_changes;
    if (urgent)
        checkpoint_want(store->checkpointer);
    if (checkpoint_is_wanted(store->checkpointer) &&
        (urgent || !checkpoint_is_slow(store->checkpointer)))
        (void)checkpoint_take(store->checkpointer);
    ballast_keep(store->members, BALLAST_ROUTINE);
    return store_start_threads(store);
}

int open_from_root(struct store *store, uint64_t may_lose)
{
    struct replay replay = {0};
    bool writes = false;

    int err = choose_history(store, may_lose);
    store->found.half_upgraded = store->history.earlier_format != 0;
    if (!err)
        err = unlock_check_newest(store, members_root(store->members));
    if (!err && store->options.mount_point)
        err = store_check_mount_point(store, store->options.mount_point);
    if (!err)
        err = replay_run(store, &replay);
    commit_start_after(store->committer, replay.seq);
    if (!err)
        err = verdict_reach(store, &replay, &writes);
    if (!err && writes)
        err = start_writing(store, &replay);
    /* A volume that has records is still worth reading if its nodes refuse the new epoch. */
    if (writes && replay.seq && (err == -ENOSPC || err == -EROFS)) {
        if (err == -ENOSPC)
            verdict_read_only(store, "its nodes are too full to start writing. Make room on their "
                                     "disks, and mount it again");
        else
            verdict_read_only(store, "its nodes are on a read-only file system. Make them "
                                     "writable, and mount it again");
        writes = false;
        err = 0;
    }
    members_end_opening(store->members);
    if (!err)
        err = replay_finish(store, &replay);
    free(replay.seals);
    if (!err && writes)
        err = finish_opening(store, &replay);
    return err ? err : restore_resume(store);
}

static void warn_of_absent_nodes(struct store *store)
{
    struct members_view *view = members_describe(store->members);

    FOR_EACH_BIT (slot, view->sets.all & ~view->sets.up)
        log_warn("node %s is away (%s): see piggyfs status", view->in_slot[slot].location,
                 view->in_slot[slot].why_down);
    members_view_free(view);
}

int store_open(const char *path, const struct store_options *options, struct store **out)
{
    struct store *store;

    int err = store_new(path, options, &store);
    if (!err)
        err = open_volume_file(store);
    /* A file system that has stopped writing after an error may not tell so until it is tried. */
    if (err == -EROFS && store->options.mode == STORE_WRITE) {
        store_abandon(store);
        err = store_new(path, options, &store);
        store->volume_disk_read_only = true;
        if (!err)
            err = open_volume_file(store);
    }
    if (!err)
        err = open_from_root(store, 0);
    if (!err && options->mount_point)
        warn_of_absent_nodes(store);
    if (err)
        store_abandon(store);
    else
        *out = store;
    return err;
}
