/* Devices, as a made-up /sys and /proc describe them. */
#include "fs/base/util.h"
#include "fs/node/sys_device.h"

#include <errno.h>
#include <ftw.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <cmocka.h>

#define DEVICES "sys/devices/"

static char *root;

/* The path of `name` in the made-up tree, whose parents are made. The caller frees it. */
static char *prepare(const char *name)
{
    char *path = mem_printf("%s/%s", root, name);

    for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/'));) {
        *slash = '\0';
        assert_true(mkdir(path, 0700) == 0 || errno == EEXIST);
        *slash = '/';
    }
    return path;
}

static void put(const char *dir, const char *name, const char *text)
{
    char *both = mem_printf("%s/%s", dir, name), *path = prepare(both);
    FILE *file = fopen(path, "we");

    assert_non_null(file);
    assert_true(fprintf(file, "%s\n", text) > 0);
    assert_int_equal(fclose(file), 0);
    free(path);
    free(both);
}

static void link_to(const char *dir, const char *name, const char *target)
{
    char *both = mem_printf("%s/%s", dir, name), *path = prepare(both);
    char *absolute = mem_printf("%s/%s", root, target);

    assert_int_equal(symlink(absolute, path), 0);
    free(absolute);
    free(path);
    free(both);
}

static int remove_entry(const char *path, const struct stat *st, int type, struct FTW *walk)
{
    (void)st, (void)type, (void)walk;
    return remove(path);
}

static void remove_tree(const char *name)
{
    char *path = mem_printf("%s/%s", root, name);

    assert_int_equal(nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS), 0);
    free(path);
}

static void add_block(const char *dir, const char *number)
{
    put(dir, "size", "2048");
    put(dir, "ro", "0");
    link_to("sys/dev/block", number, dir);
}

static void add_partition(const char *dir, const char *number)
{
    add_block(dir, number);
    put(dir, "partition", "1");
}

/* `kind` is "dm" or "md". `second` may be NULL. */
static void add_stacked(const char *dir, const char *number, const char *kind, const char *first,
                        const char *second)
{
    char *slaves = mem_printf("%s/slaves", dir), *marker = mem_printf("%s/name", kind);

    add_block(dir, number);
    put(dir, marker, "name");
    link_to(slaves, strrchr(first, '/') + 1, first);
    if (second)
        link_to(slaves, strrchr(second, '/') + 1, second);
    free(marker);
    free(slaves);
}

enum mount_id {
    SDA1 = 101,
    SDA2,
    LVM_ON_LUKS_ON_SDA,
    SDB1,
    NVME,
    MD_ON_SDB_SDC,
    LVM_ON_SDB_SDC,
    BTRFS_ON_LUKS_ON_SDA,
    SAME_BTRFS_AGAIN,
    BTRFS_ON_SDB_SDC,
    ZFS_TANK_A,
    ZFS_TANK_B,
    ZFS_TANKER,
    TMPFS,
    PIGGYFS,
};

static const char mountinfo[] = "not a mount\n"
                                "101 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
                                "102 1 8:2 / /a\\040b rw - xfs /dev/sda2 rw\n"
                                "103 1 253:1 / /lvm rw - ext4 /dev/mapper/vg-lv rw\n"
                                "104 1 8:17 / /b rw - ext4 /dev/sdb1 rw\n"
                                "105 1 259:0 / /nvme rw - ext4 /dev/nvme0n1 rw\n"
                                "106 1 9:0 / /md rw - ext4 /dev/md0 rw\n"
                                "107 1 253:2 / /mirror rw - ext4 /dev/mapper/vg-mirror rw\n"
                                "108 1 0:40 /one /one rw - btrfs /dev/mapper/crypt rw\n"
                                "109 1 0:40 /two /two rw - btrfs /dev/mapper/crypt rw\n"
                                "110 1 0:41 / /raid rw - btrfs /dev/sdc rw\n"
                                "111 1 0:42 / /tank/a rw - zfs tank/a rw\n"
                                "112 1 0:43 / /tank rw - zfs tank rw\n"
                                "113 1 0:44 / /tanker rw - zfs tanker/a rw\n"
                                "114 1 0:45 / /tmp rw - tmpfs tmpfs rw\n"
                                "115 1 0:46 / /pool rw - fuse.piggyfs /dev/shm/v.db rw";

