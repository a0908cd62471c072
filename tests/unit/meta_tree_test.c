/* Extents, paths, and the check of the tree. */
#include "meta/check.h"
#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/purge.h"
#include "meta/snapshot.h"
#include "meta/xattr.h"
#include "tests/unit/meta_fixture.h"

#define EXTENTS "SELECT start, length, segment_start FROM extent"
#define NAMES_OF(ino) "SELECT dir, name FROM dirent WHERE ino = " #ino
#define TEXT_BYTES 4096

static void append(char *text, const char *line)
{
    size_t len = strlen(text);

    snprintf(text + len, TEXT_BYTES - len, "%s;", line);
}

struct report {
    bool mend;
    char text[TEXT_BYTES];
};

static void take_problem(void *arg, const char *problem, bool fixed)
{
    struct report *report = arg;

    assert_int_equal(fixed, report->mend);
    append(report->text, problem);
}

static struct report check(struct meta *meta, bool mend)
{
    struct report report = {.mend = mend};

    if (meta_check_tree(meta, mend, (struct timespec){5, 6}, take_problem, &report))
        fail_msg("%s, after %s", meta_error(meta), report.text);
    return report;
}

static void test_extents_are_cut_and_joined(void **state)
{
    static const struct {
        uint64_t start, length, segment_start; /* At 0 in the segment, a hole. */
        const char *want;
    } rows[] = {
        {500, 10, 500, "0|100|0;200|100|200;400|110|400;"},
        {500, 10, 501, "0|100|0;200|100|200;400|100|400;500|10|501;"},
        {100, 150, 100, "0|250|0;250|50|250;400|100|400;"},
        {20, 10, 900, "0|20|0;20|10|900;30|70|30;200|100|200;400|100|400;"},
        {200, 100, 900, "0|100|0;200|100|900;400|100|400;"},
        {0, 450, 500, "0|450|500;450|50|450;"},
        {99, 302, 0, "0|99|0;401|99|401;"},
        {100, 100, 0, "0|100|0;200|100|200;400|100|400;"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct meta_extent extent = {4, rows[i].start, rows[i].length, 7, rows[i].segment_start, 0,
                                     0};
        uint64_t from = extent.start, to = from + extent.length;
        struct meta *meta = sample_volume("a.db");
        struct meta_inode file;

        assert_ok(meta_inode_get(meta, 4, &file));
        assert_ok(extent.segment_start ? meta_extent_put(meta, &file, &extent)
                                       : meta_extents_clear(meta, &file, &from, to));
        file.size = max_u64(file.size, to);
        assert_ok(meta_inode_update(meta, &file));
        assert_query(meta, EXTENTS, rows[i].want);
        assert_string_equal(check(meta, false).text, "");
        meta_close(meta);
    }
}

static void test_clearing_stops_after_a_batch_and_putting_does_not(void **state)
{
    struct meta *meta = sample_volume("a.db");
    struct meta_inode file = {.ino = 9};
    uint64_t from = 0;

    (void)state;
    for (uint64_t i = 0; i < 4 * META_EXTENT_BATCH; i++)
        assert_ok(meta_extent_put(meta, &file, &(struct meta_extent){9, 2 * i, 1, 7, 0, 0, 0}));
    assert_ok(meta_extents_clear(meta, &file, &from, 100000));
    assert_int_equal(from, 2 * META_EXTENT_BATCH - 1);
    assert_int_equal(file.allocated, 3 * META_EXTENT_BATCH);
    assert_ok(meta_extent_put(meta, &file, &(struct meta_extent){9, 0, 5000, 7, 0, 0, 0}));
    assert_query(meta, EXTENTS " WHERE ino = 9", "0|5000|0;");
    assert_query(meta, "SELECT live FROM segment", "5300;");
    meta_close(meta);
}

static int take_path(void *arg, const char *path)
{
    append(arg, path);
    return 0;
}

static void assert_paths(struct meta *meta, uint64_t ino, const char *want)
{
    char text[TEXT_BYTES] = "";

    assert_ok(meta_inode_paths(meta, ino, take_path, text));
    assert_string_equal(text, want);
}

static void test_paths_start_at_the_root_or_are_left_out(void **state)
{
    struct meta *meta = sample_volume("a.db");

    (void)state;
    assert_paths(meta, 1, "/;");
    assert_paths(meta, 4, "/g;/a/b/f;");
    assert_paths(meta, 99, "");
    assert_ok(sql_script(meta, "UPDATE dirent SET dir = 3 WHERE ino = 2"));
    assert_paths(meta, 4, "/g;");
    assert_ok(sql_script(meta, "DELETE FROM dirent WHERE ino = 2"));
    assert_paths(meta, 4, "/g;");
    meta_close(meta);
}

static void test_unfinished_cleanup_is_no_problem(void **state)
{
    struct meta *meta = sample_volume("a.db");

    (void)state;
    assert_ok(sql_script(meta, "INSERT INTO cleanup VALUES (4), (5);"
                               "UPDATE inode SET size = 10 WHERE ino = 4;"
                               "UPDATE inode SET nlink = 0 WHERE ino = 5;"
                               "DELETE FROM dirent WHERE ino = 5"));
    save(meta, 2, NULL, NULL);
    meta_close(meta);
    assert_ok(meta_open("a.db", META_READ, &meta));
    assert_string_equal(check(meta, false).text, "");
    meta_close(meta);
}

static const struct {
    const char *damage, *problem;
    const char *query, *want; /* After mending. With no query, every row is as it was. */
} damages[] = {
    {"UPDATE inode SET nlink = 7 WHERE ino = 4", "inode 4 (/g): it has 2 links, not 7", 0, 0},
    {"UPDATE inode SET nlink = 2 WHERE ino = 1", "inode 1 (/): it has 3 links, not 2", 0, 0},
    {"UPDATE inode SET parent = 1 WHERE ino = 3", "(/a/b): its parent is inode 2, not 1", 0, 0},
    {"UPDATE inode SET size = 450 WHERE ino = 4", "size should be 500, not 450", 0, 0},
    {"UPDATE inode SET size = -1 WHERE ino = 4", "size should be 500, not -1", 0, 0},
    {"UPDATE inode SET size = 9 WHERE ino = 5", "size should be 3", 0, 0},
    {"UPDATE inode SET allocated = 1 WHERE ino = 4", "hold 300 bytes, not 1", 0, 0},
    {"UPDATE inode SET next_cookie = 4 WHERE ino = 1", "listing is 6, not 4", 0, 0},
    {"UPDATE inode SET mode = 493 WHERE ino = 2", "755, has no known type", 0, 0},
    {"UPDATE inode SET mode = 33261 WHERE ino = 1", "not a directory", 0, 0},
    {"UPDATE inode SET ctime_ns = -5 WHERE ino = 4", "times", 0, 0},
    {"UPDATE segment SET live = 0", "300 live bytes, not 0", 0, 0},
    {"UPDATE counter SET value = 5 WHERE id = 1", "counter, at 5", 0, 0},
    {"UPDATE counter SET value = 9 WHERE id = 2", "5 inodes, not 9", 0, 0},
    {"DELETE FROM counter", "counter, at 0", 0, 0},
    {"INSERT INTO dirent VALUES (2, x'78', 99, 9, 0)", "inode 99, which is missing", 0, 0},
    {"INSERT INTO dirent VALUES (4, x'78', 5, 3, 0)", "but is no directory", 0, 0},
    {"INSERT INTO dirent VALUES (3, x'78', 1, 9, 0)", "a name for the root", 0, 0},
    {"INSERT INTO dirent VALUES (1, x'78', 3, 9, 0)", "directory with 2 names", 0, 0},
    {"INSERT INTO dirent VALUES (1, x'782f78', 4, 9, 0)", "impossible name", 0, 0},
    {"INSERT INTO dirent VALUES (1, x'780078', 4, 9, 0)", "impossible name", 0, 0},
    {"INSERT INTO symlink VALUES (99, x'78', 0)", "no symbolic link", 0, 0},
    {"INSERT INTO xattr VALUES (99, x'78', x'', 0)", "extended attributes", 0, 0},
    {"INSERT INTO cleanup VALUES (99)", "cleaning up", 0, 0},
    {"INSERT INTO extent VALUES (2, 0, 0, 1, 7, 0, 0)", "no regular file", 0, 0},
    {"INSERT INTO extent VALUES (4, 150, 150, 0, 7, 0, 0)", "impossible", 0, 0},
    {"INSERT INTO extent VALUES (4, 150, 150, 5, 8, 0, 0)", "from 150 on, 5 of them, are lost", 0,
     0},
    {"INSERT INTO extent VALUES (4, 150, 150, 5, 7, 996, 0)", "outside their segment", 0, 0},
    {"UPDATE extent SET length = 201 WHERE start = 0", "at 0 and 200 overlap", EXTENTS,
     "0|200|0;200|100|200;400|100|400;"},
    {"UPDATE dirent SET cookie = 3", "place in its listing",
     "SELECT count(DISTINCT cookie) FROM dirent WHERE dir = 1", "3;"},
    {"DELETE FROM symlink", "without a target", "SELECT mode FROM inode WHERE ino = 5", "33152;"},
    {"DELETE FROM dirent WHERE ino = 4", "lost+found",
     "SELECT dir, name, uid FROM dirent JOIN inode USING (ino) WHERE ino IN (4, 6) ORDER BY ino",
     "6|#4|0;1|lost+found|1000;"},
    {"DELETE FROM dirent WHERE ino = 2", "lost+found", NAMES_OF(2), "6|#2;"},
    {"DELETE FROM dirent WHERE ino = 2;"
     "UPDATE dirent SET name = CAST('lost+found' AS BLOB) WHERE ino = 5",
     "lost+found", NAMES_OF(6), "1|lost+found.1;"},
    {"UPDATE dirent SET dir = 3 WHERE ino = 2", "the root does not lead to",
     "SELECT count(*) FROM dirent WHERE dir = 6", "1;"},
    {"UPDATE dirent SET dir = 3 WHERE ino = 3", "the root does not lead to", NAMES_OF(3), "6|#3;"},
    {"DELETE FROM inode WHERE ino = 4", "holds data, but is missing",
     "SELECT size, allocated, nlink FROM inode WHERE ino = 4", "500|300|2;"},
    {"DELETE FROM inode WHERE ino = 2", "holds names, but is missing", NAMES_OF(3), "2|b;"},
    {"DELETE FROM inode", "root directory is missing", NAMES_OF(4), "1|g;3|f;"},
};

static void test_damage_is_reported_and_mended_in_one_pass(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(damages); i++) {
        struct meta *meta = sample_volume("a.db");
        char *sound = all_rows(meta);

        assert_ok(sql_script(meta, damages[i].damage));
        save(meta, 2, NULL, NULL);
        for (int mend = 0; mend < 2; mend++) {
            assert_int_equal(meta_dirty_rows(meta), 0);
            struct report report = check(meta, mend);
            if (!strstr(report.text, damages[i].problem))
                fail_msg("%s: reported \"%s\"", damages[i].damage, report.text);
        }
        struct report left = check(meta, false);
        if (*left.text)
            fail_msg("%s: left \"%s\"", damages[i].damage, left.text);
        if (damages[i].query)
            assert_query(meta, damages[i].query, damages[i].want);
        else
            assert_rows(meta, sound);
        free(sound);
        meta_close(meta);
    }
}

