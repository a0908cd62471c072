/* The spool: what is on the disk at each moment, and what our own and other connections see. */
#include "meta/image.h"
#include "meta/pages.h"
#include "meta/spool.h"
#include "meta/spool_io.h"
#include "meta/xattr.h"
#include "tests/unit/meta_fixture.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define SPOOL_TEST(test) cmocka_unit_test_setup_teardown(test, scratch_enter, scratch_leave)
#define VALUE_BYTES (64 * KIB)
#define VALUES_TO_FOLD 130 /* With these, the log is long enough to be folded. */

/* What the disk does with the spool's own calls. SQLite's do not come here. */
static struct {
    int write_error;
    bool loses_pages; /* Of the database: their writes seem to work, and the sync then fails. */
    void (*before_step)(void);
    unsigned syncs;
} disk;

ssize_t __real_pwrite64(int fd, const void *data, size_t len, int64_t offset);
ssize_t __wrap_pwrite64(int fd, const void *data, size_t len, int64_t offset);
int __real_fdatasync(int fd);
int __wrap_fdatasync(int fd);

static bool is_database(int fd)
{
    struct stat open, named;

    return !fstat(fd, &open) && !stat("a.db", &named) && open.st_ino == named.st_ino;
}

ssize_t __wrap_pwrite64(int fd, const void *data, size_t len, int64_t offset)
{
    if (disk.before_step)
        disk.before_step();
    if (disk.write_error) {
        errno = disk.write_error;
        return -1;
    }
    if (disk.loses_pages && is_database(fd))
        return (ssize_t)len;
    return __real_pwrite64(fd, data, len, offset);
}

int __wrap_fdatasync(int fd)
{
    disk.syncs++;
    if (disk.loses_pages && is_database(fd)) {
        errno = EIO;
        return -1;
    }
    return __real_fdatasync(fd);
}

/* At position 1, with no values. */
static struct meta *start(void)
{
    memset(&disk, 0, sizeof disk);
    struct meta *meta = sample_volume("a.db");

    assert_ok(meta_sync(meta));
    return meta;
}

static void save_values(struct meta *meta, uint64_t seq, unsigned count)
{
    static uint8_t value[VALUE_BYTES];
    char name[32];

    for (unsigned i = 0; i < count; i++) {
        snprintf(name, sizeof name, "user.%u.%u", (unsigned)seq, i);
        memset(value, (int)(seq + i), sizeof value);
        assert_ok(meta_xattr_set(meta, 2, name, value, sizeof value));
    }
    meta_spool_begin(meta);
    save(meta, seq, NULL, NULL);
    meta_spool_end(meta);
}

static void assert_holds(struct meta *meta, uint64_t seq, unsigned values)
{
    struct meta_position position;
    char *count = mem_printf("%u;", values);

    assert_ok(sqlite3_db_release_memory(meta->db));
    assert_ok(meta_check_integrity(meta));
    assert_ok(meta_position(meta, &position));
    assert_int_equal(position.seq, seq);
    assert_query(meta, "SELECT count(*) FROM xattr WHERE ino = 2", count);
    free(count);
}

/* The files as a kill would leave them. A child copies them, which costs us no locks. */
static struct meta *open_copy(void)
{
    struct meta *copy;

    assert_ok(system("cp a.db b.db && cp a.db-wal b.db-wal")); // NOLINT(cert-env33-c)
    assert_ok(meta_open("b.db", META_READ, &copy));
    return copy;
}

static void assert_disk_holds(uint64_t seq, unsigned values)
{
    struct meta *copy = open_copy();

    assert_holds(copy, seq, values);
    meta_close(copy);
}

static int count_bytes(void *arg, const void *data, size_t len)
{
    (void)data;
    *(size_t *)arg += len;
    return 0;
}

static void test_a_save_and_its_fold_can_be_read_before_they_are_written(void **state)
{
    struct meta *meta = start();
    struct meta_image *image;
    size_t image_bytes = 0;

    (void)state;
    save_values(meta, 2, VALUES_TO_FOLD);
    assert_int_equal(meta->log_frames, 0);
    assert_disk_holds(1, 0);
    assert_holds(meta, 2, VALUES_TO_FOLD);
    assert_ok(meta_image_open(meta, &image));
    assert_ok(meta_image_write(image, count_bytes, &image_bytes));
    meta_image_close(image);
    assert_true(image_bytes > VALUES_TO_FOLD * VALUE_BYTES);

    assert_ok(meta_spool_write(meta));
    assert_int_equal(disk.syncs, 3); /* The log's header, its frames, and the database. */
    assert_int_equal(meta_spool_bytes(meta), 0);
    assert_disk_holds(2, VALUES_TO_FOLD);
    meta_close(meta);
}

