#include "tests/sim/disk.h"

#include "fs/base/util.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SECTOR_BYTES 512
#define BLOCK_BYTES 4096

struct disk disks[SLOTS], system_disk;
struct disk *mounts[SLOTS];
static uint64_t last_number;

static void resize(struct bytes *bytes, size_t len)
{
    bytes->data = mem_resize(bytes->data, max_u64(len, 1), 1);
    if (len > bytes->len)
        memset(bytes->data + bytes->len, 0, len - bytes->len);
    bytes->len = len;
}

static void charge(struct inode *inode)
{
    uint64_t held = inode->refs ? round_up(inode->now.len, BLOCK_BYTES) : 0;
    uint64_t due = inode->links || inode->opens ? held : 0;

    inode->disk->held += held - inode->held;
    inode->held = held;
    inode->disk->used += due - inode->charged;
    inode->charged = due;

    bool counts = inode->refs && (inode->links || inode->opens);

    if (counts && !inode->counted)
        inode->disk->inodes++;
    else if (!counts && inode->counted)
        inode->disk->inodes--;
    inode->counted = counts;
}

static void set_entry(struct entry *entry, struct inode *now, struct inode *synced);

static void release(struct inode *inode)
{
    if (!inode)
        return;
    inode->refs--;
    charge(inode);
    if (inode->refs)
        return;
    for (size_t i = 0; i < inode->entry_count; i++)
        set_entry(&inode->entries[i], NULL, NULL);
    free(inode->entries);
    free(inode->now.data);
    free(inode->synced.data);
    free(inode);
}

static void set_entry(struct entry *entry, struct inode *now, struct inode *synced)
{
    struct entry old = *entry;

    entry->now = now;
    entry->synced = synced;
    if (now) {
        now->refs++;
        now->links++;
        charge(now);
    }
    if (synced)
        synced->refs++;
    if (old.now)
        old.now->links--;
    /* NOLINTBEGIN(clang-analyzer-unix.Malloc): each pointer holds a reference of its own. */
    release(old.now);
    release(old.synced);
    /* NOLINTEND(clang-analyzer-unix.Malloc) */
}

static struct entry *find_entry(const struct inode *dir, const char *name)
{
    for (size_t i = 0; i < dir->entry_count; i++)
        if (strcmp(dir->entries[i].name, name) == 0)
            return &dir->entries[i];
    return NULL;
}

struct inode *inode_find(const struct inode *dir, const char *name)
{
    const struct entry *entry = find_entry(dir, name);

    return entry ? entry->now : NULL;
}

void inode_link(struct inode *dir, const char *name, struct inode *target)
{
    struct entry *entry = find_entry(dir, name);

    for (size_t i = 0; !entry && i < dir->entry_count; i++)
        if (!dir->entries[i].now && !dir->entries[i].synced)
            entry = &dir->entries[i];
    if (!entry) {
        dir->entries = mem_grow(dir->entries, dir->entry_count, sizeof *entry);
        entry = &dir->entries[dir->entry_count++];
        *entry = (struct entry){0};
    }
    if (snprintf(entry->name, NAME_BYTES, "%s", name) >= NAME_BYTES)
        fail("the name %s is too long for the simulated disks", name);
    set_entry(entry, target, entry->synced);
}

static struct inode *inode_new(struct disk *disk, const char *name, bool is_dir)
{
    struct inode *inode = mem_zalloc(1, sizeof *inode);

    *inode = (struct inode){.disk = disk, .number = ++last_number, .is_dir = is_dir};
    snprintf(inode->name, NAME_BYTES, "%s", name);
    return inode;
}

struct inode *inode_make(struct inode *dir, const char *name, bool is_dir)
{
    struct inode *inode = inode_new(dir->disk, name, is_dir);

    inode_link(dir, name, inode);
    return inode;
}

static void erase_entry(struct entry *entry)
{
    for (size_t i = 0; entry->now && i < entry->now->entry_count; i++)
        erase_entry(&entry->now->entries[i]);
    set_entry(entry, NULL, NULL);
}

void inode_erase(struct inode *dir, const char *name)
{
    struct entry *entry = find_entry(dir, name);

    if (entry)
        erase_entry(entry);
}

