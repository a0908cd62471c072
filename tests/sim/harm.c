#include "tests/sim/harm.h"

#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>

#define BLOCK_BYTES 4096

/* Shards would crowd out the few files that matter most. */
static const struct saved_file *pick(const struct file_list *list)
{
    const struct saved_file *file = &list->files[below(list->count)];

    for (uint64_t tries = one_in(2) ? 20 : 0; tries && strstr(file->path, "/shards/"); tries--)
        file = &list->files[below(list->count)];
    return file;
}

static struct bytes copy_of(const struct inode *file)
{
    struct bytes copy = {mem_zalloc(file->now.len + 1, 1), file->now.len};

    if (copy.len)
        memcpy(copy.data, file->now.data, copy.len);
    return copy;
}

static void replace_bytes(struct inode *file, struct bytes bytes)
{
    inode_truncate(file, 0);
    inode_write(file, 0, bytes.data, bytes.len);
    inode_sync(file);
}

static void damage_file(const struct saved_file *victim, struct inode *other, enum fault fault)
{
    struct bytes ours = copy_of(victim->inode), theirs = copy_of(other);

    trace("  %s", victim->path);
    if (fault == FAULT_FLIP && ours.len) {
        ours.data[up_to(ours.len) - 1] ^= BIT(below(8));
    } else if (fault == FAULT_MISPLACE && min_u64(ours.len, theirs.len) >= BLOCK_BYTES) {
        size_t to = (up_to(ours.len / BLOCK_BYTES) - 1) * BLOCK_BYTES;

        memcpy(ours.data + to, theirs.data + below(theirs.len / BLOCK_BYTES) * BLOCK_BYTES,
               BLOCK_BYTES);
    } else if (fault == FAULT_CUT_SHORT) {
        ours.len = below(ours.len);
    } else if (fault == FAULT_SWAP_FILES) {
        replace_bytes(other, ours);
    }
    if (fault == FAULT_DELETE_FILES)
        inode_erase(victim->parent, strrchr(victim->path, '/') + 1);
    else
        replace_bytes(victim->inode, fault == FAULT_SWAP_FILES ? theirs : ours);
    free(ours.data);
    free(theirs.data);
}

static bool damage_files(struct disk *disk, enum fault fault)
{
    struct file_list list = disk_files(disk);
    bool any = list.count;

    for (uint64_t left = up_to(2 * list.count); left && list.count; left--) {
        const struct saved_file *victim = pick(&list);

        damage_file(victim, pick(&list)->inode, fault);
        if (fault == FAULT_DELETE_FILES)
            list.files[victim - list.files] = list.files[--list.count];
    }
    free(list.files);
    return any;
}

void harm_disk(struct disk *disk, enum fault fault)
{
    unsigned odds = (unsigned)up_to(32);
    bool silent = false, done = true;

    trace("fault on disk %td: %s", disk - disks, fault_names[fault]);
    switch (fault) {
    case FAULT_EIO:
    case FAULT_FSYNC:
    case FAULT_NOISE:
    case FAULT_HANG:
    case FAULT_FULL:
        disk->eio_odds = fault == FAULT_EIO ? odds : disk->eio_odds;
        disk->fsync_odds = fault == FAULT_FSYNC ? odds : disk->fsync_odds;
        disk->noise_odds = fault == FAULT_NOISE ? odds : disk->noise_odds;
        disk->hung |= fault == FAULT_HANG;
        disk->full |= fault == FAULT_FULL;
        disk->uncounted |= BIT(fault);
        silent = fault == FAULT_NOISE;
        done = false;
        break;
    case FAULT_DELETE_NODE:
        inode_erase(disk->root, "node");
        break;
    case FAULT_BLANK:
        disk_format(disk, disk->size);
        break;
    case FAULT_UNPLUG:
        disk_unplug(disk);
        break;
    case FAULT_STALE:
        silent = done = disk->backup.count;
        if (done)
            disk_restore(disk);
        break;
    default:
        silent = done = damage_files(disk, fault);
    }
    tally->faults[fault] += done;
    disk->harmed |= fault != FAULT_FULL;
    disk->silent |= silent;
}

void harm_stop(struct disk *disk)
{
    disk->unplugged = disk->hung = disk->full = false;
    disk->eio_odds = disk->fsync_odds = disk->noise_odds = 0;
    disk->refused_sync = SYNC_NONE;
}
