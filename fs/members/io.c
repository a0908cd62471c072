/* Requests to members are waited for through here, so that each failure is sorted by its cause.
 * Only those that are a disk's own count towards making the member faulty. */
#include "fs/members/io.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/members/ballast.h"
#include "fs/members/health.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

/* Trouble that lasts is logged once in this time. */
#define LOG_AGAIN_MS (UINT64_C(10) * 60 * 1000)

/* Returns whether that has made it faulty. With more than r faulty members the cause is unlikely to
 * be the disks, and setting them all aside would only cost redundancy. */
static bool count_disk_error_locked(struct members *members, unsigned slot, enum member_op op)
{
    assert_held(&members->state);

    struct member *member = &members->in_slot[slot];

    member->io_errors++;
    member->disk_errors++;
    if (op == MEMBER_WRITE)
        member->failed_writes++;

    /* A bad sector fails every time that it is read, which is no news to a verification that has
     * already begun. damage_note knows a new one from an old one. */
    if (op == MEMBER_WRITE || !(members->unverified & BIT(slot)))
        member_suspect_locked(members, slot);

    /* Those that have been emptied and let go cost no redundancy any more. */
    struct member_sets sets = members_sets_locked(members);
    uint64_t set_aside = members->faulty & ~sets.released;
    if (!member_keeps_failing_locked(members, slot) || (members->faulty & BIT(slot)))
        return false;
    uint64_t sound_others = members->up & sets.data & ~members->faulty & ~BIT(slot);
    if (bit_count(set_aside) >= members->root.shape.r || !sound_others)
        return false;
    members->faulty |= BIT(slot);
    return true;
}

static void log_faulty(const struct node *node)
{
    log_warn("node %s keeps failing, and is emptied where the others have room: replace it, or "
             "run piggyfs node clear once it is mended",
             node_location(node));
}

static void note_shortage(struct members *members, struct member_ref ref, struct node_io *io)
{
    members->shortages++;
    if (log_is_due(&members->shortage_logged_ms, LOG_AGAIN_MS))
        log_warn("this machine is short of open files or memory, which is no fault of node %s: %s",
                 node_location(ref.node), node_io_why(io));
}

/* Keep the cause for status, and return whether to log it. A disk that fails does so on many
 * requests, and only the first in a while is logged. */
static bool remember_error_locked(struct members *members, unsigned slot, const char *why)
{
    assert_held(&members->state);

    struct member *member = &members->in_slot[slot];

    snprintf(member->last_error, sizeof member->last_error, "%s", why);
    if (member->error_logged_ms && clock_ms() < member->error_logged_ms + LOG_AGAIN_MS)
        return false;
    member->error_logged_ms = clock_ms();
    return true;
}

void member_note_late_failure(struct members *members, unsigned slot, const char *name)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    char *why = mem_printf("reading %s took longer than the deadline, and then failed", name);

    mutex_lock(&members->state);
    bool became_faulty = count_disk_error_locked(members, slot, MEMBER_READ);
    bool should_log = remember_error_locked(members, slot, why);
    mutex_unlock(&members->state);
    if (should_log)
        log_warn("cannot read from node %s: %s", node_location(member->node), why);
    if (became_faulty)
        log_faulty(member->node);
    free(why);
}

/* Count a request that reached its member. -ENODEV if that is no longer the one that is up. */
static int count_result(struct members *members, struct member_ref ref, struct node_io *io,
                        enum member_op op, int err)
{
    struct member *member = &members->in_slot[ref.slot];
    bool became_faulty = false;

