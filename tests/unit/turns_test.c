/* How users and background work share a disk. In the first tests one thread plays both: where one
 * side would wait, the other does its next step, so nothing depends on timing. */
#include "fs/base/clock.h"
#include "fs/node/sys_device.h"
#include "fs/node/turns.h"
#include "tests/unit/node_fixture.h"

#define SHARD_BYTES (16 * MIB)

static _Thread_local void (*instead_of_waiting)(void);

/* The test holds up reads of this length, and counts those that are made. */
static atomic_size_t held_len, longest_read, longest_write;
static atomic_uint reads_running, most_reads_running;

uint64_t __wrap_clock_ms(void);
void __real_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms);
void __wrap_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms);
int __real_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out);
int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out);
ssize_t __real_sys_read(int fd, void *data, size_t len, uint64_t offset);
ssize_t __wrap_sys_read(int fd, void *data, size_t len, uint64_t offset);
ssize_t __real_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);

/* Users count as near for two seconds, and have to stay so however slow this machine is. */
uint64_t __wrap_clock_ms(void)
{
    return 1000000;
}

void __wrap_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms)
{
    if (!instead_of_waiting) {
        __real_cond_wait_ms(cond, mutex, ms);
        return;
    }
    mutex_unlock(mutex);
    instead_of_waiting();
    mutex_lock(mutex);
}

int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    int err = __real_sys_device_identify(path, st, out);

    out->rotating = true;
    return err;
}

ssize_t __wrap_sys_read(int fd, void *data, size_t len, uint64_t offset)
{
    unsigned running = ++reads_running;

    if (running > most_reads_running)
        most_reads_running = running;
    if (len > longest_read)
        longest_read = len;
    while (len == held_len)
        clock_sleep_ms(1);
    ssize_t result = __real_sys_read(fd, data, len, offset);
    reads_running--;
    return result;
}

ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    size_t len = 0;

    for (unsigned i = 0; i < count; i++)
        len += parts[i].iov_len;
    if (len > longest_write)
        longest_write = len;
    return __real_sys_write(fd, parts, count, offset);
}

static struct turns *turns;
static struct request user, background;
static uint64_t user_bytes, background_bytes;

static void enter_user(void)
{
    user = (struct request){.op = OP_READ, .bytes = SHARD_BYTES};
    turns_enter(turns, &user);
}

/* A stream, which always has its next read queued. */
static void step_user(void)
{
    turns_leave(&user);
    user_bytes += SHARD_BYTES;
    enter_user();
}

static void step_background(void)
{
    background_bytes += turns_next_piece(&background, background.bytes - background_bytes);
}

static void begin(unsigned share_percent)
{
    turns = turns_new();
    turns_set_rotating(turns, true);
    user_bytes = 0;
    background_bytes = 0;
    background =
        (struct request){.op = OP_READ, .bytes = 4000 * MIB, .share_percent = share_percent};
    turns_enter(turns, &background);
    enter_user();
}

static void end(void)
{
    instead_of_waiting = NULL;
    turns_leave(&user);
    turns_leave(&background);
    turns_free(turns);
}

static void assert_share_is_kept(unsigned percent)
{
    uint64_t all = user_bytes + background_bytes;

    assert_in_range(background_bytes * 100 / all, percent - 3, percent + 3);
}

static void test_background_work_gives_way_to_a_stream_beyond_its_share(void **state)
{
    static const unsigned shares[] = {10, 35, 75};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(shares); i++) {
        begin(shares[i]);
        instead_of_waiting = step_user;
        while (background_bytes < 2000 * MIB)
            step_background();
        assert_share_is_kept(shares[i]);
        end();
    }
}

static void test_a_stream_waits_for_the_background_to_have_its_share(void **state)
{
    (void)state;
    begin(35);
    instead_of_waiting = step_background;
    while (user_bytes < 2000 * MIB) {
        turns_wait_for_background(&user);
        step_user();
    }
    assert_share_is_kept(35);
    end();
}

static void fail_to_wait(void)
{
    fail_msg("a request waits for a disk that has nothing else to do");
}

