/* The volume file: its schema, its recorded changes, and its image. */
#include "fs/base/bytes.h"
#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/image.h"
#include "meta/pages.h"
#include "meta/xattr.h"
#include "tests/unit/meta_fixture.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

#define COLUMNS "FROM sqlite_schema t, pragma_table_xinfo(t.name) c WHERE t.type = 'table' "

static void test_the_schema_has_nothing_that_replay_mishandles(void **state)
{
    static const char *const offenders[] = {
        "SELECT t.name " COLUMNS "GROUP BY t.name HAVING max(c.pk) = 0",
        "SELECT c.name " COLUMNS "AND c.hidden",
        "SELECT c.name " COLUMNS "AND NOT c.\"notnull\" AND NOT (c.pk AND c.type = 'INTEGER')",
        "SELECT c.name " COLUMNS "AND c.type NOT IN ('INTEGER', 'BLOB')",
        "SELECT name FROM sqlite_schema WHERE type NOT IN ('table', 'index')",
        "SELECT name FROM sqlite_schema WHERE name = 'sqlite_sequence'",
        "SELECT t.name FROM sqlite_schema t, pragma_foreign_key_list(t.name)",
        ("SELECT i.name FROM sqlite_schema t, pragma_index_list(t.name) i"
         " WHERE i.\"unique\" AND i.origin != 'pk'"),
    };
    struct meta *meta = empty_volume("a.db");

    (void)state;
    for (size_t i = 0; i < COUNT_OF(offenders); i++)
        assert_query(meta, offenders[i], "");
    char *recorded = mem_printf("%u;", schema_table_count);
    assert_query(meta,
                 "SELECT count(*) FROM sqlite_schema WHERE type = 'table'"
                 " AND name NOT IN ('local', 'note')",
                 recorded);
    free(recorded);
    meta_close(meta);
}

static void assert_refused(const char *path, int want)
{
    for (enum meta_mode mode = META_WRITE; mode <= META_READ; mode++) {
        struct meta *meta;
        assert_int_equal(meta_open(path, mode, &meta), want);
        assert_true(*meta_error(meta));
        meta_close(meta);
    }
}

static void test_what_is_no_usable_volume_is_refused(void **state)
{
    static const struct {
        const char *sql;
        int want;
    } rows[] = {
        {"PRAGMA application_id = 1; COMMIT", -EMEDIUMTYPE},
        {"PRAGMA user_version = 99; COMMIT", -EPROTONOSUPPORT},
        {"DROP TABLE xattr; COMMIT", -EUCLEAN},
        {"ALTER TABLE node DROP COLUMN used; COMMIT", -EUCLEAN},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct meta *meta = sample_volume("a.db");
        assert_ok(sql_script(meta, rows[i].sql));
        meta_close(meta);
        assert_refused("a.db", rows[i].want);
    }
    write_file("text", "This is long enough to be taken for the header of a database.");
    assert_refused("text", -EMEDIUMTYPE);
    assert_refused(".", -EMEDIUMTYPE);
    assert_refused("absent", -ENOENT);
}

static void swap_page(const char *path, size_t index, uint8_t page[PAGE_BYTES])
{
    uint8_t old[PAGE_BYTES];
    int fd = open(path, O_RDWR);

    assert_int_equal(pread(fd, old, PAGE_BYTES, index * PAGE_BYTES), PAGE_BYTES);
    assert_int_equal(pwrite(fd, page, PAGE_BYTES, index * PAGE_BYTES), PAGE_BYTES);
    assert_ok(close(fd));
    memcpy(page, old, PAGE_BYTES);
}

static int check_file(const char *path)
{
    struct meta *meta;

    int err = meta_open(path, META_READ, &meta);
    if (!err)
        err = meta_check_integrity(meta);
    meta_close(meta);
    return err;
}