static int set_up(void **state)
{
    const char *scratch = getenv("TMPDIR");

    (void)state;
    root = mem_printf("%s/piggyfs-sysfs.XXXXXX", scratch ? scratch : "/tmp");
    assert_non_null(mkdtemp(root));
    sys_device_set_root(root);
    put("proc/self", "mountinfo", mountinfo);

    add_block(DEVICES "sda", "8:0");
    put(DEVICES "sda", "device/state", "running");
    add_partition(DEVICES "sda/sda1", "8:1");
    add_partition(DEVICES "sda/sda2", "8:2");
    add_partition(DEVICES "sda/sda3", "8:3");
    add_block(DEVICES "sdb", "8:16");
    add_partition(DEVICES "sdb/sdb1", "8:17");
    add_block(DEVICES "sdc", "8:32");
    add_block(DEVICES "nvme0n1", "259:0");
    add_stacked(DEVICES "dm-0", "253:0", "dm", DEVICES "sda/sda3", NULL);
    add_stacked(DEVICES "dm-1", "253:1", "dm", DEVICES "dm-0", NULL);
    add_stacked(DEVICES "dm-2", "253:2", "dm", DEVICES "sdb/sdb1", DEVICES "sdc");
    add_stacked(DEVICES "md0", "9:0", "md", DEVICES "sdb/sdb1", DEVICES "sdc");
    put("dev", "dm-0", "");
    link_to("dev/mapper", "crypt", "dev/dm-0");
    link_to("sys/fs/btrfs/1111/devices", "dm-0", DEVICES "dm-0");
    link_to("sys/fs/btrfs/2222/devices", "sdb1", DEVICES "sdb/sdb1");
    link_to("sys/fs/btrfs/2222/devices", "sdc", DEVICES "sdc");
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    remove_tree("");
    sys_device_set_root("");
    free(root);
    return 0;
}

/* As with subvolumes, stat gives every mount a device number of its own. */
static struct sys_device device_of(enum mount_id mount)
{
    const struct sys_stat st = {.device = makedev(0, 1000 + mount), .mount = mount};
    struct sys_device device;

    assert_int_equal(sys_device_identify("/any", &st, &device), 0);
    return device;
}

static void expect_fault(enum mount_id mount, int wanted, const char *words)
{
    struct sys_device device = device_of(mount);
    char why[128] = "";

    int err = sys_device_fault(&device, why, sizeof why);
    if (err != wanted || !strstr(why, words))
        fail_msg("mount %d: got %d (%s), want %d (%s)", mount, err, why, wanted, words);
}

static void test_what_is_shared(void **state)
{
    static const struct {
        const char *name;
        enum mount_id a, b;
        bool space, drive;
    } rows[] = {
        {"partitions", SDA1, SDA2, false, true},
        {"two disks", SDA1, SDB1, false, false},
        {"LVM on LUKS", SDA1, LVM_ON_LUKS_ON_SDA, false, true},
        {"subvolumes", BTRFS_ON_LUKS_ON_SDA, SAME_BTRFS_AGAIN, true, true},
        {"btrfs beside a partition", BTRFS_ON_LUKS_ON_SDA, SDA2, false, true},
        {"two btrfs", BTRFS_ON_LUKS_ON_SDA, BTRFS_ON_SDB_SDC, false, false},
        {"the same two disks", MD_ON_SDB_SDC, LVM_ON_SDB_SDC, false, true},
        {"datasets", ZFS_TANK_A, ZFS_TANK_B, true, true},
        {"two pools", ZFS_TANK_A, ZFS_TANKER, false, false},
        {"no devices", TMPFS, PIGGYFS, false, false},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct sys_device a = device_of(rows[i].a), b = device_of(rows[i].b);
        if ((a.space == b.space) != rows[i].space || (a.drive == b.drive) != rows[i].drive)
            fail_msg("%s: same space %d, same drive %d", rows[i].name, a.space == b.space,
                     a.drive == b.drive);
    }
    assert_true(device_of(TMPFS).in_memory && !device_of(SDA1).in_memory);
    assert_true(device_of(PIGGYFS).in_piggyfs && !device_of(TMPFS).in_piggyfs);
}