static void test_neither_side_waits_once_the_other_has_gone(void **state)
{
    (void)state;
    begin(75);
    instead_of_waiting = fail_to_wait;
    step_user(); /* That earns the background a turn, which it does not use. */
    turns_leave(&background);
    turns_wait_for_background(&user);

    turns_leave(&user);
    turns_enter(turns, &background);
    while (background_bytes < 200 * MIB)
        step_background();
    end();
}

static void test_nobody_waits_for_a_request_that_is_behind_a_detach(void **state)
{
    struct request detach = {.op = OP_DETACH};

    (void)state;
    begin(35);
    turns_enter(turns, &detach);
    instead_of_waiting = fail_to_wait;
    while (background_bytes < 200 * MIB)
        step_background();
    turns_leave(&detach);

    instead_of_waiting = step_user;
    step_background();
    assert_true(user_bytes > 0);
    end();
}

static struct node *open_spinning_node(void)
{
    struct node *node = open_labelled("node", (struct node_options){0});

    assert_true(probe_now(node).rotating);
    assert_io(start_put(node, "shards/00/a", SHARD_BYTES, 1), 0);
    longest_read = 0;
    most_reads_running = 0;
    return node;
}

static void test_background_reads_go_one_at_a_time_in_pieces_and_users_go_past(void **state)
{
    struct node_io *ios[6];

    (void)state;
    struct node *node = open_spinning_node();
    held_len = 256 * KIB;
    node_set_thread_share(35);
    for (size_t i = 0; i < COUNT_OF(ios); i++)
        ios[i] = start_read(node, "shards/00/a", 0, held_len);
    node_set_thread_share(0);
    while (reads_running == 0)
        clock_sleep_ms(1);
    assert_reads(node, "shards/00/a", 0, 512 * KIB, 512 * KIB, 1);
    held_len = 0;
    for (size_t i = 0; i < COUNT_OF(ios); i++)
        assert_io(ios[i], 0);
    assert_int_equal(most_reads_running, 2);

    node_set_thread_share(35);
    assert_reads(node, "shards/00/a", 0, SHARD_BYTES, SHARD_BYTES, 1);
    node_set_thread_share(0);
    assert_in_range(longest_read, MIB, SHARD_BYTES / 3);
    node_close(node);
}

static void test_a_background_put_goes_in_pieces_wherever_its_parts_end(void **state)
{
    const size_t ends[] = {20 * KIB, MIB, 6 * MIB + 4 * KIB, SHARD_BYTES, SHARD_BYTES + 100};
    struct slice whole = pattern(0, SHARD_BYTES + 100, 2), parts[COUNT_OF(ends)];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(ends); i++) {
        size_t start = i > 0 ? ends[i - 1] : 0;
        parts[i] = (struct slice){whole.buf, start, ends[i] - start};
    }
    struct node *node = open_spinning_node();
    assert_int_equal(longest_write, SHARD_BYTES); /* A user's is not cut up. */

    longest_write = 0;
    assert_reads(node, "shards/00/a", 0, 4 * KIB, 4 * KIB, 1);
    node_set_thread_share(35);
    assert_io(node_put(node, "shards/00/b", parts, COUNT_OF(parts)), 0);
    node_set_thread_share(0);
    assert_in_range(longest_write, MIB, SHARD_BYTES / 3);
    assert_reads(node, "shards/00/b", 0, SHARD_BYTES + MIB, SHARD_BYTES + 100, 2);
    buf_unref(whole.buf);
    node_close(node);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_background_work_gives_way_to_a_stream_beyond_its_share),
        cmocka_unit_test(test_a_stream_waits_for_the_background_to_have_its_share),
        cmocka_unit_test(test_neither_side_waits_once_the_other_has_gone),
        cmocka_unit_test(test_nobody_waits_for_a_request_that_is_behind_a_detach),
        cmocka_unit_test(test_background_reads_go_one_at_a_time_in_pieces_and_users_go_past),
        cmocka_unit_test(test_a_background_put_goes_in_pieces_wherever_its_parts_end),
    };

    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