void inode_open(struct inode *inode)
{
    inode->refs++;
    inode->opens++;
    inode->disk->open_files++;
}

void inode_close(struct inode *inode)
{
    inode->opens--;
    inode->disk->open_files--;
    release(inode);
}

void inode_write(struct inode *file, uint64_t offset, const void *data, size_t len)
{
    if (!len)
        return;
    file->known_sound = false;
    file->dirty_from = file->dirty_to ? min_u64(file->dirty_from, offset) : offset;
    file->dirty_to = max_u64(file->dirty_to, offset + len);
    if (offset + len > file->now.len)
        resize(&file->now, offset + len);
    if (data)
        memcpy(file->now.data + offset, data, len);
    charge(file);
}

void inode_truncate(struct inode *file, size_t len)
{
    file->known_sound = false;
    inode_sync(file);
    resize(&file->now, len);
    resize(&file->synced, len);
    charge(file);
}

void inode_sync(struct inode *inode)
{
    for (size_t i = 0; i < inode->entry_count; i++)
        if (inode->entries[i].now != inode->entries[i].synced)
            set_entry(&inode->entries[i], inode->entries[i].now, inode->entries[i].now);
    if (!inode->dirty_to)
        return;
    resize(&inode->synced, inode->now.len);
    memcpy(inode->synced.data + inode->dirty_from, inode->now.data + inode->dirty_from,
           inode->dirty_to - inode->dirty_from);
    inode->dirty_to = 0;
}

/* Sectors land in any order. One that the file has gained may show what the disk held before. */
void inode_tear(struct inode *file)
{
    size_t had = file->synced.len, len = file->now.len;
    uint64_t lose_odds = below(4); /* None, all, a half or a third. */
    bool junk = one_in(4);

    if (!file->dirty_to)
        return;
    resize(&file->synced, len);
    for (size_t at = file->dirty_from; at < file->dirty_to; at += SECTOR_BYTES) {
        size_t part = min_u64(SECTOR_BYTES, file->dirty_to - at);

        if (!one_in(lose_odds))
            continue;
        memcpy(file->now.data + at, file->synced.data + at, part);
        if (junk && at >= had)
            fill_randomly(file->now.data + at, part);
    }
    inode_truncate(file, one_in(2) ? len : one_in(2) ? had : had + below(len - had));
}

void inode_set_flaw(struct inode *inode, struct flaw flaw)
{
    if (!inode->disk->flaw_spell)
        inode->disk->flaw_spell = ++last_number;
    inode->flaw = flaw;
    inode->flaw_spell = inode->disk->flaw_spell;
}

const struct flaw *inode_flaw(const struct inode *inode)
{
    return inode->flaw_spell && inode->flaw_spell == inode->disk->flaw_spell ? &inode->flaw : NULL;
}

void disk_note_damage_done(struct disk *disk)
{
    disk->damage = DAMAGE_HIDDEN;
    disk->checksum_errors = UINT64_MAX; /* The next status tells how many came before. */
}

void disk_note_damage_met(struct disk *disk)
{
    if (disk->damage == DAMAGE_HIDDEN)
        disk->damage = DAMAGE_MET;
}

static void cut_power(struct inode *inode, uint64_t lose_odds)
{
    inode_tear(inode);
    for (size_t i = 0; i < inode->entry_count; i++) {
        struct entry *entry = &inode->entries[i];
        struct inode *kept =
            entry->now != entry->synced && one_in(lose_odds) ? entry->synced : entry->now;

        if (kept)
            cut_power(kept, lose_odds);
        set_entry(entry, kept, kept);
    }
}

void disk_cut_power(struct disk *disk)
{
    cut_power(disk->root, one_in(2) ? 1 : below(4));
}

static void sync_tree(struct inode *inode)
{
    inode_sync(inode);
    for (size_t i = 0; i < inode->entry_count; i++)
        if (inode->entries[i].now)
            sync_tree(inode->entries[i].now);
}

void disk_sync_all(struct disk *disk)
{
    sync_tree(disk->root);
}