static unsigned steps_seen, crashes_at[4];

static void crash_now_and_then(void)
{
    struct meta_position position;

    /* Those of a short save are few, and come last. */
    if (steps_seen++ % 101 != 0 && disk.syncs < 3)
        return;
    struct meta *copy = open_copy();
    assert_ok(meta_position(copy, &position));
    assert_in_range(position.seq, 1, 2);
    assert_holds(copy, position.seq, position.seq == 1 ? 0 : VALUES_TO_FOLD);
    crashes_at[position.seq]++;
    meta_close(copy);
}

static void test_a_crash_between_two_steps_leaves_a_whole_save(void **state)
{
    struct meta *meta = start();

    (void)state;
    save_values(meta, 2, VALUES_TO_FOLD);
    disk.before_step = crash_now_and_then;
    assert_ok(meta_spool_write(meta));
    save_values(meta, 3, 2); /* This starts the log again, over the old frames. */
    assert_ok(meta_spool_write(meta));
    disk.before_step = NULL;
    assert_true(crashes_at[1] > 0 && crashes_at[2] > 0);
    assert_disk_holds(3, VALUES_TO_FOLD + 2);
    meta_close(meta);
}

static void test_pages_are_written_again_after_a_failed_sync(void **state)
{
    struct meta *meta = start();

    (void)state;
    save_values(meta, 2, VALUES_TO_FOLD);
    disk.loses_pages = true;
    assert_int_equal(meta_spool_write(meta), -EIO);
    assert_holds(meta, 2, VALUES_TO_FOLD);
    disk.loses_pages = false;
    assert_ok(meta_spool_write(meta));
    save_values(meta, 3, 1);
    assert_ok(meta_spool_write(meta));
    assert_disk_holds(3, VALUES_TO_FOLD + 1);
    meta_close(meta);
}

static void test_so_are_those_of_a_fold_that_a_reader_cut_short(void **state)
{
    struct meta *meta = start();
    struct meta_image *image;

    (void)state;
    save_values(meta, 2, 4);
    assert_ok(meta_spool_write(meta));
    assert_ok(meta_image_open(meta, &image));
    save_values(meta, 3, VALUES_TO_FOLD);
    disk.loses_pages = true;
    assert_int_equal(meta_spool_write(meta), -EIO);
    disk.loses_pages = false;
    assert_ok(meta_spool_write(meta));
    meta_image_close(image);
    assert_ok(meta_sync(meta));
    assert_disk_holds(3, VALUES_TO_FOLD + 4);
    meta_close(meta);
}

static void test_nothing_overtakes_what_the_disk_refuses(void **state)
{
    struct meta *meta = start();

    (void)state;
    save_values(meta, 2, 1);
    disk.write_error = ENOSPC;
    assert_int_equal(meta_spool_write(meta), -ENOSPC);
    assert_int_equal(meta_save(meta, (struct meta_position){.seq = 3}, NULL, 0), -EAGAIN);
    assert_int_equal(meta_sync(meta), -EAGAIN);
    assert_disk_holds(1, 0);

    disk.write_error = 0;
    assert_ok(meta_save(meta, (struct meta_position){.seq = 3}, NULL, 0));
    assert_disk_holds(3, 1);
    meta_close(meta);
}

/* SQLite believes that it has folded the log, and would delete it. */
static void test_closing_keeps_a_log_whose_fold_was_refused(void **state)
{
    struct meta *meta = start();

    (void)state;
    save_values(meta, 2, VALUES_TO_FOLD);
    disk.loses_pages = true;
    meta_close(meta);
    disk.loses_pages = false;
    assert_ok(meta_open("a.db", META_WRITE, &meta));
    assert_holds(meta, 2, VALUES_TO_FOLD);
    meta_close(meta);
}

static void test_a_save_that_does_not_fit_goes_to_the_disk(void **state)
{
    struct meta *meta = start();
    unsigned count = SPOOL_BYTES_MAX / VALUE_BYTES + 1;

    (void)state;
    save_values(meta, 2, count);
    assert_in_range(meta_spool_bytes(meta), 0, SPOOL_BYTES_MAX);
    assert_disk_holds(2, count);
    meta_close(meta);
}

