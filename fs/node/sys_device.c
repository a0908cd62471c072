/* Finds the disks beneath a directory, and their state, from /proc and /sys. Probes use it to
 * tell which nodes share a disk, and to notice a dead one without I/O. In sysfs each block
 * device is a directory. A partition's lies inside its disk's, and a device that is built on
 * others (LVM, LUKS, md) links to them from its "slaves" directory. */
#include "fs/node/sys_device.h"

#include "fs/base/util.h"

#include <errno.h>
#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    MAX_STACKED = 16, /* Devices built on one another. */
    MAX_DISKS = 64,   /* Under one filesystem. Further ones are left out. */
    VALUE_BYTES = 64,
};

static const char *root = ""; /* See sys_device_set_root. */

void sys_device_set_root(const char *new_root)
{
    root = new_root;
}

/* An identity that is made from a name. Its top bits set it apart from device numbers, and from the
 * identities of buckets. */
static uint64_t identity_of(const char *name, size_t len)
{
    uint64_t hash = 0;

    for (size_t i = 0; i < len; i++)
        hash = mix_u64(hash + (unsigned char)name[i]);
    return hash >> 2 | BIT(62);
}

static const char *last_part(const char *path)
{
    const char *slash = strrchr(path, '/');

    return slash ? slash + 1 : path;
}

static bool has_entry(const char *dir, const char *name)
{
    char *path = mem_printf("%s/%s", dir, name);
    bool found = access(path, F_OK) == 0;

    free(path);
    return found;
}

/* Whether the first line of a sysfs attribute is `wanted`. False if it cannot be read. */
static bool attribute_is(const char *dir, const char *name, const char *wanted)
{
    char *path = mem_printf("%s/%s", dir, name);
    char value[VALUE_BYTES];

    FILE *file = fopen(path, "re");
    free(path);
    if (!file)
        return false;
    bool was_read = fgets(value, sizeof value, file) != NULL;
    (void)fclose(file);
    if (!was_read)
        return false;
    value[strcspn(value, "\n")] = '\0';
    return strcmp(value, wanted) == 0;
}

/* The paths of the entries of dir/name, dangling links included. None if it cannot be listed. The
 * caller calls globfree. */
static glob_t list_entries(const char *dir, const char *name)
{
    char *pattern = mem_printf("%s/%s/*", dir, name);
    glob_t found = {0};

    if (glob(pattern, 0, NULL, &found) == GLOB_NOSPACE)
        die("out of memory");
    free(pattern);
    return found;
}

/* The directory of the whole disk that `link` leads to, or to a partition of. */
static int find_whole_disk(const char *link, char dir[PATH_MAX])
{
    if (!realpath(link, dir))
        return -errno;
    if (has_entry(dir, "partition"))
        *strrchr(dir, '/') = '\0';
    return 0;
}

static char *link_of_block(uint64_t block)
{
    return mem_printf("%s/sys/dev/block/%u:%u", root, major(block), minor(block));
}

static glob_t list_btrfs_devices(const char *uuid)
{
    char *dir = mem_printf("%s/sys/fs/btrfs/%s", root, uuid);
    glob_t devices = list_entries(dir, "devices");

    free(dir);
    return devices;
}

/* The disks at the bottom of a stack of devices, each once. */
struct disks {
    uint64_t identities[MAX_DISKS];
    unsigned count;
    bool rotating; /* Any of them. */
};

/* The kernel takes a disk for a spinning one unless it is told otherwise, and a virtual machine's
 * disks tell it nothing. Most of those are on SSDs. */
static bool disk_rotates(const char *dir)
{
    const char *name = last_part(dir);

    if (strncmp(name, "vd", 2) == 0 || strncmp(name, "xvd", 3) == 0)
        return false;
    return attribute_is(dir, "queue/rotational", "1");
}

static void add_disk(struct disks *disks, const char *name)
{
    uint64_t identity = identity_of(name, strlen(name));

    for (unsigned i = 0; i < disks->count; i++)
        if (disks->identities[i] == identity)
            return;
    if (disks->count < MAX_DISKS)
        disks->identities[disks->count++] = identity;
}

/* Add the disks at the bottom of the stack whose top is the block device at `link`. */
static void collect_disks(const char *link, unsigned depth, struct disks *disks)
{
    char dir[PATH_MAX];

    if (depth == MAX_STACKED || find_whole_disk(link, dir))
        return;
    glob_t beneath = list_entries(dir, "slaves");
    if (beneath.gl_pathc == 0) {
        add_disk(disks, last_part(dir));
        if (disk_rotates(dir))
            disks->rotating = true;
    }
    for (size_t i = 0; i < beneath.gl_pathc; i++)
        collect_disks(beneath.gl_pathv[i], depth + 1, disks);
    globfree(&beneath);
}

