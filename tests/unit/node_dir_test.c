/* Locations, and directory nodes on a real filesystem. */
#include "tests/unit/node_fixture.h"

#include "fs/base/clock.h"

#include <dirent.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct node_options threaded = {.deadline_ms = 60000};

static unsigned count_names(const char *path)
{
    DIR *dir = opendir(path);
    unsigned count = 0;

    assert_non_null(dir);
    while (readdir(dir))
        count++;
    closedir(dir);
    return count - 2;
}

static struct stat stat_of(const char *path)
{
    struct stat st;

    assert_int_equal(lstat(path, &st), 0);
    return st;
}

static void test_paths_have_one_spelling(void **state)
{
    static const char *const rows[][2] = {
        {"a", "/a"},
        {"./a//b/", "/a/b"},
        {"missing/../a/.", "/a"},
        {"link/x", "/a/b/x"},
        {"link/..", "/a"},
        {"dangling/y", "/gone/x/y"},
        {"with space,é", "/with space,é"},
        {"...", "/..."},
    };
    char *got;

    assert_int_equal(mkdir("a", 0700) | mkdir("a/b", 0700) | symlink("a/b", "link"), 0);
    assert_int_equal(symlink("gone/x", "dangling") | symlink("loop", "loop"), 0);
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *want = mem_printf("%s%s", (char *)*state, rows[i][1]);

        assert_int_equal(node_canonical(rows[i][0], &got), 0);
        assert_string_equal(got, want);
        free(got);
        free(want);
    }
    assert_int_equal(node_canonical("/../", &got), 0);
    assert_string_equal(got, "/");
    free(got);
    assert_int_equal(node_canonical("loop", &got), -ELOOP);
    assert_int_equal(node_canonical("", &got), -EINVAL);
    assert_int_equal(node_canonical("gs://bucket", &got), -EINVAL);
}

static void test_buckets_have_one_spelling(void **state)
{
    static const char *const rows[][2] = {
        {"S3://b/", "s3://b"},
        {"s3://b//p q//é/", "s3://b/p q/é"},
        {"s3://b/p?profile=x&endpoint=HTTP://Localhost:1/",
         "s3://b/p?endpoint=http://localhost:1&profile=x"},
        {"s3://", NULL},
        {"s3://key:secret@b/p", NULL},
        {"s3://b/../p", NULL},
        {"s3://b/p?secret=x", NULL},
        {"s3://b/p?profile=", NULL},
        {"s3://b/p?profile=a&profile=b", NULL},
        {"s3://b/p?endpoint=localhost", NULL},
        {"s3://b/p?endpoint=http://key:secret@localhost", NULL},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *got = NULL;

        if (node_canonical(rows[i][0], &got) != (rows[i][1] ? 0 : -EINVAL))
            fail_msg("%s", rows[i][0]);
        if (got)
            assert_string_equal(got, rows[i][1]);
        free(got);
    }
}

static void test_nesting(void **state)
{
    (void)state;
    assert_true(node_contains("/a", "/a") && node_contains("/a", "/a/b"));
    assert_true(node_contains("/", "/a") && node_contains("s3://b", "s3://b/p"));
    assert_false(node_contains("/a", "/ab") || node_contains("/a/b", "/a"));
    assert_false(node_contains("/", "s3://b") || node_contains("s3://b/p", "s3://b/pq"));
    assert_false(node_contains("s3://b?endpoint=http://x", "s3://b?endpoint=http://y"));
}

static void test_objects_round_trip(void **state)
{
    (void)state;
    for (unsigned inline_io = 0; inline_io < 2; inline_io++) {
        struct node *node = open_labelled(
            "deep/n", (struct node_options){.deadline_ms = 60000, .inline_io = inline_io});
        struct slice all = pattern(0, 20000, 7);
        struct slice parts[] = {{all.buf, 0, 8192}, {all.buf, 8192, 5}, {all.buf, 8197, 11803}};

        assert_io(node_put(node, "root", parts, 3), 0);
        buf_unref(all.buf);
        assert_reads(node, "root", 0, 32768, 20000, 7);
        assert_reads(node, "root", 32768, 4096, 0, 7);
        assert_io(start_put(node, "shards/3f/x", 4 * MIB, 1), 0);
        assert_reads(node, "shards/3f/x", MIB, 2 * MIB, 2 * MIB, 1);
        assert_io(start_put(node, "shards/3f/x", 4096, 2), 0);
        assert_reads(node, "shards/3f/x", 0, 8192, 4096, 2);
        assert_io(node_put(node, "shards/00/empty", NULL, 0), 0);
        assert_lists(node, "", "label:10 root:20000 shards/00/empty:0 shards/3f/x:4096");
        assert_lists(node, "shards/3f/", "shards/3f/x:4096");
        assert_lists(node, "journal/", "");
        assert_int_equal(stat_of("deep/n/shards/3f").st_mode & 0777, 0700);
        assert_int_equal(stat_of("deep/n/shards/3f/x").st_mode & 0777, 0600);
        assert_int_equal(node_counts(node).read_bytes, 20000 + 2 * MIB + 4096);
        assert_int_equal(node_counts(node).written_bytes, 10 + 20000 + 4 * MIB + 4096);

        assert_io(node_remove(node, "shards/3f/x"), 0);
        assert_io(node_remove(node, "shards/77/x"), 0);
        assert_io(start_read(node, "shards/3f/x", 0, 4096), -ENOENT);
        node_close(node);
        remove_tree("deep");
    }
}