/* In snapshot 0 it is as sample_volume made it, with an attribute. Since then the link has gone,
 * the attribute and the file's first extent have changed, and the second extent has a clone. */
static struct meta *volume_with_a_snapshot(void)
{
    struct meta *meta = sample_volume("a.db");
    struct meta_inode file, link;
    uint64_t from = 0;

    assert_ok(meta_xattr_set(meta, 4, "user.a", "old", 3));
    assert_ok(meta_snapshot_add(meta, &(struct meta_snapshot){.name = "first"}));
    assert_ok(meta_xattr_set(meta, 4, "user.a", "new", 3));
    assert_ok(meta_inode_get(meta, 4, &file));
    assert_ok(meta_extents_clear(meta, &file, &from, 100));
    assert_ok(meta_segment_insert(meta, &(struct meta_segment){.id = 8, .length = 100}));
    assert_ok(meta_extent_put(meta, &file, &(struct meta_extent){4, 0, 50, 8, 0, 0, 0}));
    assert_ok(meta_extent_share(meta, &file, &(struct meta_extent){4, 50, 50, 8, 0, 0, 0}));
    assert_ok(meta_inode_update(meta, &file));

    assert_ok(meta_inode_get(meta, 5, &link));
    link.nlink = 0;
    assert_ok(meta_dirent_delete(meta, 1, "link"));
    assert_ok(meta_inode_update(meta, &link));
    assert_ok(meta_inode_delete(meta, &link));
    assert_string_equal(check(meta, false).text, "");
    return meta;
}

