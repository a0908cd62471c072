/* Names, holds, attributes and ACLs. */
#include "fs/files/acl.h"
#include "tests/unit/files_fixture.h"

#include <linux/posix_acl.h>
#include <sys/xattr.h>

static void test_a_refused_call_has_the_right_errno(void **state)
{
    uint64_t dir = make(ROOT, "dir", S_IFDIR), sub = make(dir, "sub", S_IFDIR);
    uint64_t file = make(ROOT, "file", S_IFREG), gone = make(ROOT, "gone", S_IFDIR);
    char long_text[FILES_TARGET_MAX + 2] = {0};
    const char *long_name = long_text + FILES_TARGET_MAX - FILES_NAME_MAX;
    struct files_new plain = {.mode = S_IFREG}, link = {.mode = S_IFLNK, .target = long_text};
    struct files_entry entry;

    (void)state;
    memset(long_text, 'x', sizeof long_text - 1);
    make(ROOT, long_name + 1, S_IFDIR);
    assert_ok(files_rmdir(files, ROOT, "gone"));
    struct stat before = stat_of(ROOT);

    assert_int_equal(files_lookup(files, ROOT, "absent", &entry), -ENOENT);
    assert_int_equal(files_lookup(files, file, "x", &entry), -ENOTDIR);
    assert_int_equal(files_lookup(files, 999, ".", &entry), -ESTALE);
    assert_int_equal(files_lookup(files, ROOT, long_name, &entry), -ENAMETOOLONG);
    assert_int_equal(files_make(files, ROOT, long_name, &plain, &entry), -ENAMETOOLONG);
    assert_int_equal(files_make(files, ROOT, "x", &link, &entry), -ENAMETOOLONG);
    assert_int_equal(files_make(files, ROOT, "a/b", &plain, &entry), -EINVAL);
    assert_int_equal(files_make(files, ROOT, "..", &plain, &entry), -EINVAL);
    assert_int_equal(files_make(files, ROOT, "x", &(struct files_new){0}, &entry), -EINVAL);
    assert_int_equal(files_make(files, ROOT, "dir", &plain, &entry), -EEXIST);
    assert_int_equal(files_make(files, gone, "x", &plain, &entry), -ENOENT);
    assert_int_equal(files_link(files, dir, ROOT, "x", &entry), -EPERM);
    assert_int_equal(files_unlink(files, ROOT, "dir"), -EISDIR);
    assert_int_equal(files_rmdir(files, ROOT, "file"), -ENOTDIR);
    assert_int_equal(files_rmdir(files, ROOT, "dir"), -ENOTEMPTY);
    assert_int_equal(files_rename(files, ROOT, "dir", sub, "x", 0), -EINVAL);
    assert_int_equal(files_rename(files, dir, "sub", ROOT, "dir", RENAME_EXCHANGE), -EINVAL);
    assert_int_equal(files_rename(files, dir, "sub", ROOT, "dir", 0), -ENOTEMPTY);
    assert_int_equal(files_rename(files, ROOT, "dir", ROOT, "file", 0), -ENOTDIR);
    assert_int_equal(files_rename(files, ROOT, "file", dir, "sub", 0), -EISDIR);
    assert_int_equal(files_rename(files, ROOT, "file", ROOT, "dir", RENAME_NOREPLACE), -EEXIST);
    assert_int_equal(files_rename(files, ROOT, "file", ROOT, "x", RENAME_EXCHANGE), -ENOENT);
    assert_int_equal(files_rename(files, ROOT, "file", ROOT, "x", RENAME_WHITEOUT), -EINVAL);
    assert_int_equal(files_readlink(files, file, long_text), -EINVAL);

    struct stat after = stat_of(ROOT);
    assert_memory_equal(&before.st_ctim, &after.st_ctim, sizeof before.st_ctim);
    assert_int_equal(inode_count(), 6);
}

