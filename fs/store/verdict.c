/* After replay: whether to write the volume, only read it, or refuse it. A new epoch voids every
 * record that replay did not see, so none is started where such records may exist, unless the
 * owner has asked for that with `salvage`. */
#include "fs/store/verdict.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/store/assemble.h"
#include "fs/store/checkpoint.h"
#include "fs/store/private.h"
#include "fs/store/replay.h"
#include "fs/store/store.h"

#include <assert.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/statvfs.h>
#include <unistd.h>

const char *store_read_only_reason(struct store *store)
{
    if (members_writable(store->members) || !store->read_only_reason[0])
        return NULL;
    return store->read_only_reason;
}

void verdict_read_only(struct store *store, const char *format, ...)
{
    bool mounted_read_only = store->options.mode != STORE_WRITE && store->options.mount_point;
    va_list args;

    if (mounted_read_only || store->read_only_reason[0])
        return;
    va_start(args, format);
    vsnprintf(store->read_only_reason, sizeof store->read_only_reason, format, args);
    va_end(args);
    if (store->options.mode == STORE_WRITE)
        log_warn("%s is read-only, because %s", store->path, store->read_only_reason);
}

static bool is_on_read_only_disk(const char *path)
{
    struct statvfs disk;

    return path[0] == '/' && statvfs(path, &disk) == 0 && (disk.f_flag & ST_RDONLY);
}

void verdict_check_volume_disk(struct store *store)
{
    if (!store->volume_disk_read_only && !is_on_read_only_disk(store->path))
        return;
    verdict_read_only(store, "the volume file is on a read-only file system. Make that writable, "
                             "or run piggyfs recover with a path on another disk");
    store->volume_disk_read_only = true;
    if (store->options.mode == STORE_WRITE)
        store_only_read(store);
}

static bool more_than_r(const struct store *store, uint64_t members)
{
    return bit_count(members) > members_root(store->members)->shape.r;
}

/* Copies that are kept for a rescue are often protected by their mode instead. */
static bool node_is_read_only(const struct store *store, const char *location)
{
    if (is_on_read_only_disk(location))
        return true;
    return store->recovery.running && location[0] == '/' && access(location, W_OK) != 0 &&
           (errno == EACCES || errno == EPERM);
}

/* Up to r read-only nodes are failing nodes like any others, and the volume is written around them.
 * So is any number of journal nodes. The members that are up have just answered this same question,
 * in their probes. */
static bool enough_nodes_are_writable(struct store *store)
{
    struct member_sets sets = members_sets(store->members);
    uint64_t up = sets.up & sets.data, read_only = 0;

    if (sets.up && !up) {
        verdict_read_only(store, "only its journal nodes are there. Mount the disks of its data "
                                 "nodes, and mount it again");
        return false;
    }
    FOR_EACH_BIT (slot, up)
        if (node_is_read_only(store, members_root(store->members)->members[slot].location))
            read_only |= BIT(slot);
    if (!read_only || (read_only != up && !more_than_r(store, read_only)))
        return true;
    verdict_read_only(store,
                      "%u of its nodes, such as %s, are read-only. Make them "
                      "writable, and mount it again",
                      bit_count(read_only),
                      members_root(store->members)->members[lowest_bit(read_only)].location);
    return false;
}

/* With more than r nodes behind the volume file and none level with it, they did not just miss some
 * writes. Going on would delete what only the older tree has, and lose what only the newer has. */
static bool nodes_went_back(struct store *store, const struct replay *replay)
{
    return replay->journal_short && !store->history.level &&
           more_than_r(store, store->history.stale);
}

/* The same, but journal nodes that are current make the journal seem whole. */
static bool data_nodes_went_back(struct store *store, const struct replay *replay)
{
    uint64_t first_lacking = store->history.data_lacks_from;

    return first_lacking && replay->seq >= first_lacking;
}

/* Whether records that replay has not seen may have been written to these members alone. A record
 * has r + 1 copies, so more than r of them may hold all of one. And a journal that ends before the
 * rows do was last written on them. */
static bool may_hold_unseen_records(struct store *store, const struct replay *replay,
                                    uint64_t members)
{
    return !replay->known_end &&
           (more_than_r(store, members) || (members && replay->journal_short));
}

