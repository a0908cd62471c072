#include "tests/sim/harm.h"

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "tests/sim/life.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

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

/* Change a byte of a shard's payload, and mend its block's entry in the head. The entry also covers
 * the block's place, but a CRC is linear, so the difference is that of the blocks alone. */
static void alter_shard(struct bytes shard)
{
    uint64_t payload = bytes_load(shard.data + 40, 4) * bytes_load(shard.data + 44, 2);
    uint64_t head = layout_head_bytes(payload), at = below(payload);

    if (head + round_up(payload, BLOCK_BYTES) > shard.len)
        return;
    uint8_t *block = shard.data + head + at / BLOCK_BYTES * BLOCK_BYTES;
    uint8_t *entry = shard.data + 128 + at / BLOCK_BYTES * 4;
    uint32_t before = crc32c(0, block, BLOCK_BYTES);

    shard.data[head + at] ^= BIT(below(8));
    bytes_store(entry, bytes_load(entry, 4) ^ before ^ crc32c(0, block, BLOCK_BYTES), 4);
}

/* The same for the body of a root, or of a journal file's first record. Its first 8 bytes are left
 * alone: a root with other features is a newer format, and no damage. */
static void alter_frame(struct bytes file, const struct frame *frame)
{
    size_t len = FRAME_HEAD_BYTES + frame->body.left;

    file.data[FRAME_HEAD_BYTES + 8 + below(frame->body.left - 8)] ^= BIT(below(8));
    bytes_store(file.data + 8, crc32c(0, file.data + 12, len - 12), 4);
}

/* Only a tag can tell such a change. Returns whether the file is of a kind that has one. */
static bool alter_and_mend(struct bytes file)
{
    struct frame frame;

    if (shard_volume(file.data, file.len))
        alter_shard(file);
    else if (frame_open(FRAME_RECORD, file.data, file.len, &frame) == 0 ||
             frame_open(FRAME_ROOT, file.data, file.len, &frame) == 0)
        alter_frame(file, &frame);
    else
        return false;
    trace("  and its checksum is mended");
    return true;
}

static void damage_file(const struct saved_file *victim, struct inode *other, enum fault fault)
{
    struct bytes ours = copy_of(victim->inode), theirs = copy_of(other);

    trace("  %s", victim->path);
    if (fault == FAULT_FLIP && ours.len) {
        if (!life.encrypted || !alter_and_mend(ours))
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

static void spoil_shards(struct disk *disk)
{
    struct flaw flaw = {FAULT_BAD_SHARDS, -EIO, .stops_opening = one_in(3), .stops_reading = true};
    struct file_list list = disk_files(disk);
    uint64_t odds = one_in(2) ? 1 : 2 + below(4);

    for (size_t i = 0; i < list.count; i++)
        if (strstr(list.files[i].path, "/shards/") && one_in(odds))
            inode_set_flaw(list.files[i].inode, flaw);
    free(list.files);
    if (odds == 1 && one_in(2))
        disk->refuses_shards = true;
}

static void spoil_shard_directory(struct disk *disk)
{
    static const int errors[] = {-EIO, -EUCLEAN, -EACCES};
    struct flaw flaw = {FAULT_BAD_DIRECTORY, errors[below(COUNT_OF(errors))],
                        .stops_opening = one_in(2), .stops_reading = true};
    struct file_list list = disk_files(disk);
    const struct saved_file *chosen = NULL;
    uint64_t shards = 0;

    for (size_t i = 0; i < list.count; i++)
        if (strstr(list.files[i].path, "/shards/") && one_in(++shards))
            chosen = &list.files[i];
    if (chosen) {
        trace("  %s cannot be %s: %s", chosen->parent->name,
              flaw.stops_opening ? "opened" : "listed", strerror(-flaw.err));
        inode_set_flaw(chosen->parent, flaw);
    }
    free(list.files);
}

bool harm_deny(struct disk *disk)
{
    const struct flaw flaw = {FAULT_DENIED, -EACCES, .stops_opening = true};
    struct file_list list = disk_files(disk);
    struct inode *victim = inode_find(disk->root, "node");
    const char *path = "/node";

    if (list.count && one_in(2)) {
        const struct saved_file *file = pick(&list);

        victim = file->inode;
        path = file->path;
    }
    trace("fault on disk %td: no permission for %s", disk - disks, path);
    inode_set_flaw(victim, flaw);
    disk->uncounted |= BIT(FAULT_DENIED);
    bool vital = !strstr(path, "/shards/") && !strstr(path, "/journal/");

    free(list.files);
    return vital;
}

/* The disk stays mounted, and its bytes are as they were once the fault ends. Returns whether the
 * volume can miss the fault until it reads from the disk. */
static bool start_failing(struct disk *disk, enum fault fault)
{
    disk->uncounted |= BIT(fault);
    switch (fault) {
    case FAULT_DEAD:
        disk->dead = true;
        return false;
    case FAULT_READ_ONLY:
        disk->read_only = true;
        return false;
    case FAULT_DEAD_CACHED:
        disk->dead_but_cached = true;
        return true;
    case FAULT_BAD_SHARDS:
        spoil_shards(disk);
        return true;
    default:
        spoil_shard_directory(disk);
        return true;
    }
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
        disk->rotten |= silent;
        done = false;
        break;
    case FAULT_DEAD:
    case FAULT_DEAD_CACHED:
    case FAULT_BAD_SHARDS:
    case FAULT_READ_ONLY:
    case FAULT_BAD_DIRECTORY:
        silent = start_failing(disk, fault);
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
        disk->rotten |= done;
        break;
    default:
        silent = done = damage_files(disk, fault);
        disk->rotten |= done;
    }
    tally->faults[fault] += done;
    disk->harmed |= fault != FAULT_FULL;
    disk->silent |= silent;
    if (silent)
        disk_note_damage_done(disk);
    if (fault == FAULT_DEAD || fault == FAULT_HANG || fault == FAULT_UNPLUG ||
        fault == FAULT_BLANK || fault == FAULT_DELETE_NODE)
        disk->failed_ms = clock_ms();
    life.harms++;
}

void harm_stop_random_errors(struct disk *disk)
{
    disk->eio_odds = disk->fsync_odds = disk->noise_odds = 0;
    disk->refused_sync = SYNC_NONE;
}

void harm_stop(struct disk *disk)
{
    harm_stop_random_errors(disk);
    disk->unplugged = disk->hung = disk->full = false;
    disk->dead = disk->dead_but_cached = disk->refuses_shards = disk->read_only = false;
    disk->asleep_until_ms = disk->flaw_spell = disk->inode_limit = disk->quota = 0;
}