static void test_an_exchange_moves_a_directory_and_a_file(void **state)
{
    uint64_t dir = make(ROOT, "dir", S_IFDIR), sub = make(dir, "sub", S_IFDIR);
    uint64_t file = make(ROOT, "file", S_IFREG);

    (void)state;
    assert_ok(files_rename(files, ROOT, "file", dir, "sub", RENAME_EXCHANGE));
    volume_crash(STORE_WRITE);
    assert_int_equal(look_up(ROOT, "file"), sub);
    assert_int_equal(look_up(dir, "sub"), file);
    assert_int_equal(look_up(sub, ".."), ROOT);
    assert_int_equal(stat_of(ROOT).st_nlink, 4);
    assert_int_equal(stat_of(dir).st_nlink, 2);
}

struct listing {
    char text[64];
    uint64_t cookie;
    unsigned room;
};

static bool take_name(void *arg, const char *name, const struct files_entry *entry, uint64_t cookie)
{
    struct listing *list = arg;
    size_t len = strlen(list->text);

    (void)entry;
    if (!list->room)
        return false;
    list->room--;
    list->cookie = cookie;
    snprintf(list->text + len, sizeof list->text - len, "%s ", name);
    return true;
}

static void test_a_listing_goes_on_while_the_directory_changes(void **state)
{
    struct listing list = {.room = 5};

    (void)state;
    for (char name[] = "a"; *name <= 'f'; ++*name)
        make(ROOT, name, S_IFREG);
    assert_ok(files_readdir(files, ROOT, 0, false, take_name, &list));
    assert_ok(files_unlink(files, ROOT, "c"));
    assert_ok(files_rename(files, ROOT, "a", ROOT, "seen", 0));
    assert_ok(files_rename(files, ROOT, "d", ROOT, "unseen", 0));
    assert_ok(files_rename(files, ROOT, "b", ROOT, "e", 0));
    volume_crash(STORE_WRITE);
    list.room = 9;
    assert_ok(files_readdir(files, ROOT, list.cookie, false, take_name, &list));
    assert_string_equal(list.text, ". .. a b c unseen e f ");
}

static void test_an_unlinked_inode_lives_until_its_last_hold(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG), other = make(ROOT, "other", S_IFREG);
    struct files_entry entry;
    struct stat st;

    (void)state;
    assert_ok(files_readdir(files, ROOT, 0, true, take_name, &(struct listing){.room = 3}));
    assert_false(files_forget(files, other, 1));
    assert_ok(files_unlink(files, ROOT, "other"));
    assert_int_equal(files_getattr(files, other, &st), -ESTALE);

    assert_ok(files_unlink(files, ROOT, "file"));
    assert_int_equal(look_up(file, "."), file);
    assert_int_equal(files_link(files, file, ROOT, "back", &entry), -ENOENT);
    assert_false(files_forget(files, file, 2));
    assert_ok(files_reap(files));
    assert_int_equal(stat_of(file).st_nlink, 0);
    assert_true(files_forget(files, file, 1));
    assert_int_equal(files_lookup(files, file, ".", &entry), -ESTALE);
    assert_ok(files_reap(files));
    assert_int_equal(inode_count(), 1);
}

static void test_a_crash_leaves_no_orphan_and_reuses_no_handle(void **state)
{
    struct files_new plain = {.mode = S_IFREG};
    struct files_entry lost, fresh;

    (void)state;
    make(ROOT, "open", S_IFREG);
    assert_ok(files_unlink(files, ROOT, "open"));
    volume_crash(STORE_READ);
    assert_int_equal(inode_count(), 2);
    assert_int_equal(files_make(files, ROOT, "x", &plain, &lost), -EROFS);
    volume_crash(STORE_WRITE);
    assert_int_equal(inode_count(), 1);

    assert_ok(files_make(files, ROOT, "never synced", &plain, &lost));
    files_abandon(files);
    store_abandon(store);
    assert_ok(store_open("volume/db", &(struct store_options){.inline_work = true}, &store));
    assert_ok(files_open(store, &files));
    assert_ok(files_make(files, ROOT, "x", &plain, &fresh));
    assert_true(fresh.generation > lost.generation);
}

static void test_links_stop_at_the_limit(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG);
    struct files_entry entry;
    char name[16];
    int err = 0;

    (void)state;
    for (unsigned i = 0; i < FILES_LINK_MAX && !err; i++) {
        snprintf(name, sizeof name, "%u", i);
        err = files_link(files, file, ROOT, name, &entry);
    }
    assert_int_equal(err, -EMLINK);
    assert_int_equal(stat_of(file).st_nlink, FILES_LINK_MAX);
}

