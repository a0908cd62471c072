/* Readers do not wait for a commit. Each test stops one at a chosen step, for as long as it takes
 * another thread to read. If that had to wait, the test would never end, and the alarm fails it. */
#include "fs/store/parts.h"
#include "meta/sharing.h"
#include "tests/unit/files_fixture.h"

#include <sched.h>
#include <stdatomic.h>
#include <unistd.h>

#define ALARM_S 120
#define FILE_BYTES (2 * MIB)
#define VALUE_BYTES (60 * KIB)

enum step {
    NO_STEP,
    CUTTING,
    WRITING_SPOOL,
    CHECKING_LOG,
    WRITING_JOURNAL,
};

static enum step stop_at;
static uint64_t file;

/* The other threads only note what they saw, since cmocka's checks are for one. */
static struct {
    pthread_t reader, writer;
    atomic_bool has_read, writer_waits, has_written;
    bool read_right, written_meanwhile;
    int access_err;
} others;

static _Thread_local bool is_writer;

void __real_sharing_give_way(struct meta *meta);
void __wrap_sharing_give_way(struct meta *meta);
int __real_meta_spool_write(struct meta *meta);
int __wrap_meta_spool_write(struct meta *meta);
int __real_pages_check_frame(struct meta *meta, int frame);
int __wrap_pages_check_frame(struct meta *meta, int frame);
int __real_journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh);
int __wrap_journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh);
void __real_cond_wait(pthread_cond_t *cond, struct mutex *mutex);
void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex);

static bool count_name(void *arg, const char *name, const struct files_entry *entry,
                       uint64_t cookie)
{
    (void)name, (void)entry, (void)cookie;
    ++*(unsigned *)arg;
    return true;
}

static bool reads_right(void)
{
    struct files_entry entry;
    struct statvfs space;
    struct stat st;
    char text[8];
    size_t done, len;
    unsigned names = 0;
    uint64_t hole;

    return !files_lookup(files, ROOT, "file", &entry) && entry.st.st_ino == file &&
           !files_getattr(files, file, &st) && st.st_size == FILE_BYTES &&
           !files_read(files, file, 0, text, 5, &done) && done == 5 && !memcmp(text, "hello", 5) &&
           !files_readdir(files, ROOT, 0, false, count_name, &names) && names == 4 &&
           !files_listxattr(files, file, true, NULL, 0, &len) &&
           !files_seek(files, file, 0, SEEK_HOLE, &hole) && !files_statfs(files, &space);
}

static void *run_reader(void *arg)
{
    others.read_right = reads_right();
    others.access_err = files_try_accessed(files, file);
    others.has_read = true;
    return arg;
}

static void *run_writer(void *arg)
{
    is_writer = true;
    store_lock(store);
    others.has_written = true;
    store_unlock(store);
    return arg;
}

void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex)
{
    if (is_writer)
        others.writer_waits = true;
    __real_cond_wait(cond, mutex);
}

/* `cutting` is NULL unless this thread holds the lock, and has to give way. */
static void let_others_try(enum step step, struct meta *cutting)
{
    if (step != stop_at)
        return;
    stop_at = NO_STEP;
    assert_ok(thread_start(&others.writer, "writer", run_writer, NULL));
    assert_ok(thread_start(&others.reader, "reader", run_reader, NULL));
    while (!others.has_read || (!cutting && !others.writer_waits && !others.has_written)) {
        if (cutting)
            __real_sharing_give_way(cutting);
        sched_yield();
    }
    others.written_meanwhile = others.has_written;
}

void __wrap_sharing_give_way(struct meta *meta)
{
    let_others_try(CUTTING, meta);
    __real_sharing_give_way(meta);
}

int __wrap_meta_spool_write(struct meta *meta)
{
    let_others_try(WRITING_SPOOL, NULL);
    return __real_meta_spool_write(meta);
}

int __wrap_pages_check_frame(struct meta *meta, int frame)
{
    let_others_try(CHECKING_LOG, NULL);
    return __real_pages_check_frame(meta, frame);
}

int __wrap_journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh)
{
    let_others_try(WRITING_JOURNAL, NULL);
    return __real_journal_append(journal, seq, body, fresh);
}

/* Change enough rows for the next commit to save, and for that to fold the log. */
static void change_much(uint64_t dir)
{
    static const char value[VALUE_BYTES];
    char name[16];

    for (unsigned i = 0; i < 150; i++) {
        snprintf(name, sizeof name, "%u", i);
        assert_ok(files_setxattr(files, make(dir, name, S_IFREG | 0644), "user.a", value,
                                 sizeof value, 0));
    }
}

static void read_during(enum step step)
{
    static const char data[FILE_BYTES] = "hello";
    size_t done;

    memset(&others, 0, sizeof others);
    file = make(ROOT, "file", S_IFREG | 0644);
    assert_ok(files_write(files, file, 0, data, sizeof data, &done));
    volume_crash(STORE_WRITE); /* Its bytes are now on the nodes alone. */
    change_much(make(ROOT, "dir", S_IFDIR | 0755));

    alarm(ALARM_S);
    stop_at = step;
    assert_ok(files_sync(files));
    assert_int_equal(stop_at, NO_STEP);
    thread_join(others.reader);
    thread_join(others.writer);
    alarm(0);
    assert_true(others.read_right);

    /* Until the rows are cut and saved, nobody may change one. */
    bool open_to_writers = step == WRITING_JOURNAL;
    assert_int_equal(others.written_meanwhile, open_to_writers);
    assert_int_equal(others.access_err, open_to_writers ? 0 : -EAGAIN);

    volume_crash(STORE_WRITE);
    assert_int_equal(inode_count(), 153);
}

static void test_reading_while_the_changed_rows_are_taken(void **state)
{
    (void)state;
    read_during(CUTTING);
}

static void test_reading_while_a_save_waits_for_the_disk(void **state)
{
    (void)state;
    read_during(WRITING_SPOOL);
}

static void test_reading_while_the_log_is_read_for_a_fold(void **state)
{
    (void)state;
    read_during(CHECKING_LOG);
}

static void test_reading_while_the_record_is_written(void **state)
{
    (void)state;
    read_during(WRITING_JOURNAL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        files_test(test_reading_while_the_changed_rows_are_taken),
        files_test(test_reading_while_a_save_waits_for_the_disk),
        files_test(test_reading_while_the_log_is_read_for_a_fold),
        files_test(test_reading_while_the_record_is_written),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
