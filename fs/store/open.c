/* Opening and closing a volume. */
#include "fs/store/open.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/attach.h"
#include "fs/store/ballast.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/history.h"
#include "fs/store/journal.h"
#include "fs/store/members.h"
#include "fs/store/publish.h"
#include "fs/store/replay.h"
#include "fs/store/segments.h"
#include "fs/store/sidecar.h"
#include "fs/store/unsealed.h"
#include "fs/store/verdict.h"
#include "meta/changes.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define LATE_DISKS_MS 5000
#define RESTING_JOURNAL_BYTES (256 * KIB)
#define RESTING_JOURNAL_FILES 16

static int explain(const struct store *store, const struct meta *meta, int err)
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
        return log_fail(err, "%s is of a newer format than this piggyfs: upgrade", store->path);
    if (meta_host_error(meta))
        return log_fail(meta_host_error(meta), "cannot open %s: %s", store->path, meta_error(meta));
    if (err == -EUCLEAN || (known && (err == -EMEDIUMTYPE || err == -EIO)))
        return log_fail(-EUCLEAN,
                        "%s is damaged (%s): piggyfs fsck -y makes it again from the nodes",
                        store->path, meta_error(meta));
    if (err == -EMEDIUMTYPE)
        return log_fail(err,
                        "%s is not a piggyfs volume (%s): name the file that was given to "
                        "piggyfs create",
                        store->path, meta_error(meta));
    return log_fail(err, "cannot open %s: %s", store->path, meta_error(meta));
}

/* Without its lock file it may be no volume at all, and then it must not gain one. */
static int check_is_volume(struct store *store)
{
    char *lock = mem_printf("%s.lock", store->path);
    bool has_lock = access(lock, F_OK) == 0;
    struct meta *meta = NULL;

    free(lock);
    int err = has_lock ? 0 : meta_open(store->path, META_READ, &meta);
    if (err)
        err = explain(store, meta, err);
    meta_close(meta);
    return err;
}

static int open_volume_file(struct store *store)
{
    const struct store_options *options = &store->options;
    uint8_t *note = NULL;
    size_t len = 0;
    struct root root;

    verdict_check_volume_disk(store);
    int err = check_is_volume(store);
    if (!err)
        err = sidecar_lock(store->path, options->mode, options->wait_ms, &store->lock_fd);
    if (err)
        return err;
    err =
        meta_open(store->path, options->mode == STORE_WRITE ? META_WRITE : META_READ, &store->meta);
    if (!err)
        err = meta_note(store->meta, META_NOTE_SCRUB, &note, &len);
    store->scrub_cursor = !err && len == 8 ? bytes_load(note, 8) : 0;
    free(note);
    if (!err)
        err = meta_note(store->meta, META_NOTE_ROOT, &note, &len);
    if (err)
        return explain(store, store->meta, err);

    err = root_decode(note, len, &root);
    free(note);
    if (err == -EBADMSG)
        return log_fail(-EUCLEAN, "the list of nodes in %s is damaged: run piggyfs fsck -y",
                        store->path);
    return err ? explain(store, store->meta, err) : history_adopt(store, &root);
}

static bool too_many(const struct store *store, uint64_t members)
{
    return bit_count(members) > store->root.shape.r;
}

/* After a crash the members that are away may hold the journal's end, so they get a moment. */
static int choose_history(struct store *store, uint64_t may_lose, uint32_t *last_counter)
{
    uint64_t deadline = clock_ms() + min_u64(store->options.wait_ms, LATE_DISKS_MS);
    struct meta_position position = {0};

    if (store->meta && meta_position(store->meta, &position))
        return explain(store, store->meta, -EUCLEAN);
    for (;;) {
        int err = history_choose(store, may_lose, last_counter);
        struct member_sets sets = members_sets(store);
        if (err || position.clean || store->options.mode != STORE_WRITE ||
            !too_many(store, sets.all & ~sets.up & ~store->recovery.out_of_reach) ||
            clock_ms() >= deadline)
            return err;
        clock_sleep_ms(250);
    }
}

static int copy_journal(struct store *store, const struct replay *replay)
{
    uint64_t ignored = 0;
    int last = 0;

    /* Later records will depend on the last one, which may be on one member only. */
    if (!replay->known_end) {
        journal_rewrite_last(store);
        last = journal_restore_last(store);
    }
    int err = journal_restore(store, &ignored);

    /* The earlier ones had all their copies once, and lack only those on members that are lost.
     * That does not stop a mounted volume either, and only deleting can make room for them. */
    if (err == -ENOSPC && !last) {
        log_warn("the nodes of %s are too full for all copies of its journal: delete some files",
                 store->path);
        store->checkpoint_wanted = true;
        return 0;
    }
    return err;
}

static int start_writing(struct store *store, const struct replay *replay, uint32_t counter)
{
    mutex_lock(&store->admin);
    FOR_EACH_BIT (id, members_sets(store).up) {
        if (!store->members[id].unlabelled)
            continue;
        if (attach_relabel(store, id))
            member_mark_down(store, member_get(store, id), "its label cannot be written");
        else
            store->mended_at_open++;
    }
    mutex_unlock(&store->admin);

    int err = copy_journal(store, replay);
    if (err < 0 && !replay->journal_broken)
        return log_errno(err, "cannot copy the journal to enough nodes");
    err = history_start_epoch(store, counter, replay->seq);
    if (err)
        return err;

    store_lock(store);
    store->volume_disk_full = false;
    (void)commit_take_ballast(store); /* Without it we only cope worse with a full disk. */
    err = commit_save_synced(store, false);
    store_unlock(store);
    return err == -EAGAIN ? 0 : err;
}

