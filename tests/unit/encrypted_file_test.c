/* The volume file of an encrypted volume: its pages, its log, its head and its copies. */
#include "fs/heal/heal.h"
#include "fs/store/unlock.h"
#include "meta/changes.h"
#include "meta/pages.h"
#include "meta/sql.h"
#include "tests/unit/key_fixture.h"

#include <sys/stat.h>
#include <unistd.h>

#define SECRET "a name that nobody may see"
#define PAGE_AT(index) (META_HEAD_BYTES + (index)*PAGE_BYTES)

static struct store *store; /* Only for its cipher. */
static const struct meta_cipher *cipher;

static int enter(void **state)
{
    int err = scratch_enter(state);

    make_encrypted_volume(2, 1, 1);
    store = open_volume();
    cipher = unlock_file_cipher(store);
    return err;
}

static int leave(void **state)
{
    assert_ok(store_close(store));
    return scratch_leave(state);
}

#define FILE_TEST(test) cmocka_unit_test_setup_teardown(test, enter, leave)

/* Add that many KiB of rows, and save them at `seq`. */
static void add_secrets(struct meta *meta, unsigned kib, uint64_t seq)
{
    char *sql =
        mem_printf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %u)"
                   " INSERT INTO symlink (target)"
                   " SELECT CAST(printf('%%-1000s', '" SECRET "') AS BLOB) FROM n",
                   kib);
    uint8_t *changes;
    size_t len;

    assert_ok(sql_script(meta, sql));
    assert_ok(meta_cut(meta, &changes, &len));
    assert_ok(meta_save(meta, (struct meta_position){.seq = seq}, NULL, 0));
    free(changes);
    free(sql);
}

static struct meta *new_file(const struct meta_cipher *with, unsigned kib)
{
    struct meta *meta;

    assert_ok(meta_create_with("db", FORMAT_NEWEST, with, &meta));
    add_secrets(meta, kib, 1);
    return meta;
}

/* The record that the file has reached if all of it is sound, or else the error. */
static int64_t inspect(const char *path)
{
    struct meta_position position = {0};
    struct meta *meta;

    int err = meta_open_with(path, META_READ, cipher, &meta);
    if (!err)
        err = meta_check_integrity(meta);
    if (!err)
        err = meta_position(meta, &position);
    meta_close(meta);
    return err ? err : (int64_t)position.seq;
}

struct open_files {
    unsigned with_secret;
    off_t nameless_bytes;
};

/* By descriptor, since a temporary file has no name. */
static struct open_files search_open_files(void)
{
    struct open_files found = {0};
    struct stat st;

    for (int fd = STDERR_FILENO + 1; fd < 256; fd++) {
        if (fstat(fd, &st) != 0 || !S_ISREG(st.st_mode))
            continue;
        uint8_t *data = mem_zalloc((size_t)st.st_size + 1, 1);
        ssize_t len = pread(fd, data, (size_t)st.st_size, 0);
        if (len > 0 && memmem(data, (size_t)len, SECRET, strlen(SECRET)))
            found.with_secret++;
        if (st.st_nlink == 0)
            found.nameless_bytes += st.st_size;
        free(data);
    }
    return found;
}

/* Returns how many files held the secret, at the worst moment. */
static unsigned use_every_kind_of_file(const struct meta_cipher *with)
{
    struct meta *meta = new_file(with, 3000);

    assert_ok(meta_sync(meta));
    add_secrets(meta, 10, 2);
    unsigned worst = search_open_files().with_secret;
    meta_close(meta);

    /* The copy outgrows SQLite's cache. Changing it would fill a rollback journal, and a sort of
     * more than the cache goes to a file of its own. */
    assert_ok(meta_open_with("db", META_READ, with, &meta));
    assert_ok(meta_move_to_copy(meta));
    assert_ok(sql_script(meta, "PRAGMA cache_size = 10; UPDATE symlink SET ino = -ino"));
    sqlite3_stmt *sort;
    assert_ok(sqlite3_prepare_v2(meta->db, "SELECT target FROM symlink ORDER BY ino % 7, target",
                                 -1, &sort, NULL));
    assert_int_equal(sqlite3_step(sort), SQLITE_ROW);
    struct open_files found = search_open_files();
    assert_true(found.nameless_bytes > 2000000);
    assert_ok(sqlite3_finalize(sort));
    assert_ok(meta_check_integrity(meta));
    meta_close(meta);
    assert_ok(unlink("db"));
    return (unsigned)max_u64(worst, found.with_secret);
}

