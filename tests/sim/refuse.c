#include "tests/sim/refuse.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/store/store.h"

#include <errno.h>
#include <string.h>

struct host_trouble host_trouble;

bool refuse_strikes(struct disk *disk, enum fault fault, uint64_t odds)
{
    if (!one_in(odds))
        return false;
    if (disk->uncounted & BIT(fault)) {
        disk->uncounted &= ~BIT(fault);
        tally->faults[fault]++;
        if (fault == FAULT_HANG)
            seams_pass_time(STORE_DEADLINE_MS);
    }
    return true;
}

static int meet(struct disk *disk, enum fault fault, int err)
{
    refuse_strikes(disk, fault, 1);
    return err;
}

/* Requests to different disks wait side by side, so the deadline passes once for them all. */
static int time_out(struct disk *disk)
{
    static uint64_t waited_for;

    if (waited_for != disk->asleep_until_ms) {
        waited_for = disk->asleep_until_ms;
        tally->faults[FAULT_SILENCE]++;
        seams_pass_time(STORE_DEADLINE_MS);
    }
    return -ETIMEDOUT;
}

int refuse_disk(struct disk *disk)
{
    if (calls.dead)
        return -EIO;
    if (disk->hung)
        return meet(disk, FAULT_HANG, -ETIMEDOUT);
    if (clock_ms() < disk->asleep_until_ms)
        return time_out(disk);
    if (disk->dead)
        return meet(disk, FAULT_DEAD, -EIO);
    return refuse_strikes(disk, FAULT_EIO, 8 * disk->eio_odds) ? -EIO : 0;
}

static int refuse_for_host(enum call call)
{
    bool needs_descriptor = call == CALL_OPEN || call == CALL_LIST;
    bool can_fail = host_trouble.err == -ENOMEM ? call != CALL_SYNC : needs_descriptor;

    if (!can_fail || !one_in(host_trouble.odds))
        return 0;
    if (!host_trouble.counted)
        tally->faults[host_trouble.err == -ENOMEM ? FAULT_NO_MEMORY : FAULT_NO_DESCRIPTORS]++;
    host_trouble.counted = true;
    return host_trouble.err;
}

static int refuse_for_flaw(struct inode *inode, enum call call)
{
    const struct flaw *flaw = inode_flaw(inode);

    if (!flaw)
        return 0;
    bool reads = call == CALL_READ || call == CALL_LIST;
    bool opens = call == CALL_LOOK_UP || call == CALL_OPEN || call == CALL_CHANGE_NAME ||
                 call == CALL_MAY_WRITE;

    if (!(reads && flaw->stops_reading) && !(opens && flaw->stops_opening))
        return 0;
    /* A lack of permission says nothing about the rest of the disk. Nor does meeting the same flaw
     * again tell of damage that was done since, nor a bad directory of bytes that have rotted
     * elsewhere. */
    if (flaw->err != -EACCES && !flaw->met && !(inode->is_dir && inode->disk->rotten))
        disk_note_damage_met(inode->disk);
    inode->flaw.met = true;
    return meet(inode->disk, flaw->fault, flaw->err);
}

static bool is_shard(const struct inode *inode)
{
    return inode->now.len >= 8 && memcmp(inode->now.data, "PIGGYSHD", 8) == 0;
}

int refuse_call(struct inode *inode, enum call call)
{
    struct disk *disk = inode->disk;
    bool changes = call >= CALL_CHANGE_NAME;
    bool moves_bytes = call == CALL_READ || call == CALL_WRITE;
    int err = refuse_for_host(call);

    if (!err)
        err = refuse_for_flaw(inode, call);
    if (err)
        return err;
    if (disk->dead_but_cached && (changes || call == CALL_READ)) {
        /* The volume may shrug off a failure to tidy up, but never one of these. */
        if (moves_bytes)
            disk_note_damage_met(disk);
        return meet(disk, FAULT_DEAD_CACHED, -EIO);
    }
    if (disk->read_only && (changes || call == CALL_MAY_WRITE))
        return meet(disk, FAULT_READ_ONLY, -EROFS);
    if (disk->refuses_shards && call == CALL_SYNC && is_shard(inode)) {
        inode_tear(inode);
        disk_note_damage_met(disk);
        return meet(disk, FAULT_BAD_SHARDS, -EIO);
    }
    if ((changes || call == CALL_READ) && refuse_strikes(disk, FAULT_EIO, disk->eio_odds)) {
        if (call == CALL_READ && is_shard(inode))
            disk_note_damage_met(disk);
        return -EIO;
    }
    return 0;
}

static bool is_out_of_inodes(const struct disk *disk)
{
    return disk->inode_limit && disk->inodes >= disk->inode_limit;
}

int refuse_new_inode(struct disk *disk)
{
    if (is_out_of_inodes(disk))
        return meet(disk, FAULT_NO_INODES, -ENOSPC);
    return refuse_strikes(disk, FAULT_FULL, disk->full ? 2 : 0) ? -ENOSPC : 0;
}

uint64_t refuse_shown_room(const struct disk *disk)
{
    return disk->full ? 0 : sub_or_0(disk->size, disk->used);
}

uint64_t refuse_room(const struct disk *disk)
{
    if (disk->quota)
        return min_u64(refuse_shown_room(disk), sub_or_0(disk->quota, disk->used));
    return refuse_shown_room(disk);
}

int refuse_for_room(struct disk *disk)
{
    if (refuse_room(disk) < refuse_shown_room(disk))
        return meet(disk, FAULT_QUOTA, -EDQUOT);
    return meet(disk, FAULT_FULL, -ENOSPC);
}