static void test_bad_requests_are_refused(void **state)
{
    static const char *const names[] = {
        "", "/x", "../x", "a//b", "a/", "a/./b", ".piggyfs-reserve"};
    struct node *node = open_labelled("n", threaded);

    (void)state;
    for (size_t i = 0; i < COUNT_OF(names); i++)
        assert_io(start_put(node, names[i], 1, 0), -EINVAL);
    assert_io(node_list(node, "shards"), -EINVAL);
    assert_io(start_read(node, NODE_LABEL, 1, 4096), -EINVAL);
    assert_io(start_append(node, "journal/a", 0, 100, 0), -EINVAL);
    assert_io(node_detach(node), 0);
    assert_io(start_read(node, NODE_LABEL, 0, 4096), -ENODEV);
    assert_io(start_put(node, NODE_LABEL, 1, 0), -ENODEV);
    assert_io(node_list(node, ""), -ENODEV);
    node_close(node);
    assert_int_equal(count_names("n"), 1);
}

static void test_appends_fill_ahead(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    for (size_t at = 0; at < 200 * KIB; at += 8192) {
        assert_io(start_append(node, "journal/a", at, 8192, 3), 0);
        assert_reads(node, "journal/a", 0, at + 8192, at + 8192, 3);
    }
    assert_int_equal(stat_of("n/journal/a").st_size, 280 * KIB);
    assert_io(start_append(node, "journal/a", 200 * KIB, MIB, 3), 0);
    assert_int_equal(stat_of("n/journal/a").st_size, 200 * KIB + MIB);

    assert_io(start_append(node, "journal/a", 0, 4096, 4), 0);
    assert_reads(node, "journal/a", 0, 4096, 4096, 4);
    assert_int_equal(stat_of("n/journal/a").st_size, 68 * KIB);
    node_close(node);
}

static void test_an_append_to_a_lost_file_fails(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_int_equal(unlink("n/journal/a"), 0);
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), -ENOENT);

    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_int_equal(truncate("n/journal/a", 0), 0);
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), -ESTALE);

    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_int_equal(rename("n/journal/a", "away"), 0);
    write_file("n/journal/a", "other");
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), -ESTALE);

    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_int_equal(unlink("n/label"), 0);
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), -ENODEV);
    assert_fails(start_put(node, "root", 1, 0), -ENODEV, "label is gone");
    assert_io(start_put(node, NODE_LABEL, 1, 0), 0);
    node_close(node);
}

static void test_open_files_hide_no_change(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    for (unsigned i = 0; i < 4; i++) {
        char name[] = {(char)('a' + i), '\0'};

        assert_io(start_put(node, name, 4096, i), 0);
        assert_reads(node, name, 0, 4096, 4096, i);
    }
    assert_int_equal(rename("n/b", "n/a") | unlink("n/c") | rename("n/d", "away"), 0);
    assert_reads(node, "a", 0, 4096, 4096, 1);
    assert_io(start_read(node, "c", 0, 4096), -ENOENT);
    clock_sleep_ms(1100);
    assert_io(start_read(node, "d", 0, 4096), -ENOENT);
    node_close(node);
}

static void test_descriptors_are_bounded_and_given_back(void **state)
{
    unsigned before = count_names("/proc/self/fd");
    struct node *node = open_labelled("n", threaded);
    struct node_io *puts[100];
    char name[32];

    (void)state;
    for (unsigned i = 0; i < COUNT_OF(puts); i++) {
        snprintf(name, sizeof name, "shards/0%u/%u", i / 20, i);
        puts[i] = start_put(node, name, 100, i);
    }
    for (unsigned i = 0; i < COUNT_OF(puts); i++) {
        snprintf(name, sizeof name, "shards/0%u/%u", i / 20, i);
        assert_io(puts[i], 0);
        assert_reads(node, name, 0, 4096, 100, i);
    }
    assert_in_range(count_names("/proc/self/fd"), before, before + 65);
    assert_io(node_detach(node), 0);
    assert_int_equal(count_names("/proc/self/fd"), before);
    node_close(node);
}