static void test_any_change_to_a_page_is_noticed(void **state)
{
    static uint8_t file[64][PAGE_BYTES];
    uint8_t page[PAGE_BYTES];

    (void)state;
    meta_close(sample_volume("a.db"));
    int fd = open("a.db", O_RDONLY);
    size_t pages = (size_t)read(fd, file, sizeof file) / PAGE_BYTES;
    assert_ok(close(fd));
    assert_in_range(pages, schema_table_count, COUNT_OF(file) - 1);

    /* A bit of a row, a bit of no row, a sector of zeros, and the page before in its place. */
    for (size_t index = 0; index < pages; index++) {
        for (unsigned kind = 0; kind < (index ? 4 : 3); kind++) {
            memcpy(page, file[index - (kind == 3)], PAGE_BYTES);
            if (kind < 2)
                page[kind ? 200 : PAGE_BYTES - PAGE_SUM_BYTES - 1] ^= 1;
            size_t zeros = page[index ? 4 : 104] ? 512 : PAGE_BYTES; /* It has rows, or none. */
            if (kind == 2)
                memset(page + PAGE_BYTES - zeros, 0, zeros);
            swap_page("a.db", index, page);
            assert_int_equal(check_file("a.db"), -EUCLEAN);
            swap_page("a.db", index, page);
        }
    }
    assert_ok(check_file("a.db"));
}

static void flip_bit(const char *path, off_t at)
{
    int fd = open(path, O_RDWR);
    uint8_t byte;

    assert_int_equal(pread(fd, &byte, 1, at), 1);
    byte ^= 1;
    assert_int_equal(pwrite(fd, &byte, 1, at), 1);
    assert_ok(close(fd));
}

static void test_a_damaged_header_is_not_taken_for_another_format(void **state)
{
    static const off_t fields[] = {20, 62, 63, 70};

    (void)state;
    meta_close(sample_volume("a.db"));
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        flip_bit("a.db", fields[i]);
        assert_refused("a.db", -EUCLEAN);
        flip_bit("a.db", fields[i]);
    }
}

/* Whether the damage is met by a read, by a fold or by closing, no row is changed by it. */
static void test_a_damaged_log_is_never_believed(void **state)
{
    (void)state;
    for (unsigned met = 0; met < 3; met++) {
        struct meta *meta = sample_volume("a.db");
        char *rows = all_rows(meta);

        assert_ok(meta_sync(meta));
        assert_ok(meta_xattr_set(meta, 4, "user.late", "x", 1));
        save(meta, 2, NULL, NULL);
        assert_true(meta->log_frames > 1);
        flip_bit("a.db-wal", LOG_PAGE_AT(meta->log_frames - 1) + 2000);
        assert_ok(sqlite3_db_release_memory(meta->db));
        if (met == 0)
            assert_int_equal(meta_check_integrity(meta), -EUCLEAN);
        if (met == 1)
            assert_int_equal(meta_sync(meta), -EUCLEAN);
        meta_close(meta);

        assert_ok(meta_open("a.db", META_WRITE, &meta));
        assert_rows(meta, rows);
        free(rows);
        meta_close(meta);
    }
}

static void test_no_row_is_read_after_a_failure(void **state)
{
    struct meta *meta = sample_volume("a.db");
    struct meta_position position;

    (void)state;
    assert_ok(meta_position(meta, &position));
    assert_int_equal(sql_script(meta, "DELETE FROM extent; SELECT * FROM nothing_here"), -EIO);
    assert_int_equal(meta_position(meta, &position), -EIO);
    meta_close(meta);
}

static void test_another_program_may_fold_the_log_into_the_file(void **state)
{
    struct meta *meta = sample_volume("a.db");
    sqlite3 *other;

    (void)state;
    meta_close(meta);
    assert_ok(meta_open("a.db", META_WRITE, &meta));
    assert_ok(meta_xattr_set(meta, 4, "user.late", "x", 1));
    save(meta, 2, NULL, NULL);
    char *rows = all_rows(meta);
    assert_ok(sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL));
    meta_close(meta);
    assert_ok(access("a.db-wal", F_OK));

    assert_ok(sqlite3_open("a.db", &other));
    assert_ok(sqlite3_exec(other, "SELECT * FROM inode", NULL, NULL, NULL));
    assert_ok(sqlite3_close(other));
    assert_int_equal(access("a.db-wal", F_OK), -1);
    assert_ok(meta_open("a.db", META_READ, &meta));
    assert_ok(meta_check_integrity(meta));
    assert_rows(meta, rows);
    free(rows);
    meta_close(meta);
}

