/* Directory nodes whose system calls hang or fail. The linker sends those calls through here. */
#include "tests/unit/node_fixture.h"

#include "fs/base/clock.h"
#include "fs/node/sys.h"

#include <sys/stat.h>
#include <unistd.h>

static const struct node_options threaded = {.deadline_ms = 60000};
static const struct node_options inline_io = {.inline_io = true};

/* Calls are letters: Write, Read, sync of a File or a Directory, datasYnc, reName, direct On. */
static struct mutex lock = MUTEX_INITIALIZER(LOCK_LEAF);
static char trace[256];
static atomic_int blocked_call, failing_call, failure, failures_left;
static atomic_uint waiting;

static int called(char call)
{
    mutex_lock(&lock);
    size_t len = strlen(trace);
    if (call != 'O' && len + 1 < sizeof trace)
        trace[len] = call;
    mutex_unlock(&lock);

    if (blocked_call == call) {
        waiting++;
        while (blocked_call == call)
            clock_sleep_ms(1);
        waiting--;
    }
    return failing_call == call && failures_left-- > 0 ? failure : 0;
}

static void fail_calls(char call, int err, int times)
{
    failure = err;
    failures_left = times;
    failing_call = call;
}

static void await_waiting(unsigned count)
{
    for (unsigned ms = 0; waiting != count && ms < 30000; ms++)
        clock_sleep_ms(1);
    assert_int_equal(waiting, count);
}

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

static char sync_letter(int fd)
{
    struct stat st;

    return !fstat(fd, &st) && S_ISDIR(st.st_mode) ? 'D' : 'F';
}

#define WRAP(type, name, letter, parameters, arguments)                                            \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        int err = called(letter);                                                                  \
        return err ? err : __real_##name arguments;                                                \
    }

WRAP(ssize_t, sys_write, 'W', (int fd, const struct iovec *parts, unsigned count, uint64_t at),
     (fd, parts, count, at))
WRAP(ssize_t, sys_read, 'R', (int fd, void *data, size_t len, uint64_t at), (fd, data, len, at))
WRAP(int, sys_sync, sync_letter(fd), (int fd), (fd))
WRAP(int, sys_datasync, 'Y', (int fd), (fd))
WRAP(int, sys_rename, 'N', (int a, const char *from, int b, const char *to), (a, from, b, to))
WRAP(int, sys_direct, direct ? 'O' : 'o', (int fd, bool direct), (fd, direct))

static int setup(void **state)
{
    blocked_call = failing_call = 0;
    assert_trace(NULL);
    return scratch_enter(state);
}

/* Leaves out 'o', which depends on the filesystem under the test. */
static void assert_order(const char *want)
{
    char *to = trace;

    for (const char *from = trace; *from; from++)
        if (*from != 'o')
            *to++ = *from;
    *to = '\0';
    assert_trace(want);
}

static void test_syncs_come_in_order(void **state)
{
    struct node *node = open_labelled("a/n", inline_io);

    (void)state;
    assert_order("DDWFND");
    assert_io(start_put(node, "shards/3f/x", 4096, 0), 0);
    assert_order("DDWFND");
    assert_io(start_put(node, "shards/3f/y", 4096, 0), 0);
    assert_order("WFND");
    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_order("DWYD");
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), 0);
    assert_order("WY");

    /* Directories that were deleted, or that an earlier process made, are synced again. */
    remove_tree("a/n/shards/3f");
    assert_io(start_put(node, "shards/3f/x", 4096, 0), 0);
    assert_order("DWFND");
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_io(start_put(node, "shards/3f/x", 4096, 0), 0);
    assert_order("DDWFND");
    node_close(node);
}

static _Thread_local unsigned looks_until_unblocking;

/* A thread that waits for a request looks at this clock once in each round of its wait. */
uint64_t __real_clock_running_ms(void);
uint64_t __wrap_clock_running_ms(void);

uint64_t __wrap_clock_running_ms(void)
{
    if (looks_until_unblocking > 0 && --looks_until_unblocking == 0)
        blocked_call = 0;
    return __real_clock_running_ms();
}