    mutex_lock(&members->state);
    uint64_t working = members_working_locked(members);
    if (member->attached != ref.attached || !(members->up & BIT(ref.slot))) {
        err = -ENODEV; /* It may have gone to another disk, or met the node being identified. */
    } else if (!err) {
        member->failed_writes = 0;
        member->write_denied = false;
    } else if (err == -ENOSPC) {
        ballast_note_exhausted_locked(members, ref.slot);
        member->free_bytes = 0;
        space_update_locked(members);
    } else if (node_error_is_denial(err)) {
        /* Wrong permissions are no fault of the disk. */
        if (op == MEMBER_WRITE)
            member->write_denied = true;
    } else if (op == MEMBER_WRITE || !node_traits(ref.node).remote) {
        /* A bucket that refuses some reads has no disk that is wearing out. */
        became_faulty = count_disk_error_locked(members, ref.slot, op);
    }
    bool should_log = false;
    if (err && err != -ENODEV)
        should_log = remember_error_locked(members, ref.slot, node_io_why(io));
    if (members_working_locked(members) != working) {
        space_update_locked(members);
        members->changes++;
    }
    mutex_unlock(&members->state);

    if (should_log)
        log_warn("cannot %s node %s: %s", op == MEMBER_READ ? "read from" : "write to",
                 node_location(ref.node), node_io_why(io));
    if (became_faulty)
        log_faulty(ref.node);
    return err;
}

int member_wait(struct members *members, struct member_ref ref, struct node_io *io,
                enum member_op op)
{
    if (!io)
        return -ENODEV;

    int err = node_wait(io);

    if (op == MEMBER_WRITE_UNSYNCED) {
        if (!err)
            return 0;
        op = MEMBER_WRITE;
    }

    /* A file that is not there is for the caller to interpret. A write that succeeds goes on, since
     * it ends a run of failed ones. */
    if (op == MEMBER_READ && (!err || err == -ENOENT))
        return err;
    if (err == -ENODEV || err == -ETIMEDOUT) {
        member_mark_lost(members, ref, io);
        return -ENODEV;
    }
    if (node_error_is_shortage(err)) {
        note_shortage(members, ref, io);
        return err;
    }
    if (err == -EROFS && !node_traits(ref.node).remote) {
        bool was_known = members_sets(members).unwritable & BIT(ref.slot);
        member_note_write_err(members, ref, err);
        /* The first is counted, so that a disk whose probes deny it becomes faulty in the end. */
        if (was_known || op == MEMBER_READ)
            return err;
    }
    return count_result(members, ref, io, op, err == -EDQUOT ? -ENOSPC : err);
}

int member_finish(struct members *members, struct member_ref ref, struct node_io *io,
                  enum member_op op)
{
    int err = member_wait(members, ref, io, op);

    node_io_free(io);
    return err;
}

void member_discard(struct members *members, struct member_ref ref, const char *name)
{
    struct node_io *io = ref.node ? node_remove(ref.node, name) : NULL;

    if (io && !node_traits(ref.node).remote)
        (void)member_wait(members, ref, io, MEMBER_READ);
    node_io_free(io);
}

uint64_t members_put(struct members *members, uint64_t targets, const char *name, struct slice data,
                     int *err)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t done = 0;

    FOR_EACH_BIT (slot, targets) {
        refs[slot] = member_get(members, slot);
        ios[slot] = refs[slot].node ? node_put(refs[slot].node, name, &data, 1) : NULL;
    }
    FOR_EACH_BIT (slot, targets) {
        int result = member_finish(members, refs[slot], ios[slot], MEMBER_WRITE);
        if (result)
            *err = result;
        else
            done |= BIT(slot);
    }
    return done;
}

void members_save_summaries(struct members *members)
{
    struct member_sets sets = members_sets(members);
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];

    FOR_EACH_BIT (slot, sets.working & sets.data) {
        refs[slot] = member_get(members, slot);
        bool local = refs[slot].node && !node_traits(refs[slot].node).remote;
        ios[slot] = local ? node_save_summary(refs[slot].node) : NULL;
    }
    /* Its success is no sign that a disk can be written, since nothing is synced. */
    FOR_EACH_BIT (slot, sets.working & sets.data)
        (void)member_finish(members, refs[slot], ios[slot], MEMBER_WRITE_UNSYNCED);
}

void member_note_unawaited_failure(struct members *members, struct member_ref ref)
{
    mutex_lock(&members->state);
    if (members->in_slot[ref.slot].attached == ref.attached)
        member_suspect_locked(members, ref.slot);
    mutex_unlock(&members->state);
}