/* Touches every recorded table, and swaps two names as `mv a t; mv b a; mv t b` does. */
static void change_everything(struct meta *meta)
{
    struct meta_inode file;
    uint64_t ino;

    assert_ok(meta_inode_reserve(meta, 1, &ino));
    assert_ok(meta_inode_get(meta, 4, &file));
    assert_ok(meta_extent_put(meta, &file, &(struct meta_extent){4, 50, 200, 7, 700, 0, 0}));
    assert_ok(meta_inode_update(meta, &file));
    assert_ok(meta_dirent_delete(meta, 1, "g"));
    assert_ok(meta_dirent_delete(meta, 1, "link"));
    assert_ok(meta_dirent_insert(meta, 1, "link", 4, 4));
    assert_ok(meta_dirent_insert(meta, 1, "g", 5, 5));
    assert_ok(meta_symlink_insert(meta, ino, "\xff"));
    assert_ok(meta_xattr_set(meta, 4, "user.empty", "full", 4));
    assert_ok(meta_cleanup_add(meta, 4));
    assert_ok(meta_node_add_used(meta, 1, 5));
}

static void test_a_cut_replays_elsewhere_and_inverts(void **state)
{
    struct meta *meta = sample_volume("a.db"), *copy = sample_volume("b.db");
    char *before = all_rows(meta);
    uint8_t *changes;
    size_t len;

    (void)state;
    change_everything(meta);
    assert_true(meta_dirty_rows(meta) > 0);
    save(meta, 2, &changes, &len);
    assert_int_equal(meta_dirty_rows(meta), 0);
    char *after = all_rows(meta);
    assert_string_not_equal(before, after);

    assert_ok(meta_apply(copy, changes, len, false));
    assert_rows(copy, after);
    assert_int_equal(meta_dirty_rows(copy), 0);
    assert_ok(meta_apply(copy, changes, len, true));
    assert_rows(copy, before);

    assert_int_equal(meta_apply(meta, changes, len, false), -EBADMSG);
    assert_true(meta_failed(meta));
    assert_int_equal(meta_cleanup_add(meta, 2), -EIO);
    free(changes);
    assert_int_equal(meta_cut(meta, &changes, &len), -EIO);
    free(before);
    free(after);
    meta_close(meta);
    meta_close(copy);
}

static void test_a_malformed_changeset_is_refused(void **state)
{
    struct meta *meta = sample_volume("a.db");

    (void)state;
    assert_int_equal(meta_apply(meta, (const uint8_t *)"no changeset", 12, false), -EBADMSG);
    meta_close(meta);
}

static void test_only_what_was_saved_survives(void **state)
{
    struct meta *meta = sample_volume("a.db");
    struct meta_position position;
    char *saved = all_rows(meta);
    uint8_t *note;
    size_t len;

    (void)state;
    assert_ok(meta_save(meta, (struct meta_position){UINT64_MAX, 5, true},
                        &(struct meta_note_value){META_NOTE_ROOT, "root", 4}, 1));
    assert_ok(meta_sync(meta));
    change_everything(meta);
    meta_close(meta);

    assert_ok(meta_open("a.db", META_READ, &meta));
    assert_rows(meta, saved);
    assert_ok(meta_position(meta, &position));
    assert_true(position.epoch == UINT64_MAX && position.seq == 5 && position.clean);
    assert_ok(meta_note(meta, META_NOTE_ROOT, &note, &len));
    assert_int_equal(len, 4);
    assert_memory_equal(note, "root", 4);
    free(note);
    assert_ok(meta_note(meta, META_NOTE_SCRUB, &note, &len));
    assert_int_equal(len, 0);

    assert_ok(meta_make_private(meta));
    change_everything(meta);
    assert_ok(meta_check_integrity(meta));
    meta_close(meta);
    assert_ok(meta_open("a.db", META_READ, &meta));
    assert_ok(meta_move_to_copy(meta));
    change_everything(meta);
    meta_close(meta);
    assert_int_equal(access("a.db-wal", F_OK), -1);
    assert_ok(meta_open("a.db", META_WRITE, &meta));
    assert_rows(meta, saved);
    free(saved);
    meta_close(meta);
}

