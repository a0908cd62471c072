/* What the store promises when several things happen at once, which the simulation cannot show, for
 * it has one thread. Each test stops one activity at a chosen call and runs the other there, so
 * nothing depends on timing. */
#include "fs/base/pool.h"
#include "fs/heal/heal.h"
#include "tests/unit/store_fixture.h"

#include <glob.h>
#include <semaphore.h>
#include <unistd.h>

#define SEGMENT (4 * SHARD)
#define SHARD_FILES "n*/shards/*/*"
#define FILE_INO 2

static struct store *store;
static struct heal *heal;

/* A test sets these to be called before a shard is written or read, and before a thread waits. */
static _Thread_local void (*before_put)(const char *name);
static _Thread_local void (*before_read)(void);
static _Thread_local void (*instead_of_waiting)(void);

struct job {
    void (*run)(void *arg);
    void *arg;
};

/* While this is set, work for a pool is put aside, as if the pool's threads were busy. */
static bool pools_are_stalled;
static struct job *stalled_jobs;
static size_t stalled_count;

struct node_io *__real_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count);
struct node_io *__wrap_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count);
struct node_io *__real_node_put_new(struct node *node, const char *name, const struct slice *parts,
                                    unsigned count, enum put_kind kind);
struct node_io *__wrap_node_put_new(struct node *node, const char *name, const struct slice *parts,
                                    unsigned count, enum put_kind kind);
struct node_io *__real_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
void __real_pool_run(struct pool *pool, void (*run)(void *arg), void *arg);
void __wrap_pool_run(struct pool *pool, void (*run)(void *arg), void *arg);
void __real_cond_wait(pthread_cond_t *cond, struct mutex *mutex);
void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex);
void __real_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms);
void __wrap_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms);
void __real_clock_sleep_ms(uint64_t ms);
void __wrap_clock_sleep_ms(uint64_t ms);

static bool is_shard(const char *name)
{
    return strncmp(name, "shards/", strlen("shards/")) == 0;
}

struct node_io *__wrap_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count)
{
    if (before_put && is_shard(name))
        before_put(name);
    return __real_node_put(node, name, parts, count);
}

struct node_io *__wrap_node_put_new(struct node *node, const char *name, const struct slice *parts,
                                    unsigned count, enum put_kind kind)
{
    if (before_put)
        before_put(name);
    return __real_node_put_new(node, name, parts, count, kind);
}

struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into)
{
    if (before_read && is_shard(name))
        before_read();
    return __real_node_read(node, name, offset, into);
}

void __wrap_pool_run(struct pool *pool, void (*run)(void *arg), void *arg)
{
    if (!pools_are_stalled) {
        __real_pool_run(pool, run, arg);
        return;
    }
    stalled_jobs = mem_grow(stalled_jobs, stalled_count, sizeof *stalled_jobs);
    stalled_jobs[stalled_count++] = (struct job){run, arg};
}

/* Whoever waits on a condition must expect to wake for no reason, so it is enough to return. */
static bool ran_instead_of_waiting(struct mutex *mutex)
{
    if (!instead_of_waiting)
        return false;
    mutex_unlock(mutex);
    instead_of_waiting();
    mutex_lock(mutex);
    return true;
}

void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex)
{
    if (!ran_instead_of_waiting(mutex))
        __real_cond_wait(cond, mutex);
}

void __wrap_cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms)
{
    if (!ran_instead_of_waiting(mutex))
        __real_cond_wait_ms(cond, mutex, ms);
}

void __wrap_clock_sleep_ms(uint64_t ms)
{
    if (instead_of_waiting)
        instead_of_waiting();
    else
        __real_clock_sleep_ms(ms);
}

static void start(uint64_t shard_bytes)
{
    struct store_shape shape = {.k = 4, .r = 2};

    before_put = NULL;
    instead_of_waiting = NULL;
    pools_are_stalled = false;
    stalled_count = 0;
    assert_ok(store_shape_settle(&shape, 6));
    assert_ok(store_create("v", node_names, 6, &shape, shard_bytes, &writing));
    store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
}

static void finish(void)
{
    heal_close(heal);
    assert_ok(store_close(store));
}

/* Besides mending, it deletes the shards that no row names. */
static void repair(void)
{
    struct heal_repair_counts counts;

    assert_ok(heal_repair(heal, NULL, &counts));
}

static struct {
    pthread_t thread;
    sem_t stopped, may_go_on;
    int result;
} reader;

static void stop_reader(void)
{
    before_read = NULL;
    if (sem_post(&reader.stopped) || sem_wait(&reader.may_go_on))
        die("a semaphore failed");
}

static void *read_file(void *arg)
{
    (void)arg;
    before_read = stop_reader;
    reader.result = check_bytes(store, FILE_INO, 0, SEGMENT, 1);
    return NULL;
}

static void let_reader_finish(void)
{
    instead_of_waiting = NULL;
    assert_ok(sem_post(&reader.may_go_on));
    thread_join(reader.thread);
}