/* What was written since the copies were made has too few shards, and a new epoch would have the
 * copies' own shards deleted as strays. Which tree to keep is for the owner to say. */
static bool too_many_data_nodes_are_old(struct store *store, uint64_t old_copies)
{
    struct member_sets sets = members_sets(store->members);

    return (old_copies & sets.data) && more_than_r(store, (old_copies | sets.away) & sets.data);
}

/* A node that is being removed may have left since, and only the others would know. */
static bool only_leavers_are_up(struct store *store)
{
    struct member_sets sets = members_sets(store->members);

    return !(sets.up & sets.data & ~sets.draining) && more_than_r(store, sets.away);
}

int verdict_reach(struct store *store, const struct replay *replay, bool *writes)
{
    bool writing = store->options.mode == STORE_WRITE, salvage = store->options.salvage;

    const struct root *root = members_root(store->members);
    uint64_t old_copies = store->history.old_copies & ~root_bypassed(root);
    bool may_lack_records = may_hold_unseen_records(store, replay, replay->unreadable);
    bool disks_writable = enough_nodes_are_writable(store) && !store->volume_disk_read_only;

    if (replay->journal_broken && !more_than_r(store, replay->unreadable))
        checkpoint_note_broken_journal(store->checkpointer);
    store->found.salvaged = replay->loses_changes;
    store->found.crashed = !replay->known_end;
    if (!may_lack_records &&
        (nodes_went_back(store, replay) || data_nodes_went_back(store, replay)))
        store->found.file_is_ahead = true;

    /* An old copy can be read, but says as little of the last epoch as a member that is away. */
    bool copies_may_lack_records =
        !store->found.file_is_ahead &&
        may_hold_unseen_records(store, replay, replay->unreadable | old_copies);
    store->may_lack_records = may_lack_records || copies_may_lack_records;
    *writes = writing && disks_writable;
    if (salvage && writing)
        return 0;

    if (may_lack_records) {
        verdict_read_only(store,
                          "it was not closed, and its last changes may be on the %u nodes that are "
                          "away. Bring them back, or run piggyfs fsck -y to go on without them",
                          bit_count(replay->unreadable));
        *writes = false;
    } else if (copies_may_lack_records) {
        verdict_read_only(store,
                          "its last changes may have been on %u nodes that are away or are old "
                          "copies, such as %s. Bring the current ones back, or run piggyfs fsck -y "
                          "to give those changes up",
                          bit_count(replay->unreadable | old_copies),
                          root->members[lowest_bit(old_copies)].location);
        *writes = false;
    } else if (store->found.file_is_ahead && *writes) {
        return log_fail(
            -ESTALE,
            "%s holds newer changes than its nodes, which may be old copies. Bring the "
            "current nodes back, or look with mount -o ro. piggyfs recover --force%s goes "
            "back to what these nodes hold; piggyfs fsck -y keeps the newer tree, and "
            "names the files that have lost their bytes",
            store->path, root_journal_members(root) ? ", given the journal nodes too," : "");
    } else if (store->found.file_is_ahead) {
        verdict_read_only(store, "the volume file holds changes that its nodes lack. Bring the "
                                 "current nodes back, or run piggyfs recover --force with these");
    } else if (too_many_data_nodes_are_old(store, old_copies)) {
        verdict_read_only(
            store,
            "too many of its data nodes are away or are old copies, such as %s. "
            "Bring the current ones back, or run piggyfs fsck -y to keep the newer "
            "tree without them",
            root->members[lowest_bit(old_copies & ~root_journal_members(root))].location);
        *writes = false;
    } else if (replay->loses_changes && !salvage) {
        if (disks_writable)
            return log_fail(
                -EUCLEAN,
                "a journal record of %s is lost on every node, and later changes depend "
                "on it. Bring back any missing node, or run piggyfs fsck -y to give "
                "them up",
                store->path);
        /* fsck cannot mend read-only disks, and reading them gives nothing up. */
        log_warn("a journal record of %s is lost on every node, so later changes are not shown",
                 store->path);
    } else if (only_leavers_are_up(store)) {
        verdict_read_only(store, "the only nodes that are there were being removed, and may have "
                                 "left. Bring the others back, or run piggyfs fsck -y to go on "
                                 "without them");
        *writes = false;
    }
    return 0;
}