static void test_a_read_is_pieced_together_from_the_disk_and_the_steps(void **state)
{
    struct meta *meta = start();
    struct spool *spool = meta->spool;
    int64_t size, end;
    char got[12];

    (void)state;
    assert_int_equal(spool_size(spool, SPOOL_LOG, &size), SPOOL_PASS);
    meta_spool_begin(meta);
    end = 4 * MIB;
    assert_ok(spool_write(spool, SPOOL_LOG, "abcdefgh", 8, end));
    meta_spool_end(meta);
    assert_ok(meta_spool_write(meta));

    meta_spool_begin(meta);
    assert_ok(spool_write(spool, SPOOL_LOG, "123456", 6, end + 2));
    assert_ok(spool_truncate(spool, SPOOL_LOG, end + 5));
    assert_ok(spool_write(spool, SPOOL_LOG, "XYZ", 3, end + 7));
    meta_spool_end(meta);
    assert_ok(spool_size(spool, SPOOL_LOG, &size));
    assert_int_equal(size, end + 10);
    for (unsigned round = 0; round < 2; round++) {
        assert_int_equal(spool_read_through(spool, SPOOL_LOG, got, sizeof got, end),
                         SQLITE_IOERR_SHORT_READ);
        assert_memory_equal(got, "ab123\0\0XYZ\0\0", sizeof got);
        assert_ok(meta_spool_write(meta));
    }
    meta_close(meta);
}

/* Another process with plain SQLite. Whenever it is told to, it reads the file's position, and
 * answers with that digit, with '!' for an error, or first with 'w' if it has to wait. */
struct other {
    pid_t pid;
    int orders, answers;
};

static int answer_fd;
static bool said_waiting;

static int sleep_and_say_so(sqlite3_vfs *vfs, int us)
{
    (void)vfs;
    if (!said_waiting && write(answer_fd, "w", 1) != 1)
        _exit(1);
    said_waiting = true;
    usleep((unsigned)us);
    return us;
}

static int take_digit(void *arg, int count, char **values, char **names)
{
    (void)count, (void)names;
    *(char *)arg = values[0][0];
    return 0;
}

static void serve_orders(int orders)
{
    sqlite3 *db = NULL;
    char answer;

    sqlite3_vfs_find(NULL)->xSleep = sleep_and_say_so;
    while (read(orders, &answer, 1) == 1) {
        if (!db && sqlite3_open("a.db", &db))
            _exit(1);
        if (sqlite3_exec(db, "SELECT seq FROM local", take_digit, &answer, NULL))
            answer = '!';
        if (write(answer_fd, &answer, 1) != 1)
            _exit(1);
    }
    _exit(0);
}

/* Call this before the file is opened: no connection may be carried across a fork. */
static struct other start_other(void)
{
    int orders[2], answers[2];

    assert_ok(pipe2(orders, O_CLOEXEC));
    assert_ok(pipe2(answers, O_CLOEXEC));
    pid_t pid = fork();
    assert_true(pid >= 0);
    if (!pid) {
        close(orders[1]);
        answer_fd = answers[1];
        serve_orders(orders[0]);
    }
    close(orders[0]);
    close(answers[1]);
    return (struct other){pid, orders[1], answers[0]};
}

static char next_answer(const struct other *other)
{
    char answer;

    assert_int_equal(read(other->answers, &answer, 1), 1);
    return answer;
}

static char ask(const struct other *other)
{
    assert_int_equal(write(other->orders, "?", 1), 1);
    return next_answer(other);
}

static void test_another_process_never_sees_the_index_ahead_of_the_log(void **state)
{
    struct other other = start_other();
    struct meta *meta = start();
    int status;

    (void)state;
    save_values(meta, 2, 1);
    assert_int_equal(ask(&other), 'w');
    assert_ok(meta_spool_write(meta));
    assert_int_equal(next_answer(&other), '2');

    /* It has the file open now. */
    save_values(meta, 3, 1);
    assert_int_equal(ask(&other), '3');

    close(other.orders);
    assert_int_equal(waitpid(other.pid, &status, 0), other.pid);
    assert_int_equal(status, 0);
    close(other.answers);
    save_values(meta, 4, 1);
    assert_true(meta_spool_bytes(meta) > 0);
    meta_close(meta);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SPOOL_TEST(test_another_process_never_sees_the_index_ahead_of_the_log),
        SPOOL_TEST(test_a_save_and_its_fold_can_be_read_before_they_are_written),
        SPOOL_TEST(test_a_crash_between_two_steps_leaves_a_whole_save),
        SPOOL_TEST(test_pages_are_written_again_after_a_failed_sync),
        SPOOL_TEST(test_so_are_those_of_a_fold_that_a_reader_cut_short),
        SPOOL_TEST(test_nothing_overtakes_what_the_disk_refuses),
        SPOOL_TEST(test_closing_keeps_a_log_whose_fold_was_refused),
        SPOOL_TEST(test_a_save_that_does_not_fit_goes_to_the_disk),
        SPOOL_TEST(test_a_read_is_pieced_together_from_the_disk_and_the_steps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