static void test_no_file_holds_a_plain_byte(void **state)
{
    (void)state;
    assert_true(use_every_kind_of_file(NULL) >= 3); /* So the search does find them. */
    assert_int_equal(use_every_kind_of_file(cipher), 0);
}

static void test_the_index_of_the_log_stays_in_memory(void **state)
{
    struct meta *meta = new_file(cipher, 100);
    struct stat st;

    (void)state;
    assert_ok(stat("db-shm", &st));
    assert_true(st.st_size < 8);
    meta_close(meta);
}

static void test_a_changed_or_moved_page_is_damage(void **state)
{
    (void)state;
    meta_close(new_file(cipher, 100));
    struct writer sound = load_file("db");
    off_t last = (off_t)sound.len - PAGE_BYTES;
    assert_int_equal(inspect("db"), 1);

    const off_t places[] = {PAGE_AT(0) + 20, PAGE_AT(1) - 1, last + 100, last + PAGE_BYTES - 30};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        flip_bytes("db", places[i]);
        assert_int_equal(inspect("db"), -EUCLEAN);
        flip_bytes("db", places[i]);
    }
    overwrite_file("db", last, sound.data + last - PAGE_BYTES, PAGE_BYTES);
    assert_int_equal(inspect("db"), -EUCLEAN);
    assert_ok(truncate("db", last + 100));
    assert_int_equal(inspect("db"), -EUCLEAN);
    free(sound.data);
}

static void test_the_log_serves_after_a_crash(void **state)
{
    struct meta *meta = new_file(cipher, 20);
    struct stat first;

    (void)state;
    assert_ok(stat("db-wal", &first));
    add_secrets(meta, 20, 2);
    copy_file("db", "crashed");
    copy_file("db-wal", "crashed-wal");
    meta_close(meta);
    assert_int_equal(inspect("crashed"), 2);

    /* As a power cut in a fold may leave it: the log has the page that is torn. */
    flip_bytes("crashed", PAGE_AT(0) + 3000);
    assert_int_equal(inspect("crashed"), 2);

    /* A frame that is torn ends the log, even if that is in its header. */
    flip_bytes("crashed-wal", first.st_size + 2);
    assert_int_equal(inspect("crashed"), 1);
}

static void test_a_deleted_file_is_written_again_with_its_head(void **state)
{
    (void)state;
    put_bytes(store, 2, 0, 1000, 1);
    assert_ok(unlink("v"));
    assert_ok(store_close(store));
    assert_int_equal(store_peek_encryption("v"), STORE_ENCRYPTED);
    store = open_volume();
    assert_false(store_findings(store).head_damaged);
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
}

static int run_fsck(bool fix, struct heal_findings *found)
{
    struct heal_fsck_options options = {.fix = fix, .store = writing};

    options.store.salvage = fix;
    return heal_fsck("v", &options, NULL, found);
}

static void test_fsck_tells_damage_from_a_wrong_key(void **state)
{
    /* The magic word, a key slot, the head's padding, and a page. */
    static const off_t places[] = {2, 70, 4000, PAGE_AT(0) + 500};
    struct heal_findings found;

    (void)state;
    put_bytes(store, 2, 0, 1000, 1);
    assert_ok(store_close(store));
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        flip_bytes("v", places[i]);
        struct writer before = load_file("v");
        offer_passphrase("wrong");
        assert_int_equal(run_fsck(true, &found), -EKEYREJECTED);
        offer_passphrase(NULL);
        assert_int_equal(run_fsck(true, &found), -ENOKEY);
        struct writer after = load_file("v");
        assert_int_equal(after.len, before.len);
        assert_memory_equal(after.data, before.data, before.len);
        free(before.data);
        free(after.data);

        offer_passphrase("right");
        assert_ok(run_fsck(true, &found));
        assert_true(found.errors_found > 0);
        assert_int_equal(found.errors_fixed, found.errors_found);
        assert_ok(run_fsck(false, &found));
        assert_int_equal(found.errors_found, 0);
    }
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FILE_TEST(test_no_file_holds_a_plain_byte),
        FILE_TEST(test_the_index_of_the_log_stays_in_memory),
        FILE_TEST(test_a_changed_or_moved_page_is_damage),
        FILE_TEST(test_the_log_serves_after_a_crash),
        FILE_TEST(test_a_deleted_file_is_written_again_with_its_head),
        FILE_TEST(test_fsck_tells_damage_from_a_wrong_key),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
