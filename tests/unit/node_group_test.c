/* Shards that share their syncs on a spinning disk. The linker sends the calls through here. */
#include "tests/unit/node_fixture.h"

#include "fs/base/clock.h"
#include "fs/node/sys_device.h"

#include <sys/stat.h>
#include <unistd.h>

#define SHARD_BYTES (256 * KIB)

static struct node *node;

/* Calls are letters: Write, sync of a File or a Directory, reName. A write of a user's shard, which
 * is longer than the others, is U. */
static struct mutex lock = MUTEX_INITIALIZER(LOCK_LEAF);
static char trace[256];
static atomic_int blocked_call, failing_call, calls_before_failure;
static atomic_uint write_ms, blocked_threads, threads_in_line;

static int called(char call)
{
    mutex_lock(&lock);
    size_t len = strlen(trace);
    if (len + 1 < sizeof trace)
        trace[len] = call;
    mutex_unlock(&lock);

    if (blocked_call == call) {
        blocked_threads++;
        while (blocked_call == call)
            clock_sleep_ms(1);
        blocked_threads--;
    }
    return failing_call == call && calls_before_failure-- == 0 ? -EIO : 0;
}

#define DECLARE_WRAP(type, name, parameters)                                                       \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters

DECLARE_WRAP(ssize_t, sys_write, (int fd, const struct iovec *parts, unsigned count, uint64_t at));
DECLARE_WRAP(int, sys_sync, (int fd));
DECLARE_WRAP(int, sys_rename, (int from_dir, const char *from, int to_dir, const char *to));
DECLARE_WRAP(int, sys_device_identify,
             (const char *path, const struct sys_stat *st, struct sys_device *out));
DECLARE_WRAP(void, cond_wait_ms, (pthread_cond_t * cond, struct mutex *mutex, uint64_t ms));

ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t at)
{
    int err = called(parts[0].iov_len > SHARD_BYTES ? 'U' : 'W');

    clock_sleep_ms(write_ms);
    return err ? err : __real_sys_write(fd, parts, count, at);
}

int __wrap_sys_sync(int fd)
{
    struct stat st;
    int err = called(!fstat(fd, &st) && S_ISDIR(st.st_mode) ? 'D' : 'F');

    return err ? err : __real_sys_sync(fd);
}

int __wrap_sys_rename(int from_dir, const char *from, int to_dir, const char *to)
{
    int err = called('N');

    return err ? err : __real_sys_rename(from_dir, from, to_dir, to);
}

int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    (void)path;
    *out = (struct sys_device){.space = st->device, .drive = st->device, .rotating = true};
    return 0;
}

void __wrap_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms)
{
    bool in_line = mutex->rank == LOCK_DIR_GROUP;

    if (in_line)
        threads_in_line++;
    __real_cond_wait_ms(cond, mutex, ms);
    if (in_line)
        threads_in_line--;
}

static void await_count(const atomic_uint *count, unsigned want)
{
    for (unsigned ms = 0; *count != want; ms++) {
        assert_true(ms < 30000);
        clock_sleep_ms(1);
    }
}

/* NULL only clears it. */
static void assert_trace(const char *want)
{
    char got[sizeof trace];

    mutex_lock(&lock);
    memcpy(got, trace, sizeof trace);
    memset(trace, 0, sizeof trace);
    mutex_unlock(&lock);
    if (want)
        assert_string_equal(got, want);
}

static struct node_io *start_new(const char *name, size_t len, enum put_kind kind)
{
    struct slice data = pattern(0, len, 0);
    struct node_io *io = node_put_new(node, name, &data, 1, kind);

    buf_unref(data.buf);
    return io;
}

static void stage(const char *name)
{
    assert_io(start_new(name, SHARD_BYTES, PUT_NEW_UNSYNCED), 0);
}

/* The directories "shards/3e" and "shards/3f" are there, and durable. */
static void start(unsigned deadline_ms)
{
    blocked_call = failing_call = 0;
    write_ms = 0;
    node = open_labelled("n", (struct node_options){.deadline_ms = 60000});
    node_close(node);
    node = open_node("n", (struct node_options){.deadline_ms = deadline_ms});
    node_stretch_deadline(node, 100);
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_io(start_put(node, "shards/3e/first", 4096, 0), 0);
    assert_io(start_put(node, "shards/3f/first", 4096, 0), 0);
    node_stretch_deadline(node, 1);
    assert_trace(NULL);
}

/* The first put is stopped in its write, and the others are in line behind it. */
static void line_up(struct node_io *ios[], const char *const names[], unsigned count)
{
    blocked_call = 'W';
    for (unsigned i = 0; i < count; i++) {
        ios[i] = start_put(node, names[i], SHARD_BYTES, 0);
        await_count(&blocked_threads, 1);
        await_count(&threads_in_line, i);
    }
}

static void finish_all(struct node_io *const ios[], unsigned count, int want)
{
    for (unsigned i = 0; i < count; i++)
        assert_io(ios[i], want);
}

static const char *const names[] = {"shards/3f/a", "shards/3f/b", "shards/3f/c", "shards/3f/d",
                                    "shards/3f/e", "shards/3f/f", "shards/3f/g", "shards/3f/h"};