static void test_damage_to_snapshots_is_reported_and_mended_in_one_pass(void **state)
{
    static const struct {
        const char *damage, *problem;
    } cases[] = {
        {"UPDATE counter SET value = 0 WHERE id = 3", "counter of snapshots, at 0"},
        {"UPDATE snapshot SET name = x'2e2e'", "its name is impossible"},
        {"UPDATE snapshot SET name = x'612f62'", "its name is impossible"},
        {"UPDATE counter SET value = 5 WHERE id = 1", "inode 5 in snapshots: the inode counter"},
        {"UPDATE inode SET born = 0", "two versions of itself"},
        {"UPDATE xattr SET born = 0", "two versions of an extended attribute"},
        {"DELETE FROM snapshot", "an extent that no snapshot sees"},
        {"DELETE FROM snapshot", "a target that no snapshot sees"},
        {"DELETE FROM past_inode WHERE ino = 5", "a former name, but is missing"},
        {"DELETE FROM past_inode WHERE ino = 4", "has a name, but is missing"},
        {"UPDATE past_extent SET class = 1", "extent at 0 is impossible"},
        {"UPDATE past_extent SET segment = 9", "bytes from 0 on are lost"},
        {"UPDATE past_extent SET segment_start = 901", "bytes from 0 on are lost"},
        {"UPDATE past_bytes SET bytes = 7", "are 100, which is not their count"},
        {"DELETE FROM past_bytes", "are 100, which is not their count"},
        {"INSERT INTO shared VALUES (9, 0)", "shared, but missing"},
        {"UPDATE segment SET live = 200 WHERE id = 7", "300 live bytes, not 200"},
        {"UPDATE segment SET live = 49 WHERE id = 8", "shared, and has 50 live bytes, not 49"},
        {"UPDATE segment SET live = 51 WHERE id = 8", "shared, and has 50 live bytes, not 51"},
        {"DELETE FROM shared", "100 live bytes, not 50"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct meta *meta = volume_with_a_snapshot();

        assert_ok(sql_script(meta, cases[i].damage));
        assert_ok(changes_start(meta));
        for (int mend = 0; mend < 2; mend++) {
            struct report report = check(meta, mend);
            if (!strstr(report.text, cases[i].problem))
                fail_msg("%s: reported \"%s\"", cases[i].damage, report.text);
        }
        struct report left = check(meta, false);
        if (*left.text)
            fail_msg("%s: left \"%s\"", cases[i].damage, left.text);
        meta_close(meta);
    }
}

static void test_a_snapshot_keeps_what_fsck_changes(void **state)
{
    struct meta *meta = volume_with_a_snapshot();

    (void)state;
    assert_ok(meta_dirent_delete(meta, 1, "a")); /* Its inodes are not brought in step. */
    assert_non_null(strstr(check(meta, true).text, "lost+found"));
    assert_paths(meta, 3, "/lost+found/#2/b;");
    assert_paths(meta, meta_ino_in(1, 3), "/a/b;");
    assert_query(meta, "SELECT ino, nlink, next_cookie FROM past_inode WHERE ino = 1", "1|3|6;");
    meta_close(meta);
}

static void test_purging_leaves_no_row_of_a_snapshot(void **state)
{
    struct meta *meta = volume_with_a_snapshot();
    struct meta_inode inode;

    (void)state;
    assert_ok(meta_snapshot_delete(meta, 0));
    assert_int_equal(meta_inode_get(meta, meta_ino_in(1, 4), &inode), -ENOENT);
    for (int more = 1; more; assert_true(more >= 0)) {
        assert_string_equal(check(meta, false).text, "");
        more = meta_purge(meta);
    }
    assert_query(meta,
                 "SELECT count(*) FROM (SELECT 1 FROM snapshot UNION SELECT 1 FROM past_inode"
                 " UNION SELECT 1 FROM past_dirent UNION SELECT 1 FROM past_symlink UNION SELECT 1"
                 " FROM past_xattr UNION SELECT 1 FROM past_extent UNION SELECT 1 FROM past_bytes)",
                 "0;");
    assert_query(meta, "SELECT live FROM segment WHERE id = 7", "200;");
    meta_close(meta);
}

static void test_numbers_stop_where_a_node_id_is_full(void **state)
{
    struct meta *meta = volume_with_a_snapshot();
    struct meta_snapshot last = {.name = "last"};
    uint64_t first;

    (void)state;
    assert_ok(sql_script(meta, "UPDATE counter SET value = (1 << 40) - 2 WHERE id = 1;"
                               "UPDATE counter SET value = (1 << 23) - 2 WHERE id = 3"));
    assert_ok(changes_start(meta));
    assert_int_equal(meta_inode_reserve(meta, 3, &first), -ENOSPC);
    assert_ok(meta_inode_reserve(meta, 2, &first));
    assert_ok(meta_snapshot_add(meta, &last));
    assert_paths(meta, meta_ino_in(meta_snapshot_view(&last), 3), "/a/b;");
    assert_int_equal(meta_snapshot_add(meta, &(struct meta_snapshot){.name = "more"}), -EOVERFLOW);
    meta_close(meta);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_extents_are_cut_and_joined),
        cmocka_unit_test(test_clearing_stops_after_a_batch_and_putting_does_not),
        cmocka_unit_test(test_paths_start_at_the_root_or_are_left_out),
        cmocka_unit_test(test_unfinished_cleanup_is_no_problem),
        cmocka_unit_test(test_damage_is_reported_and_mended_in_one_pass),
        cmocka_unit_test(test_damage_to_snapshots_is_reported_and_mended_in_one_pass),
        cmocka_unit_test(test_a_snapshot_keeps_what_fsck_changes),
        cmocka_unit_test(test_purging_leaves_no_row_of_a_snapshot),
        cmocka_unit_test(test_numbers_stop_where_a_node_id_is_full),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