static void test_a_spinning_disk_is_found_beneath_any_stack(void **state)
{
    (void)state;
    put(DEVICES "sda", "queue/rotational", "1");
    put(DEVICES "sdb", "queue/rotational", "0");
    put(DEVICES "sdc", "queue/rotational", "1");
    assert_true(device_of(SDA1).rotating);
    assert_true(device_of(LVM_ON_LUKS_ON_SDA).rotating);
    assert_true(device_of(BTRFS_ON_SDB_SDC).rotating);
    assert_false(device_of(SDB1).rotating);
    assert_false(device_of(TMPFS).rotating);

    /* A virtual disk says that it spins, whatever lies beneath it. */
    add_block(DEVICES "vda", "254:0");
    put(DEVICES "vda", "queue/rotational", "1");
    put("proc/self", "mountinfo", "101 1 254:0 / / rw - ext4 /dev/vda rw");
    assert_int_equal(device_of(SDA1).block, makedev(254, 0));
    assert_false(device_of(SDA1).rotating);
}

static void test_an_old_kernel_gives_no_mount_id(void **state)
{
    const struct sys_stat subvolume = {.device = makedev(0, 77), .mount = makedev(0, 77)};
    const struct sys_stat partition = {.device = makedev(8, 2), .mount = makedev(8, 2)};
    struct sys_device device;

    (void)state;
    assert_int_equal(sys_device_identify("/two/inner", &subvolume, &device), 0);
    assert_int_equal(device.space, device_of(BTRFS_ON_LUKS_ON_SDA).space);
    assert_int_equal(sys_device_identify("/twofold", &subvolume, &device), 0);
    assert_int_equal(device.space, subvolume.device);
    assert_int_equal(sys_device_identify("/a b/node", &partition, &device), 0);
    assert_int_equal(device.drive, device_of(SDA1).drive);
}

static void test_sound_disks_have_no_fault(void **state)
{
    (void)state;
    for (enum mount_id mount = SDA1; mount <= PIGGYFS; mount++)
        expect_fault(mount, 0, "");
    put(DEVICES "sda", "device/state", "blocked"); /* For the length of a bus reset. */
    expect_fault(SDA1, 0, "");
}

static void test_a_dead_disk_takes_all_that_is_only_on_it(void **state)
{
    (void)state;
    put(DEVICES "sda", "device/state", "offline");
    expect_fault(SDA2, -ENODEV, "sda is offline");
    expect_fault(LVM_ON_LUKS_ON_SDA, -ENODEV, "sda is offline");
    expect_fault(BTRFS_ON_LUKS_ON_SDA, -ENODEV, "sda is offline");
    expect_fault(SDB1, 0, "");
    put(DEVICES "nvme0n1", "device/state", "dead");
    expect_fault(NVME, -ENODEV, "nvme0n1 is dead");
    put(DEVICES "sdb", "size", "0");
    expect_fault(SDB1, -ENODEV, "size of 0");
}

static void test_a_disk_that_is_pulled_has_gone(void **state)
{
    (void)state;
    remove_tree(DEVICES "sda");
    remove_tree("sys/dev/block/8:1");
    expect_fault(SDA1, -ENODEV, "has gone");
    expect_fault(LVM_ON_LUKS_ON_SDA, -ENODEV, "(sda3) has gone");
}

static void test_what_may_be_redundant_outlives_a_disk(void **state)
{
    (void)state;
    remove_tree(DEVICES "sdb");
    expect_fault(MD_ON_SDB_SDC, 0, "");
    expect_fault(LVM_ON_SDB_SDC, 0, "");
    expect_fault(BTRFS_ON_SDB_SDC, 0, "");
}

static void test_read_only_is_told_from_dead(void **state)
{
    (void)state;
    put(DEVICES "sda/sda2", "ro", "1");
    expect_fault(SDA2, -EROFS, "read-only");
    expect_fault(SDA1, 0, "");
    put(DEVICES "sda", "ro", "1");
    expect_fault(LVM_ON_LUKS_ON_SDA, -EROFS, "sda was set read-only");
}

static void test_a_container_shows_no_fault(void **state)
{
    (void)state;
    remove_tree("sys");
    expect_fault(SDA1, 0, "");
    free(prepare("sys/dev/block/"));
    expect_fault(SDA1, 0, "");
    remove_tree("proc");
    expect_fault(SDA1, 0, "");
    assert_int_not_equal(device_of(SDA1).drive, device_of(SDA2).drive);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_what_is_shared),
        TEST(test_a_spinning_disk_is_found_beneath_any_stack),
        TEST(test_an_old_kernel_gives_no_mount_id),
        TEST(test_sound_disks_have_no_fault),
        TEST(test_a_dead_disk_takes_all_that_is_only_on_it),
        TEST(test_a_disk_that_is_pulled_has_gone),
        TEST(test_what_may_be_redundant_outlives_a_disk),
        TEST(test_read_only_is_told_from_dead),
        TEST(test_a_container_shows_no_fault),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