static void test_a_listing_that_is_not_wanted_ends_early(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    assert_io(start_put(node, "shards/3e/x", 4096, 0), 0);
    assert_io(start_put(node, "shards/3f/x", 4096, 0), 0);
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    assert_trace(NULL);

    /* The first listing after attaching syncs each directory that it has been through. */
    blocked_call = 'D';
    struct node_io *io = node_list(node, "shards/");
    await_waiting(1);
    looks_until_unblocking = 2; /* The first round tells the request that it is not wanted. */
    atomic_bool unwanted = true;
    assert_int_equal(node_wait_unless(io, &unwanted, UINT64_MAX), -ECANCELED);
    node_io_free(io);
    assert_order("D");
    assert_io(node_list(node, "shards/"), 0);
    assert_order("DD");
    node_close(node);
}

static void test_no_put_passes_an_unsynced_directory(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    assert_trace(NULL);
    blocked_call = 'D';
    struct node_io *first = start_put(node, "journal/a", 4096, 0);
    await_waiting(1);
    struct node_io *second = start_put(node, "journal/b", 4096, 0);
    clock_sleep_ms(100);
    assert_trace("D");
    blocked_call = 0;
    assert_io(first, 0);
    assert_io(second, 0);
    node_close(node);
}

static void test_a_failed_put_keeps_the_old_object(void **state)
{
    struct node *node = open_labelled("n", inline_io);

    (void)state;
    assert_io(start_put(node, "root", 4096, 1), 0);
    for (const char *call = "WFN"; *call; call++) {
        fail_calls(*call, -EIO, 1);
        assert_fails(start_put(node, "root", 4096, 2), -EIO, "root");
        assert_reads(node, "root", 0, 4096, 4096, 1);
    }
    fail_calls('D', -EIO, 1);
    assert_io(start_put(node, "root", 4096, 2), -EIO);
    fail_calls('Y', -ENOSPC, 1);
    assert_io(start_append(node, "a", 0, 4096, 2), -ENOSPC);
    fail_calls('R', -ETIMEDOUT, 1);
    assert_io(start_read(node, "root", 0, 4096), -ETIMEDOUT);
    node_close(node);
    assert_int_equal(unlink("n/root") | unlink("n/a") | unlink("n/label") | rmdir("n"), 0);
}

static void test_a_put_into_a_node_that_goes_meanwhile_fails(void **state)
{
    struct node *node = open_labelled("n", threaded);

    (void)state;
    blocked_call = 'D';
    struct node_io *io = start_put(node, "root", 4096, 0);
    await_waiting(1);
    remove_tree("n");
    blocked_call = 0;
    assert_io(io, -ENODEV);
    node_close(node);
}

static void test_a_full_disk_spends_the_reserve(void **state)
{
    struct node *node = open_labelled("n", inline_io);

    (void)state;
    assert_io(node_set_ballast(node, MIB), 0);
    fail_calls('W', -ENOSPC, 1);
    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0); /* It gives up only the zeros. */
    assert_int_equal(access("n/.piggyfs-reserve", F_OK), 0);
    fail_calls('W', -ENOSPC, 2);
    assert_io(start_append(node, "journal/a", 4096, 4096, 0), 0);
    assert_int_equal(access("n/.piggyfs-reserve", F_OK), -1);
    assert_reads(node, "journal/a", 0, MIB, 8192, 0);

    assert_io(node_set_ballast(node, MIB), 0);
    fail_calls('W', -ENOSPC, 1);
    assert_io(start_put(node, "root", 4096, 0), 0);
    assert_int_equal(access("n/.piggyfs-reserve", F_OK), -1);

    /* The last parts are kept from shards, and go to other writes one at a time. */
    fail_calls('W', -EDQUOT, 2);
    assert_io(start_put(node, "shards/3f/x", 4096, 0), -ENOSPC);
    assert_int_equal(access("n/.piggyfs-reserve-last0", F_OK), 0);
    fail_calls('W', -EDQUOT, 2);
    assert_io(start_put(node, "root", 4096, 0), 0);
    assert_int_equal(access("n/.piggyfs-reserve-last0", F_OK), -1);
    assert_int_equal(access("n/.piggyfs-reserve-last1", F_OK), 0);
    fail_calls('W', -EDQUOT, 5);
    assert_io(start_put(node, "root", 4096, 0), -ENOSPC);
    assert_int_equal(node_counts(node).refusals, 11);
    node_close(node);
}