static void test_a_synced_put_takes_the_staged_ones_along(void **state)
{
    (void)state;
    start(60000);
    stage("shards/3f/a");
    stage("shards/3e/b");
    assert_trace("WW");
    assert_io(start_new("shards/3f/c", SHARD_BYTES, PUT_NEW), 0);
    assert_trace("WFFFDD");

    stage("shards/3f/d");
    assert_io(node_sync(node, "shards/3f/a"), 0);
    assert_io(node_sync(node, "shards/3e/b"), 0);
    assert_trace("W");
    assert_io(node_sync(node, "shards/3f/d"), 0);
    assert_trace("FD");
    assert_reads(node, "shards/3e/b", 0, MIB, SHARD_BYTES, 0);
    node_close(node);
}

static void test_rebuilt_shards_are_all_synced_before_any_has_its_name(void **state)
{
    struct node_io *ios[4];

    (void)state;
    start(60000);
    line_up(ios, names, 4);
    blocked_call = 0;
    finish_all(ios, 4, 0);
    assert_trace("WWWWFFFFNNNND");
    node_close(node);
}

static void test_two_puts_of_one_name_both_succeed(void **state)
{
    struct node_io *ios[2];

    (void)state;
    start(60000);
    line_up(ios, (const char *const[]){names[0], names[0]}, 2);
    blocked_call = 0;
    finish_all(ios, 2, 0);
    node_close(node);
}

static void test_a_failed_sync_reaches_those_whom_it_concerns(void **state)
{
    static const struct {
        char call;
        int results[3];
    } rows[] = {{'F', {-EIO, 0, 0}}, {'D', {-EIO, 0, -EIO}}};
    static const char *const staged[] = {"shards/3f/a", "shards/3e/b", "shards/3f/c"};

    (void)state;
    start(60000);
    for (size_t row = 0; row < COUNT_OF(rows); row++) {
        for (size_t i = 0; i < COUNT_OF(staged); i++)
            stage(staged[i]);
        calls_before_failure = 0;
        failing_call = rows[row].call;
        for (size_t i = COUNT_OF(staged); i-- > 0;)
            assert_io(node_sync(node, staged[i]), rows[row].results[i]);
        failing_call = 0;
        assert_int_equal(access("n/shards/3f/a", F_OK), -1);
        for (size_t i = 0; i < COUNT_OF(staged); i++)
            assert_io(node_remove(node, staged[i]), 0);
    }
    node_close(node);
}

static void test_a_staged_shard_that_is_lost_meanwhile_is_not_called_durable(void **state)
{
    (void)state;
    start(60000);
    stage("shards/3f/a");
    assert_int_equal(unlink("n/shards/3f/a"), 0);
    assert_io(node_sync(node, "shards/3f/a"), -ENOENT);

    stage("shards/3f/b");
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_fails(node_sync(node, "shards/3f/b"), -ENODEV, "before shards/3f/b was synced");

    stage("shards/3f/c");
    assert_int_equal(unlink("n/label"), 0);
    assert_fails(node_sync(node, "shards/3f/c"), -ENODEV, "label");
    node_close(node);
}

static void test_waiting_in_line_for_longer_than_the_deadline_is_no_hang(void **state)
{
    struct node_io *ios[8];

    (void)state;
    start(2000);
    write_ms = 350;
    for (unsigned i = 0; i < 8; i++)
        ios[i] = start_put(node, names[i], SHARD_BYTES, 0);
    finish_all(ios, 8, 0);
    assert_false(node_take_hang(node));
    node_close(node);
}

static void test_a_hung_put_fails_those_in_line_which_then_write_nothing(void **state)
{
    struct node_io *ios[3];

    (void)state;
    start(500);
    node_stretch_deadline(node, 100);
    line_up(ios, names, 3);
    node_stretch_deadline(node, 1);
    finish_all(ios, 3, -ETIMEDOUT);
    await_count(&threads_in_line, 0);

    node_stretch_deadline(node, 100);
    blocked_call = 0;
    for (unsigned ms = 0; node_finish(node_probe(node)) && ms < 30000; ms++)
        clock_sleep_ms(1);
    assert_trace("WFND");
    assert_io(start_put(node, names[1], SHARD_BYTES, 0), 0);
    node_close(node);
}

static void test_users_pass_a_rebuild_but_leave_it_its_share(void **state)
{
    struct node_io *ios[7];

    (void)state;
    start(60000);
    node_set_thread_share(20);
    line_up(ios, names, 3);
    node_set_thread_share(0);
    for (unsigned i = 3; i < 7; i++) {
        ios[i] = start_new(names[i], 2 * SHARD_BYTES, PUT_NEW_UNSYNCED);
        await_count(&threads_in_line, i);
    }
    blocked_call = 0;
    finish_all(ios, 7, 0);
    assert_trace("WUWUUWFFFFFFNNNDU");
    node_close(node);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, scratch_enter, scratch_leave)
    const struct CMUnitTest tests[] = {
        TEST(test_a_synced_put_takes_the_staged_ones_along),
        TEST(test_rebuilt_shards_are_all_synced_before_any_has_its_name),
        TEST(test_two_puts_of_one_name_both_succeed),
        TEST(test_a_failed_sync_reaches_those_whom_it_concerns),
        TEST(test_a_staged_shard_that_is_lost_meanwhile_is_not_called_durable),
        TEST(test_waiting_in_line_for_longer_than_the_deadline_is_no_hang),
        TEST(test_a_hung_put_fails_those_in_line_which_then_write_nothing),
        TEST(test_users_pass_a_rebuild_but_leave_it_its_share),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