/* Set `drive` and `rotating` from the disks beneath the filesystem, if any is found. */
static void identify_drive(struct sys_device *device)
{
    struct disks disks = {0};

    if (device->btrfs[0]) {
        glob_t devices = list_btrfs_devices(device->btrfs);
        for (size_t i = 0; i < devices.gl_pathc; i++)
            collect_disks(devices.gl_pathv[i], 0, &disks);
        globfree(&devices);
    } else if (device->block) {
        char *link = link_of_block(device->block);
        collect_disks(link, 0, &disks);
        free(link);
    }
    if (disks.count == 0)
        return;
    device->rotating = disks.rotating;

    /* The same disks give the same identity, in whatever order they were found. */
    device->drive = 0;
    for (unsigned i = 0; i < disks.count; i++)
        device->drive ^= disks.identities[i];
    device->drive |= BIT(62);
}

/* Find the btrfs that has `source`, such as /dev/mapper/home, among its devices. */
static void find_btrfs(const char *source, struct sys_device *device)
{
    char *path = mem_printf("%s%s", root, source);
    char resolved[PATH_MAX];

    /* A container may have no such file in /dev. Most sources are the kernel's name anyway. */
    const char *name = last_part(realpath(path, resolved) ? resolved : path);
    char *entry = mem_printf("devices/%s", name);
    glob_t filesystems = list_entries(root, "sys/fs/btrfs");
    for (size_t i = 0; i < filesystems.gl_pathc; i++)
        if (has_entry(filesystems.gl_pathv[i], entry))
            snprintf(device->btrfs, sizeof device->btrfs, "%s", last_part(filesystems.gl_pathv[i]));
    globfree(&filesystems);
    free(entry);
    free(path);
}

/* A line of /proc/self/mountinfo. The strings point into the line, and keep its \ooo escapes. */
struct mount_line {
    uint64_t id;
    uint64_t device; /* Of the filesystem. stat gives each btrfs subvolume another. */
    const char *point, *type, *source;
};

/* ID PARENT MAJOR:MINOR ROOT POINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS */
static bool parse_mount(char *line, struct mount_line *out)
{
    char *head[5], *tail = strstr(line, " - "), *colon;

    if (!tail)
        return false;
    tail += strlen(" - ");
    for (size_t i = 0; i < COUNT_OF(head); i++)
        head[i] = strsep(&line, " ");
    out->point = head[4];
    out->type = strsep(&tail, " ");
    out->source = strsep(&tail, " ");
    if (!out->point || !out->source)
        return false;

    out->id = strtoull(head[0], NULL, 10);
    unsigned long major_number = strtoul(head[2], &colon, 10);
    if (*colon != ':')
        return false;
    out->device = makedev(major_number, strtoul(colon + 1, NULL, 10));
    return true;
}

/* How well a mount matches a path: 0 if not at all, and more for a better match. */
static size_t match_mount(const struct mount_line *mount, const char *path,
                          const struct sys_stat *st)
{
    if (st->mount != st->device)
        return mount->id == st->mount ? SIZE_MAX : 0;

    /* Before Linux 5.8 sys_stat has no mount id, and gives the device number in its place. That
     * finds all but a btrfs subvolume, which is on the deepest mount above it. */
    if (mount->device == st->device)
        return SIZE_MAX;
    size_t len = strcmp(mount->point, "/") == 0 ? 0 : strlen(mount->point);
    if (strcmp(mount->type, "btrfs") != 0 || strncmp(mount->point, path, len) != 0)
        return 0;
    return path[len] == '/' || path[len] == '\0' ? len + 1 : 0;
}

static struct sys_device describe_mount(const struct mount_line *mount, const struct sys_stat *st)
{
    struct sys_device device = {
        .space = st->device,
        .in_memory = !strcmp(mount->type, "tmpfs") || !strcmp(mount->type, "ramfs") ||
                     !strcmp(mount->type, "devtmpfs"),
        .in_piggyfs = !strcmp(mount->type, "fuse.piggyfs"),
    };
    bool from_dev = strncmp(mount->source, "/dev/", strlen("/dev/")) == 0;