static void test_access_times_follow_relatime(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG);
    struct stat st = {.st_atim = {5, 0}};

    (void)state;
    assert_ok(files_setattr(files, file, FILES_SET_ATIME, &st, &st));
    assert_ok(files_accessed(files, file));
    struct stat first = stat_of(file);
    assert_true(first.st_atime >= st.st_ctime);
    assert_memory_equal(&first.st_ctim, &st.st_ctim, sizeof st.st_ctim);
    assert_ok(files_accessed(files, file));
    st = stat_of(file);
    assert_memory_equal(&first.st_atim, &st.st_atim, sizeof st.st_atim);
}

static void test_extended_attributes_keep_their_rules_and_limits(void **state)
{
    static char value[FILES_XATTR_VALUE_MAX + 1];
    uint64_t file = make(ROOT, "file", S_IFREG), other = make(ROOT, "other", S_IFREG);
    char name[FILES_NAME_MAX + 1];
    size_t len, count;

    (void)state;
    assert_int_equal(files_getxattr(files, file, "security.capability", NULL, 0, &len), -ENODATA);
    assert_ok(files_setxattr(files, file, "security.capability", "abc", 3, XATTR_CREATE));
    assert_int_equal(files_getxattr(files, file, "security.capability", value, 2, &len), -ERANGE);
    assert_int_equal(files_setxattr(files, file, "security.capability", "", 0, XATTR_CREATE),
                     -EEXIST);
    assert_ok(files_removexattr(files, file, "security.capability"));
    assert_int_equal(files_removexattr(files, file, "security.capability"), -ENODATA);
    assert_int_equal(files_setxattr(files, file, "user.a", "", 0, XATTR_REPLACE), -ENODATA);
    assert_int_equal(files_setxattr(files, file, "system.other", "", 0, 0), -EOPNOTSUPP);
    assert_int_equal(files_setxattr(files, file, "user.a", value, sizeof value, 0), -E2BIG);
    assert_ok(files_setxattr(files, file, "trusted.a", "", 0, 0));
    assert_ok(files_listxattr(files, file, false, NULL, 0, &len));
    assert_int_equal(len, 0);
    assert_int_equal(files_listxattr(files, file, true, value, 9, &len), -ERANGE);

    for (count = 0; count < 100; count++) {
        snprintf(name, sizeof name, "user.%zu", count);
        if (files_setxattr(files, file, name, value, FILES_XATTR_VALUE_MAX, 0) == -ENOSPC)
            break;
    }
    assert_int_equal(count, FILES_XATTR_TOTAL_MAX / FILES_XATTR_VALUE_MAX);
    for (count = 0; count < 1000; count++) {
        snprintf(name, sizeof name, "user.%0250zu", count);
        if (files_setxattr(files, other, name, "", 0, 0) == -ENOSPC)
            break;
    }
    assert_ok(files_listxattr(files, other, true, value, FILES_XATTR_LIST_MAX, &len));
    assert_int_equal(len, FILES_XATTR_LIST_MAX);
}

#define ENTRY(tag, permissions) tag, 0, permissions, 0, 9, 0, 0, 0
#define ACL(...)                                                                                   \
    (const uint8_t[]){2, 0, 0, 0, __VA_ARGS__}, sizeof((uint8_t[]){2, 0, 0, 0, __VA_ARGS__})
#define PLAIN_ACL(user, group, other)                                                              \
    ACL(ENTRY(ACL_USER_OBJ, user), ENTRY(ACL_GROUP_OBJ, group), ENTRY(ACL_OTHER, other))
#define NAMED_ACL(user, mask, other)                                                               \
    ACL(ENTRY(ACL_USER_OBJ, user), ENTRY(ACL_USER, 7), ENTRY(ACL_GROUP_OBJ, 5),                    \
        ENTRY(ACL_MASK, mask), ENTRY(ACL_OTHER, other))