static void test_shards_are_not_deleted_under_a_reader(void **state)
{
    (void)state;
    start(SHARD);
    put_bytes(store, FILE_INO, 0, SEGMENT, 1);
    assert_ok(store_commit(store));
    assert_int_equal(count_files(SHARD_FILES), 6);

    /* The reader has looked the segment up, and has not read a byte of it. */
    assert_ok(sem_init(&reader.stopped, 0, 0));
    assert_ok(sem_init(&reader.may_go_on, 0, 0));
    assert_ok(thread_start(&reader.thread, "reader", read_file, NULL));
    assert_ok(sem_wait(&reader.stopped));

    put_bytes(store, FILE_INO, 0, SEGMENT, 0);
    instead_of_waiting = let_reader_finish;
    repair();
    if (instead_of_waiting)
        let_reader_finish();
    assert_ok(reader.result);
    assert_int_equal(count_files(SHARD_FILES), 0);
    finish();
}

static void repair_before_last_shard(const char *name)
{
    if (strcmp(strrchr(name, '.'), ".05") != 0)
        return;
    before_put = NULL;
    assert_int_equal(count_files(SHARD_FILES), 5);
    repair();
}

static void test_shards_that_are_being_written_are_not_taken_for_strays(void **state)
{
    (void)state;
    start(SHARD);
    before_put = repair_before_last_shard;
    put_bytes(store, FILE_INO, 0, SEGMENT, 1);
    assert_null(before_put);
    assert_int_equal(count_files(SHARD_FILES), 6);
    assert_ok(check_bytes(store, FILE_INO, 0, SEGMENT, 1));
    finish();
}

/* The serial numbers of the segments whose shards were written, one digit for each shard. */
static char rebuilt[32];

static void note_rebuilt(const char *name)
{
    size_t len = strlen(rebuilt);

    assert_true(len + 1 < sizeof rebuilt);
    rebuilt[len] = strchr(name, '-')[-1];
}

static void delete_shard(unsigned serial, unsigned index)
{
    char *pattern = mem_printf("n*/shards/*/*0000%u-*.%02u", serial, index);
    glob_t found;

    assert_ok(glob(pattern, 0, NULL, &found));
    assert_int_equal(found.gl_pathc, 1);
    assert_ok(unlink(found.gl_pathv[0]));
    globfree(&found);
    free(pattern);
}

static void test_repair_begins_with_the_segments_that_are_nearest_to_loss(void **state)
{
    (void)state;
    start(SHARD);
    put_bytes(store, FILE_INO, 0, 5 * SEGMENT, 1);
    assert_ok(store_commit(store));
    for (unsigned serial = 1; serial <= 5; serial++)
        delete_shard(serial, 0);
    delete_shard(2, 1);
    delete_shard(4, 5);

    before_put = note_rebuilt;
    repair();
    before_put = NULL;
    assert_string_equal(rebuilt, "2244135");
    finish();
}

static uint64_t bytes_in_memory;

static void run_stalled_jobs(void)
{
    assert_true(stalled_count > 0); /* Or the wait would never end. */
    for (size_t i = 0; i < stalled_count; i++) {
        struct job job = stalled_jobs[i];
        job.run(job.arg);
    }
    free(stalled_jobs);
    stalled_jobs = NULL;
    stalled_count = 0;
    bytes_in_memory = 0;
}

/* The disks write nothing until the writer waits for them, and it must before it passes `limit`. */
static void assert_writer_waits_within(uint64_t shard_bytes, uint64_t limit)
{
    const size_t piece = 512 * KIB;
    uint64_t written = 0;

    start(shard_bytes);
    bytes_in_memory = 0;
    pools_are_stalled = true;
    instead_of_waiting = run_stalled_jobs;
    for (; written <= limit; written += piece) {
        put_bytes(store, FILE_INO, written, piece, 1);
        bytes_in_memory += piece;
        assert_in_range(bytes_in_memory, 0, limit);
    }
    instead_of_waiting = NULL;
    pools_are_stalled = false;
    if (stalled_count)
        run_stalled_jobs();
    assert_ok(check_bytes(store, FILE_INO, written - piece, piece, 1));
    finish();
}

static void test_slow_disks_hold_a_writer_back_after_32_short_segments(void **state)
{
    (void)state;
    assert_writer_waits_within(SHARD, (32 + 1) * SEGMENT);
}

static void test_slow_disks_hold_a_writer_back_after_48_mib_of_long_segments(void **state)
{
    (void)state;
    assert_writer_waits_within(2 * MIB, 48 * MIB + 4 * (2 * MIB));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_shards_are_not_deleted_under_a_reader),
        STORE_TEST(test_shards_that_are_being_written_are_not_taken_for_strays),
        STORE_TEST(test_repair_begins_with_the_segments_that_are_nearest_to_loss),
        STORE_TEST(test_slow_disks_hold_a_writer_back_after_32_short_segments),
        STORE_TEST(test_slow_disks_hold_a_writer_back_after_48_mib_of_long_segments),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