static void test_a_save_that_the_disk_refuses_can_be_repeated(void **state)
{
    struct meta *meta = sample_volume("a.db");
    struct meta_position position = {9, 2, false};
    struct rlimit usual;
    uint8_t *changes;
    size_t len;

    (void)state;
    change_everything(meta);
    char *after = all_rows(meta);
    assert_ok(meta_cut(meta, &changes, &len));
    assert_ok(getrlimit(RLIMIT_FSIZE, &usual));
    assert_true(signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
    assert_ok(setrlimit(RLIMIT_FSIZE, &(struct rlimit){1, usual.rlim_max}));
    int refused = meta_save(meta, position, NULL, 0);
    assert_ok(setrlimit(RLIMIT_FSIZE, &usual));

    assert_int_equal(refused, -EAGAIN);
    assert_rows(meta, after);
    assert_true(meta_unsaved_bytes(meta) >= len);
    assert_ok(meta_save(meta, position, NULL, 0));
    assert_int_equal(meta_unsaved_bytes(meta), 0);
    meta_close(meta);
    assert_ok(meta_open("a.db", META_WRITE, &meta));
    assert_rows(meta, after);
    free(changes);
    free(after);
    meta_close(meta);
}

static int to_writer(void *arg, const void *data, size_t len)
{
    write_bytes(arg, data, len);
    return 0;
}

static int from_reader(void *arg, void *data, size_t len)
{
    const uint8_t *bytes = read_bytes(arg, len);

    if (bytes)
        memcpy(data, bytes, len);
    return bytes ? 0 : -EBADMSG;
}

static void test_an_image_holds_the_rows_saved_when_it_was_opened(void **state)
{
    struct meta *meta = sample_volume("a.db"), *copy = empty_volume("b.db");
    char *saved = all_rows(meta);
    struct writer bytes = {0};
    struct meta_image *image;

    (void)state;
    assert_ok(meta_image_open(meta, &image));
    change_everything(meta);
    save(meta, 2, NULL, NULL);
    assert_ok(meta_image_write(image, to_writer, &bytes));
    meta_image_close(image);
    assert_ok(meta_image_load(copy, META_FORMAT_NEWEST, from_reader,
                              &(struct reader){bytes.data, bytes.len, false}));
    assert_rows(copy, saved);
    assert_query(copy, "SELECT DISTINCT typeof(value) FROM xattr", "blob;");
    meta_close(copy);

    /* A table that does not exist, a kind of value that does not, and an end that comes early. */
    for (size_t at = 0; at < 3; at++) {
        uint8_t kept = bytes.data[at];
        struct reader in = {bytes.data, at < 2 ? bytes.len : bytes.len - 1, false};
        bytes.data[at] = at < 2 ? 200 : kept;
        copy = empty_volume("b.db");
        assert_int_equal(meta_image_load(copy, META_FORMAT_NEWEST, from_reader, &in), -EBADMSG);
        meta_close(copy);
        bytes.data[at] = kept;
    }
    free(bytes.data);
    free(saved);
    meta_close(meta);
}

static void test_a_deleted_volume_file_is_noticed_and_can_be_copied(void **state)
{
    struct meta *meta = sample_volume("a.db"), *copy;
    char *saved = all_rows(meta);

    (void)state;
    assert_false(meta_moved(meta));
    assert_ok(unlink("a.db"));
    assert_true(meta_moved(meta));
    assert_ok(meta_copy_to(meta, "copy.db"));
    meta_close(meta);
    assert_ok(meta_open("copy.db", META_WRITE, &copy));
    assert_ok(meta_check_integrity(copy));
    assert_rows(copy, saved);
    free(saved);
    meta_close(copy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_the_schema_has_nothing_that_replay_mishandles),
        cmocka_unit_test(test_what_is_no_usable_volume_is_refused),
        cmocka_unit_test(test_any_change_to_a_page_is_noticed),
        cmocka_unit_test(test_a_damaged_header_is_not_taken_for_another_format),
        cmocka_unit_test(test_a_damaged_log_is_never_believed),
        cmocka_unit_test(test_no_row_is_read_after_a_failure),
        cmocka_unit_test(test_another_program_may_fold_the_log_into_the_file),
        cmocka_unit_test(test_a_cut_replays_elsewhere_and_inverts),
        cmocka_unit_test(test_a_malformed_changeset_is_refused),
        cmocka_unit_test(test_only_what_was_saved_survives),
        cmocka_unit_test(test_a_save_that_the_disk_refuses_can_be_repeated),
        cmocka_unit_test(test_an_image_holds_the_rows_saved_when_it_was_opened),
        cmocka_unit_test(test_a_deleted_volume_file_is_noticed_and_can_be_copied),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