static void assert_acl(uint64_t ino, const char *name, const uint8_t *want, size_t want_len)
{
    uint8_t got[64];
    size_t len;

    assert_int_equal(files_getxattr(files, ino, name, got, sizeof got, &len), want ? 0 : -ENODATA);
    if (want) {
        assert_int_equal(len, want_len);
        assert_memory_equal(got, want, len);
    }
}

static void test_an_acl_and_the_mode_stay_in_step(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG | S_ISGID);
    struct stat st = {.st_mode = S_ISGID | 0421};

    (void)state;
    assert_ok(files_setxattr(files, file, ACL_ACCESS_NAME, NAMED_ACL(6, 7, 4), 0));
    assert_int_equal(stat_of(file).st_mode, S_IFREG | S_ISGID | 0674);
    assert_ok(files_setattr(files, file, FILES_SET_MODE, &st, &st));
    assert_acl(file, ACL_ACCESS_NAME, NAMED_ACL(4, 2, 1));
    assert_ok(
        files_setxattr(files, file, ACL_ACCESS_NAME, PLAIN_ACL(7, 5, 0), FILES_XATTR_CLEAR_SETGID));
    assert_int_equal(stat_of(file).st_mode, S_IFREG | 0750);
    assert_acl(file, ACL_ACCESS_NAME, NULL, 0);

    assert_int_equal(files_setxattr(files, file, ACL_DEFAULT_NAME, PLAIN_ACL(7, 5, 0), 0), -EACCES);
    assert_int_equal(files_setxattr(files, file, ACL_ACCESS_NAME, "junk", 4, 0), -EINVAL);
    assert_false(acl_is_valid(PLAIN_ACL(8, 0, 0)));
    assert_false(acl_is_valid(ACL(ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_OTHER, 7))));
    assert_false(
        acl_is_valid(ACL(ENTRY(ACL_GROUP_OBJ, 7), ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_OTHER, 7))));
    assert_false(acl_is_valid(ACL(ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_USER, 7),
                                  ENTRY(ACL_GROUP_OBJ, 7), ENTRY(ACL_OTHER, 7))));
}

static void test_new_inodes_inherit_from_their_directory(void **state)
{
    struct files_new what = {.mode = S_IFDIR | S_ISGID | 0777, .umask = 077, .gid = 50};
    struct files_entry dir, file, sub;

    (void)state;
    assert_ok(files_make(files, ROOT, "dir", &what, &dir));
    assert_int_equal(dir.st.st_mode, S_IFDIR | S_ISGID | 0700);
    assert_ok(files_setxattr(files, dir.st.st_ino, ACL_DEFAULT_NAME, NAMED_ACL(7, 7, 5), 0));

    what = (struct files_new){.mode = S_IFREG | 0666, .umask = 077, .gid = 60};
    assert_ok(files_make(files, dir.st.st_ino, "file", &what, &file));
    assert_int_equal(file.st.st_mode, S_IFREG | 0664);
    assert_int_equal(file.st.st_gid, 50);
    assert_acl(file.st.st_ino, ACL_ACCESS_NAME, NAMED_ACL(6, 6, 4));
    assert_acl(file.st.st_ino, ACL_DEFAULT_NAME, NULL, 0);

    what.mode = S_IFDIR | 0777;
    assert_ok(files_make(files, dir.st.st_ino, "sub", &what, &sub));
    assert_int_equal(sub.st.st_mode, S_IFDIR | S_ISGID | 0775);
    assert_acl(sub.st.st_ino, ACL_DEFAULT_NAME, NAMED_ACL(7, 7, 5));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        files_test(test_a_refused_call_has_the_right_errno),
        files_test(test_an_exchange_moves_a_directory_and_a_file),
        files_test(test_a_listing_goes_on_while_the_directory_changes),
        files_test(test_an_unlinked_inode_lives_until_its_last_hold),
        files_test(test_a_crash_leaves_no_orphan_and_reuses_no_handle),
        files_test(test_links_stop_at_the_limit),
        files_test(test_access_times_follow_relatime),
        files_test(test_extended_attributes_keep_their_rules_and_limits),
        files_test(test_an_acl_and_the_mode_stay_in_step),
        files_test(test_new_inodes_inherit_from_their_directory),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