static void test_a_deleted_or_swapped_directory_is_noticed(void **state)
{
    struct node *node = open_node("n", threaded);
    struct node_probe missing = probe_now(node);

    assert_false(missing.exists || missing.labelled || missing.attached);
    assert_true(node_contains(missing.mount_point, *state) && missing.total_bytes > 0);
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), -ENOENT);
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, true), 0);
    assert_io(start_put(node, NODE_LABEL, 10, 0), 0);

    struct node_probe probe = probe_now(node);
    assert_true(probe.exists && probe.labelled && probe.attached && probe.disk == missing.disk);
    assert_string_equal(probe.mount_point, missing.mount_point);

    assert_int_equal(rename("n", "moved") | mkdir("n", 0700), 0);
    probe = probe_now(node);
    assert_true(probe.exists && !probe.labelled && !probe.attached);
    assert_fails(start_put(node, NODE_LABEL, 1, 0), -ENODEV, "replaced");
    assert_io(node_remove(node, NODE_LABEL), -ENODEV);
    assert_int_equal(count_names("n") + count_names("moved"), 1);

    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_io(start_put(node, NODE_LABEL, 10, 0), 0);
    assert_reads(node, NODE_LABEL, 0, 4096, 10, 0);
    remove_tree("n");
    assert_fails(start_read(node, NODE_LABEL, 0, 4096), -ENODEV, "gone");
    assert_io(node_list(node, ""), -ENODEV);
    write_file("n", "a file");
    assert_io(node_probe(node), -ENOTDIR);
    node_close(node);

    node = open_node("/proc/self/missing/x", threaded);
    assert_string_equal(probe_now(node).mount_point, "/proc");
    node_close(node);
}

static void test_holds(void **state)
{
    struct node *first = open_labelled("n", threaded), *second = open_node("n", threaded);

    (void)state;
    assert_io(node_attach(first, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_io(node_attach(second, NODE_HOLD_EXCLUSIVE, false), -EBUSY);
    assert_io(node_attach(second, NODE_HOLD_SHARED, false), -EBUSY);
    assert_io(node_attach(second, NODE_HOLD_NONE, false), 0);
    assert_reads(second, NODE_LABEL, 0, 4096, 10, 0);
    assert_io(start_put(second, "root", 1, 0), -EROFS);
    assert_io(node_remove(second, NODE_LABEL), -EROFS);
    assert_io(node_attach(first, NODE_HOLD_SHARED, false), 0);
    assert_io(node_attach(second, NODE_HOLD_SHARED, false), 0);
    assert_io(node_attach(second, NODE_HOLD_EXCLUSIVE, false), -EBUSY);
    node_close(first);
    assert_io(node_attach(second, NODE_HOLD_EXCLUSIVE, false), 0);
    node_close(second);
}

static void test_what_others_left_is_listed_and_not_followed(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    assert_int_equal(mkdir("out", 0700) | mkdir("n/lost+found", 0700) | mkdir("n/photos", 0700), 0);
    write_file("out/x", "precious");
    assert_int_equal(symlink("../out", "n/journal") | symlink("../out/x", "n/root"), 0);
    assert_int_equal(mkfifo("n/fifo", 0600) | mkdir("n/shards", 0700), 0);
    assert_lists(node, "", "fifo:0 journal:0 label:10 photos/:0 root:0");
    assert_io(start_read(node, "fifo", 0, 4096), -EBADMSG);
    assert_io(start_append(node, "fifo", 4096, 4096, 0), -EBADMSG);
    assert_io(start_read(node, "root", 0, 4096), -EBADMSG);
    assert_io(start_read(node, "journal/x", 0, 4096), -ENOENT);
    assert_io(start_put(node, "journal/x", 1, 0), -ENOTDIR);
    assert_io(node_remove(node, "journal/x"), 0);
    assert_io(start_put(node, "root", 1, 0), 0);
    assert_int_equal(stat_of("out/x").st_size, 8);
    node_close(node);
}

static void test_housekeeping(void **state)
{
    struct node *node = open_node("n", threaded);

    (void)state;
    assert_int_equal(mkdir("n", 0700), 0);
    write_file("n/.piggyfs-tmp-0123456789abcdef", "left over");
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, true), 0);
    assert_lists(node, "", "");
    assert_int_equal(count_names("n"), 1);
    assert_io(start_put(node, NODE_LABEL, 10, 0), 0);
    assert_int_equal(count_names("n"), 1);

    assert_io(node_set_ballast(node, probe_now(node).total_bytes), 0);
    assert_int_equal(count_names("n"), 1);
    assert_io(node_set_ballast(node, MIB), 0);
    assert_true(stat_of("n/.piggyfs-reserve").st_blocks >= 2048);
    assert_lists(node, "", "label:10");

    assert_io(start_put(node, "shards/3f/x", 1, 0), 0);
    node_io_free(node_remove(node, "shards/3f/x"));
    assert_io(node_set_ballast(node, 0), 0);
    assert_int_equal(count_names("n"), 1);
    node_close(node);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, scratch_enter, scratch_leave)
    const struct CMUnitTest tests[] = {
        TEST(test_paths_have_one_spelling),
        TEST(test_buckets_have_one_spelling),
        TEST(test_nesting),
        TEST(test_objects_round_trip),
        TEST(test_bad_requests_are_refused),
        TEST(test_appends_fill_ahead),
        TEST(test_an_append_to_a_lost_file_fails),
        TEST(test_open_files_hide_no_change),
        TEST(test_descriptors_are_bounded_and_given_back),
        TEST(test_a_deleted_or_swapped_directory_is_noticed),
        TEST(test_holds),
        TEST(test_what_others_left_is_listed_and_not_followed),
        TEST(test_housekeeping),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