    if (strcmp(mount->type, "btrfs") == 0) {
        device.space = mount->device;
        if (from_dev)
            find_btrfs(mount->source, &device);
    } else if (strcmp(mount->type, "zfs") == 0) {
        /* The source is POOL/DATASET, and all datasets draw on their pool's free space. */
        device.space = identity_of(mount->source, strcspn(mount->source, "/"));
    } else if (from_dev && major(mount->device) != 0) {
        device.block = mount->device;
    }
    device.drive = device.space;
    identify_drive(&device);
    return device;
}

int sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    char *name = mem_printf("%s/proc/self/mountinfo", root), *line = NULL;
    size_t size = 0, best_match = 0;
    struct mount_line mount;

    *out = (struct sys_device){.space = st->device, .drive = st->device};
    FILE *table = fopen(name, "re");
    int err = table || errno == ENOENT ? 0 : -errno;
    free(name);
    if (!table)
        return err;

    while (best_match != SIZE_MAX && getline(&line, &size, table) > 0) {
        size_t match = parse_mount(line, &mount) ? match_mount(&mount, path, st) : 0;
        if (match > best_match) {
            best_match = match;
            *out = describe_mount(&mount, st);
        }
    }
    err = ferror(table) ? -EIO : 0;
    free(line);
    (void)fclose(table);
    return err;
}

/* The state of a SCSI disk or an NVMe controller, if it is one in which every request fails. */
static const char *dead_state(const char *disk)
{
    static const char *const states[] = {"offline", "transport-offline", "dead"};

    for (size_t i = 0; i < COUNT_OF(states); i++)
        if (attribute_is(disk, "device/state", states[i]))
            return states[i];
    return NULL;
}

static int find_fault(const char *link, unsigned depth, char *why, size_t size);

/* A device-mapper device on several disks may be a mirror, so only one on a single disk is judged
 * by what lies beneath it. */
static int find_fault_beneath(const char *mapper, unsigned depth, char *why, size_t size)
{
    glob_t beneath = list_entries(mapper, "slaves");
    struct disks disks = {0};
    bool on_one_disk = true;
    int err = 0;

    if (beneath.gl_pathc > 1) {
        for (size_t i = 0; i < beneath.gl_pathc; i++) {
            collect_disks(beneath.gl_pathv[i], depth + 1, &disks);
            /* One that has gone adds no disk, but may have been the other half of a mirror. */
            if (access(beneath.gl_pathv[i], F_OK) != 0)
                on_one_disk = false;
        }
        on_one_disk = on_one_disk && disks.count == 1;
    }
    if (beneath.gl_pathc > 0 && on_one_disk)
        err = find_fault(beneath.gl_pathv[0], depth + 1, why, size);
    globfree(&beneath);
    return err;
}

/* sys_device_fault, for the block device at `link`, which lies `depth` devices below the
 * filesystem. */
static int find_fault(const char *link, unsigned depth, char *why, size_t size)
{
    char disk[PATH_MAX];

    int err = find_whole_disk(link, disk);
    if (err == -ENOENT) {
        snprintf(why, size, "its disk (%s) has gone", last_part(link));
        return -ENODEV;
    }
    if (err || depth == MAX_STACKED)
        return 0; /* That is the host's trouble, and says nothing of the disk. */

    const char *name = last_part(disk), *state = dead_state(disk);
    if (state) {
        snprintf(why, size, "its disk %s is %s", name, state);
        return -ENODEV;
    }
    if (attribute_is(link, "size", "0") || attribute_is(disk, "size", "0")) {
        snprintf(why, size, "its disk %s has a size of 0", name);
        return -ENODEV;
    }
    err = has_entry(disk, "dm") ? find_fault_beneath(disk, depth, why, size) : 0;
    if (!err && (attribute_is(link, "ro", "1") || attribute_is(disk, "ro", "1"))) {
        snprintf(why, size, "its disk %s was set read-only", name);
        return -EROFS;
    }
    return err;
}

/* A container may have no sysfs, or an empty directory in place of the list of block devices. */
static bool block_devices_are_listed(void)
{
    glob_t devices = list_entries(root, "sys/dev/block");
    bool listed = devices.gl_pathc > 0;

    globfree(&devices);
    return listed;
}

int sys_device_fault(const struct sys_device *device, char *why, size_t size)
{
    int err = 0;

    if (device->btrfs[0]) {
        glob_t devices = list_btrfs_devices(device->btrfs);
        if (devices.gl_pathc == 1)
            err = find_fault(devices.gl_pathv[0], 0, why, size);
        globfree(&devices);
    } else if (device->block) {
        char *link = link_of_block(device->block);
        err = find_fault(link, 0, why, size);
        free(link);
    }
    /* Where sysfs shows no devices at all, every disk would seem to have gone. */
    return err && block_devices_are_listed() ? err : 0;
}