static void test_direct_io_may_be_refused(void **state)
{
    struct node *node = open_labelled("n", inline_io);

    (void)state;
    assert_io(start_put(node, "root", 4096, 0), 0);
    bool has_direct_io = trace[strlen(trace) - 5] != 'o';
    for (const char *call = has_direct_io ? "OWR" : "O"; *call; call++) {
        fail_calls(*call, -EINVAL, *call == 'O' ? 2 : 1);
        assert_io(start_put(node, "root", 8192, (unsigned)*call), 0);
        assert_reads(node, "root", 4096, 8192, 4096, (unsigned)*call);
        assert_true(failures_left <= 0);
    }
    node_close(node);
}

static void test_small_requests_pass_large_puts(void **state)
{
    struct node *node = open_labelled("n", threaded);
    struct node_io *puts[20];

    (void)state;
    blocked_call = 'F';
    for (unsigned i = 0; i < COUNT_OF(puts); i++)
        puts[i] = start_put(node, i % 2 ? "a" : "b", 256 * KIB, i);
    await_waiting(8);
    assert_reads(node, NODE_LABEL, 0, MIB, 10, 0);
    assert_io(start_append(node, "journal/a", 0, 4096, 0), 0);
    assert_true(probe_now(node).attached);

    struct node_io *detach = node_detach(node);
    blocked_call = 0;
    for (unsigned i = 0; i < COUNT_OF(puts); i++)
        assert_int_equal(node_finish(puts[i]), 0);
    assert_io(detach, 0);
    node_close(node);
}

static void test_a_hung_node_fails_fast_until_it_answers(void **state)
{
    struct node *node = open_labelled("n", threaded);
    struct node_io *reads[20];

    (void)state;
    node_close(node);
    node = open_node("n", (struct node_options){.deadline_ms = 500});
    node_stretch_deadline(node, 100); /* The short one is only for calls that are meant to hang. */
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), 0);
    node_stretch_deadline(node, 1);
    blocked_call = 'R';
    for (unsigned i = 0; i < COUNT_OF(reads); i++)
        reads[i] = start_read(node, NODE_LABEL, 0, 4096);
    for (unsigned i = COUNT_OF(reads); i-- > 0;)
        assert_fails(reads[i], -ETIMEDOUT, "does not answer");
    assert_io(node_remove(node, NODE_LABEL), -ETIMEDOUT);

    node_stretch_deadline(node, 100);
    blocked_call = 0;
    for (unsigned ms = 0; node_finish(node_probe(node)) && ms < 30000; ms++)
        clock_sleep_ms(1);
    assert_reads(node, NODE_LABEL, 0, 4096, 10, 0);

    /* Closing does not wait, and the hold goes once the request returns. */
    await_waiting(0);
    blocked_call = 'R';
    node_io_free(start_read(node, NODE_LABEL, 0, 4096));
    await_waiting(1);
    node_stretch_deadline(node, 1);
    node_close(node);
    node = open_node("n", threaded);
    assert_io(node_attach(node, NODE_HOLD_EXCLUSIVE, false), -EBUSY);
    blocked_call = 0;
    for (unsigned ms = 0; node_finish(node_attach(node, NODE_HOLD_SHARED, false)) && ms < 30000;
         ms++)
        clock_sleep_ms(1);
    assert_true(probe_now(node).attached);
    node_close(node);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, setup, scratch_leave)
    const struct CMUnitTest tests[] = {
        TEST(test_syncs_come_in_order),
        TEST(test_a_listing_that_is_not_wanted_ends_early),
        TEST(test_no_put_passes_an_unsynced_directory),
        TEST(test_a_failed_put_keeps_the_old_object),
        TEST(test_a_put_into_a_node_that_goes_meanwhile_fails),
        TEST(test_a_full_disk_spends_the_reserve),
        TEST(test_direct_io_may_be_refused),
        TEST(test_small_requests_pass_large_puts),
        TEST(test_a_hung_node_fails_fast_until_it_answers),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