static int tidy_up(struct store *store, const struct replay *replay)
{
    struct unsealed *unsealed;
    struct meta *meta = store_lock(store);

    int err = replay->seq ? 0 : meta_seed(meta, getuid(), getgid(), clock_wall());
    err = volume_meta_result(store, err);
    TAILQ_FOREACH (unsealed, &store->unsealed, link)
        unsealed_seal(store, unsealed);
    store_unlock(store);
    if (!err)
        err = checkpoint_sweep(store, members_sets(store).up);
    if (err)
        return err;

    /* If this fails it is tried again, and until then the volume file is the only whole copy. */
    store->checkpoint_wanted |= replay->journal_broken || replay->loses;
    if (store->checkpoint_wanted)
        (void)checkpoint_take(store);
    ballast_keep(store, BALLAST_ROUTINE);
    return volume_start_threads(store);
}

int open_from_root(struct store *store, uint64_t may_lose)
{
    struct replay replay = {0};
    uint32_t last_counter = 0;
    bool writes = false;

    int err = choose_history(store, may_lose, &last_counter);
    store->epoch = *root_tip(&store->root);
    if (!err && store->options.mount_point)
        err = store_check_mount_point(store, store->options.mount_point);
    if (!err)
        err = replay_run(store, &replay);
    store->cut_seq = store->durable_seq = replay.seq;
    if (!err)
        err = verdict_reach(store, &replay, &writes);
    if (!err && writes)
        err = start_writing(store, &replay, last_counter + 1);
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
    store->opening = false;
    if (!err)
        err = replay_finish(store, &replay);
    free(replay.seals);
    return err || !writes ? err : tidy_up(store, &replay);
}

static void tell_who_is_away(struct store *store)
{
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, root_members(&store->root) & ~store->up)
        log_warn("node %s is away (%s): see piggyfs status", store->root.members[id].location,
                 store->members[id].why);
    mutex_unlock(&store->state);
}

int store_open(const char *path, const struct store_options *options, struct store **out)
{
    struct store *store;

    int err = volume_new(path, options, &store);
    if (!err)
        err = open_volume_file(store);
    /* A file system that has stopped writing after an error may not tell so until it is tried. */
    if (err == -EROFS && store->options.mode == STORE_WRITE) {
        store_abandon(store);
        err = volume_new(path, options, &store);
        store->volume_disk_read_only = true;
        if (!err)
            err = open_volume_file(store);
    }
    if (!err)
        err = open_from_root(store, 0);
    if (!err && options->mount_point)
        tell_who_is_away(store);
    if (err)
        store_abandon(store);
    else
        *out = store;
    return err;
}

/* A journal costs r + 1 times its length and is read at every opening, so a long one is not left.
 */
static bool journal_is_long(struct store *store)
{
    mutex_lock(&store->state);
    uint64_t limit = max_u64(RESTING_JOURNAL_BYTES, store->database_bytes / 32);
    mutex_unlock(&store->state);
    return checkpoint_due(store) || store->journal.bytes > limit ||
           store->journal.file_count > RESTING_JOURNAL_FILES;
}

static int write_volume_file_again(struct store *store)
{
    char *copy = mem_printf("%s" SIDECAR_NEW, store->path);

    int err = sidecar_remove_database(store->path, SIDECAR_NEW);
    if (!err && (err = meta_copy_to(store->meta, copy)))
        log_error("cannot write %s again (%s): run piggyfs recover", store->path,
                  meta_error(store->meta));
    free(copy);
    meta_close(store->meta);
    store->meta = NULL;
    if (!err)
        sidecar_pass_on_owner(store->path, store->lock_fd);
    return err ? err : sidecar_swap_in(store->path, false);
}

/* Only the commits matter to the data. The other steps log what fails, and the next opening copes.
 */
static int finish_writing(struct store *store)
{
    volume_stop_threads(store);
    store_lock(store);
    (void)unsealed_flush(store, true);
    store_unlock(store);
    int err = store_commit_patiently(store);

    /* The next opening must know which members have failed. */
    mutex_lock(&store->admin);
    publish_if_behind(store);
    mutex_unlock(&store->admin);
    if (err)
        return err;

    (void)segments_reap(store);
    if (journal_is_long(store))
        (void)checkpoint_take(store);
    (void)segments_reap(store);
    ballast_shrink(store);
    pool_drain(store->sealers);
    if (store_commit(store))
        return 0;

    store_lock(store);
    int saved = commit_save_synced(store, true);
    store_unlock(store);
    if (!saved && meta_moved(store->meta) && access(store->path, F_OK) != 0)
        (void)write_volume_file_again(store);
    return 0;
}

int store_close(struct store *store)
{
    int err = store->writable ? finish_writing(store) : 0;

    store_abandon(store);
    return err;
}