static void sync_deletions(struct inode *dir)
{
    for (struct entry *entry = dir->entries; entry < dir->entries + dir->entry_count; entry++) {
        if (entry->now)
            sync_deletions(entry->now);
        if (entry->synced && !entry->synced->links)
            set_entry(entry, entry->now, entry->now);
    }
}

void disk_make_room(struct disk *disk, uint64_t bytes)
{
    if (disk->held + bytes > disk->size)
        sync_deletions(disk->root);
}

void disk_unplug(struct disk *disk)
{
    disk_cut_power(disk);
    disk->device = ++last_number;
    disk->unplugged = true;
}

static void empty(struct disk *disk)
{
    for (size_t i = 0; i < disk->root->entry_count; i++)
        erase_entry(&disk->root->entries[i]);
    disk->device = ++last_number;
}

static void drop_backup(struct disk *disk)
{
    for (size_t i = 0; i < disk->backup.count; i++)
        free(disk->backup.files[i].bytes.data);
    free(disk->backup.files);
    disk->backup = (struct file_list){0};
}

void disk_format(struct disk *disk, uint64_t size)
{
    if (!disk->root) {
        disk->root = inode_new(disk, "/", true);
        disk->root->refs = disk->root->links = 1;
    }
    empty(disk);
    drop_backup(disk);
    *disk = (struct disk){.root = disk->root,
                          .device = disk->device,
                          .size = size,
                          .used = disk->used,
                          .held = disk->held,
                          .inodes = disk->inodes,
                          .open_files = disk->open_files};
}

static void list_files(struct inode *dir, const char *prefix, struct file_list *list)
{
    for (size_t i = 0; i < dir->entry_count; i++) {
        struct saved_file file = {.inode = dir->entries[i].now, .parent = dir};

        if (!file.inode || dir->entries[i].name[0] == '.')
            continue;
        if (snprintf(file.path, sizeof file.path, "%s/%s", prefix, dir->entries[i].name) >=
            (int)sizeof file.path)
            fail("a path below %s is too long", prefix);
        if (file.inode->is_dir) {
            list_files(file.inode, file.path, list);
        } else {
            list->files = mem_grow(list->files, list->count, sizeof file);
            list->files[list->count++] = file;
        }
    }
}

struct file_list disk_files(struct disk *disk)
{
    struct file_list list = {0};

    list_files(disk->root, "", &list);
    return list;
}

void disk_describe_all(void)
{
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        struct file_list list = mounts[slot] ? disk_files(mounts[slot]) : (struct file_list){0};
        size_t counts[2] = {0}, bytes[2] = {0};

        for (size_t i = 0; i < list.count; i++) {
            bool is_shard = strstr(list.files[i].path, "/shards/");

            counts[is_shard]++;
            bytes[is_shard] += list.files[i].inode->now.len;
        }
        if (mounts[slot])
            trace("/disk%u: %zu of %zu KiB used, %zu by %zu shards and %zu by %zu other objects",
                  slot, (size_t)mounts[slot]->used / 1024, (size_t)mounts[slot]->size / 1024,
                  bytes[1] / 1024, counts[1], bytes[0] / 1024, counts[0]);
        free(list.files);
    }
}

void disk_back_up(struct disk *disk)
{
    drop_backup(disk);
    disk->backup = disk_files(disk);
    for (size_t i = 0; i < disk->backup.count; i++) {
        struct saved_file *file = &disk->backup.files[i];

        resize(&file->bytes, file->inode->now.len);
        if (file->bytes.len)
            memcpy(file->bytes.data, file->inode->now.data, file->bytes.len);
    }
}

void disk_restore(struct disk *disk)
{
    empty(disk);
    for (size_t i = 0; i < disk->backup.count; i++) {
        struct saved_file file = disk->backup.files[i];
        struct inode *at = disk->root;

        for (char *rest = file.path + 1, *name; (name = strsep(&rest, "/"));) {
            struct inode *parent = at;

            at = inode_find(parent, name);
            at = at ? at : inode_make(parent, name, rest != NULL);
            inode_sync(parent);
        }
        inode_write(at, 0, file.bytes.data, file.bytes.len);
        inode_sync(at);
    }
}
