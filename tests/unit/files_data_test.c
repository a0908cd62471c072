/* Bytes, holes, work in batches, and prefetching. Three calls out of fs/files are wrapped, so that
 * a test can act between two batches, fill the volume, and see what is fetched ahead. */
#include "meta/extent.h"
#include "tests/unit/files_fixture.h"

#include <linux/falloc.h>
#include <unistd.h>

#define BLOCK FILES_BLOCK_BYTES
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
#define MODEL_BYTES (96 * BLOCK)
#define FRAGMENTS ((uint64_t)5 * META_EXTENT_BATCH)

static void (*on_pause)(void); /* Called once. */
static uint64_t subject, room_after_deleting, prefetched_bytes;
static jmp_buf crash_point;

static void (*on_grow)(void); /* Runs once, before the next write. */

void __wrap_clock_sleep_ms(uint64_t ms);
int __wrap_store_read_ahead_unlock(struct store *from, const struct store_run *runs, size_t count,
                                   void *out, struct store_ahead *ahead);
int __real_store_read_ahead_unlock(struct store *from, const struct store_run *runs, size_t count,
                                   void *out, struct store_ahead *ahead);
int __wrap_store_begin(struct store *in, enum store_intent intent, size_t bytes,
                       struct meta **meta);
int __real_store_begin(struct store *in, enum store_intent intent, size_t bytes,
                       struct meta **meta);

void __wrap_clock_sleep_ms(uint64_t ms)
{
    void (*act)(void) = on_pause;

    (void)ms;
    on_pause = NULL;
    if (act)
        act();
}

int __wrap_store_read_ahead_unlock(struct store *from, const struct store_run *runs, size_t count,
                                   void *out, struct store_ahead *ahead)
{
    for (size_t i = 0; i < ahead->count; i++)
        if (!ahead->runs[i].optional)
            prefetched_bytes += ahead->runs[i].run.length;
    return __real_store_read_ahead_unlock(from, runs, count, out, ahead);
}

int __wrap_store_begin(struct store *in, enum store_intent intent, size_t bytes, struct meta **meta)
{
    void (*act)(void) = intent == STORE_GROW ? on_grow : NULL;
    struct stat st;

    if (act) {
        on_grow = NULL;
        act();
    }
    if (intent == STORE_GROW && room_after_deleting &&
        files_getattr(files, room_after_deleting, &st) == 0)
        return -ENOSPC;
    return __real_store_begin(in, intent, bytes, meta);
}

static void write_at(uint64_t ino, uint64_t offset, const void *data, size_t len)
{
    size_t done;

    assert_ok(files_write(files, ino, offset, data, len, &done));
    assert_int_equal(done, len);
}

static void assert_reads_as(uint64_t ino, uint64_t offset, size_t len, const void *want,
                            size_t want_len)
{
    uint8_t *got = mem_zalloc(len + 1, 1);
    size_t done;

    memset(got, 0xaa, len);
    assert_ok(files_read(files, ino, offset, got, len, &done));
    assert_int_equal(done, want_len);
    assert_ok(memcmp(got, want, done));
    free(got);
}

static int set_size(uint64_t ino, uint64_t size)
{
    struct stat st = {.st_size = (off_t)size};

    return files_setattr(files, ino, FILES_SET_SIZE, &st, &st);
}

/* A file as an array, in which only the bytes of holes are 0. */
struct model {
    uint64_t ino, size;
    uint8_t bytes[2 * MODEL_BYTES];
};

static uint64_t pick(unsigned *seed, uint64_t below)
{
    return (uint64_t)rand_r(seed) % below;
}

static void change_at_random(struct model *file, const struct model *other, unsigned *seed)
{
    uint64_t at = pick(seed, MODEL_BYTES), len = 1 + pick(seed, MODEL_BYTES >> pick(seed, 14));
    uint64_t from = pick(seed, MODEL_BYTES), done;
    unsigned choice = (unsigned)pick(seed, 12);

    if (choice == 0) {
        assert_ok(set_size(file->ino, at));
        memset(file->bytes + at, 0, sizeof file->bytes - at);
        file->size = at;
        return;
    }
    if (choice <= 3) {
        int mode = choice == 1 ? FALLOC_FL_ZERO_RANGE : PUNCH;
        assert_ok(files_fallocate(files, file->ino, mode, at, len));
        memset(file->bytes + at, 0, len);
        len = mode == PUNCH ? 0 : len;
    } else if (choice == 4) {
        assert_ok(files_copy(files, other->ino, from, file->ino, at, len, &done));
        len = min_u64(len, sub_or_0(other->size, from));
        assert_int_equal(done, len);
        memcpy(file->bytes + at, other->bytes + from, len);
    } else {
        for (uint64_t i = 0; i < len; i++)
            file->bytes[at + i] = (uint8_t)(1 + pick(seed, 255));
        write_at(file->ino, at, file->bytes + at, len);
    }
    if (len)
        file->size = max_u64(file->size, at + len);
}

/* A copy may fill the holes of the blocks that it takes, so a hole is only checked to be empty. */
static void assert_holes_are_empty(const struct model *file)
{
    uint64_t at = 0, data = 0;

    while (at < file->size) {
        int err = files_seek(files, file->ino, at, SEEK_DATA, &data);
        assert_true(!err || err == -ENXIO);
        for (; at < (err ? file->size : data); at++)
            if (file->bytes[at])
                fail_msg("byte %llu is in a hole", (unsigned long long)at);
        if (!err)
            assert_ok(files_seek(files, file->ino, data, SEEK_HOLE, &at));
        assert_true(at > data || err);
    }
}

static void test_random_changes_match_an_array(void **state)
{
    static struct model models[2];
    unsigned seed = 1;

    (void)state;
    memset(models, 0, sizeof models);
    models[0].ino = make(ROOT, "a", S_IFREG);
    models[1].ino = make(ROOT, "b", S_IFREG);
    for (unsigned step = 1; step <= 1500; step++) {
        uint64_t which = pick(&seed, 2), at = pick(&seed, MODEL_BYTES);
        struct model *file = &models[which];

        change_at_random(file, &models[!which], &seed);
        if (step % 300 == 0)
            volume_crash(STORE_WRITE);
        assert_reads_as(file->ino, at, BLOCK, file->bytes + at,
                        min_u64(BLOCK, sub_or_0(file->size, at)));
        if (step % 10 == 0) {
            assert_reads_as(file->ino, 0, sizeof file->bytes, file->bytes, file->size);
            assert_holes_are_empty(file);
        }
    }
}

static uint64_t seek(uint64_t ino, uint64_t offset, int whence)
{
    uint64_t found;
    int err = files_seek(files, ino, offset, whence, &found);

    return err ? (uint64_t)err : found;
}

static void test_holes_are_whole_blocks_and_survive_a_copy(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG), copy = make(ROOT, "copy", S_IFREG), done;
    uint64_t far = UINT64_C(1) << 40;

    (void)state;
    write_at(file, BLOCK + 10, "a", 1);
    write_at(file, 3 * BLOCK - 1, "b", 1);
    write_at(file, far, "c", 1);
    assert_ok(set_size(file, 2 * far));
    assert_ok(files_copy(files, file, 0, copy, 0, UINT64_MAX, &done));
    assert_int_equal(done, 2 * far);
    for (uint64_t ino = file; ino <= copy; ino++) {
        assert_int_equal(seek(ino, 5, SEEK_HOLE), 5);
        assert_int_equal(seek(ino, 5, SEEK_DATA), BLOCK);
        assert_int_equal(seek(ino, BLOCK + 20, SEEK_DATA), BLOCK + 20);
        assert_int_equal(seek(ino, BLOCK + 20, SEEK_HOLE), 3 * BLOCK);
        assert_int_equal(seek(ino, 3 * BLOCK, SEEK_DATA), far);
        assert_int_equal(seek(ino, far + BLOCK, SEEK_DATA), -ENXIO);
        assert_int_equal(seek(ino, 2 * far, SEEK_HOLE), -ENXIO);
        assert_in_range(stat_of(ino).st_blocks, 1, 3 * BLOCK / 512);
        assert_reads_as(ino, far - 1, 3, "\0c\0", 3);
    }
}

static uint64_t shrinking;

static void shrink(void)
{
    assert_ok(set_size(shrinking, 1));
}

static void test_a_copy_ends_where_its_source_was_cut_meanwhile(void **state)
{
    uint64_t copy = make(ROOT, "copy", S_IFREG), done;
    bool clones = files_is_frozen(files, FILES_SNAPSHOTS_INO);

    (void)state;
    shrinking = make(ROOT, "file", S_IFREG);
    write_at(shrinking, 0, "a", 1);
    write_at(shrinking, 9 * BLOCK, "b", 1);
    write_at(copy, 9 * BLOCK, "old", 3);
    on_grow = shrink;
    assert_ok(files_copy(files, shrinking, 0, copy, 0, UINT64_MAX, &done));
    assert_int_equal(done, clones ? 1 : BLOCK); /* A copy has read its first block by then. */
    assert_reads_as(copy, 9 * BLOCK, 3, "old", 3);
}

static void test_sizes_stop_at_the_limit(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG);
    size_t done;

    (void)state;
    assert_int_equal(set_size(file, FILES_SIZE_MAX + 1), -EFBIG);
    assert_int_equal(set_size(ROOT, 0), -EISDIR);
    assert_int_equal(files_write(files, file, FILES_SIZE_MAX, "a", 1, &done), -EFBIG);
    assert_int_equal(files_fallocate(files, file, FALLOC_FL_ZERO_RANGE, FILES_SIZE_MAX, 1), -EFBIG);
    assert_int_equal(files_fallocate(files, file, FALLOC_FL_COLLAPSE_RANGE, 0, 1), -EOPNOTSUPP);
    assert_int_equal(files_fallocate(files, file, 0, 0, FILES_SIZE_MAX), -ENOSPC);
    assert_int_equal(stat_of(file).st_size, 0);
    assert_ok(files_fallocate(files, file, 0, 10, 10));
    assert_ok(files_fallocate(files, file, FALLOC_FL_KEEP_SIZE, 0, 100));
    assert_int_equal(stat_of(file).st_size, 20);
    assert_ok(files_write(files, file, FILES_SIZE_MAX - 1, "ab", 2, &done));
    assert_int_equal(done, 1);
    assert_reads_as(file, FILES_SIZE_MAX - 2, 9, "\0a", 2);
}

static void test_appends_make_one_extent(void **state)
{
    uint64_t file = make(ROOT, "file", S_IFREG);
    struct meta_extent list[2];
    size_t count;

    (void)state;
    for (uint64_t i = 0; i < 100; i++)
        write_at(file, 3 * i, "abc", 3);
    int err = meta_extents(store_lock(store), file, 0, 300, list, 2, &count);
    store_unlock(store);
    assert_ok(err);
    assert_int_equal(count, 1);
}

static void make_fragmented(void)
{
    subject = make(ROOT, "file", S_IFREG);
    for (uint64_t i = FRAGMENTS; i-- > 0;)
        write_at(subject, 8 * i, "data", 4);
    assert_int_equal(seek(subject, 0, SEEK_HOLE), 8 * FRAGMENTS - 4);
}

static void crash_now(void)
{
    longjmp(crash_point, 1);
}

static void assert_only_the_start_is_left(void)
{
    static const char want[8 * FRAGMENTS] = "da";

    assert_ok(set_size(subject, sizeof want));
    assert_reads_as(subject, 0, sizeof want, want, sizeof want);
}

static void test_a_truncate_in_batches_is_atomic_across_a_crash(void **state)
{
    (void)state;
    make_fragmented();
    on_pause = crash_now;
    if (!setjmp(crash_point))
        fail_msg("it ended, with %d, in one go", set_size(subject, 2));
    volume_crash(STORE_READ);
    assert_true(stat_of(subject).st_blocks > 1);
    assert_reads_as(subject, 0, 100, "da", 2);
    assert_int_equal(seek(subject, 0, SEEK_HOLE), 2);
    volume_crash(STORE_WRITE);
    assert_int_equal(stat_of(subject).st_blocks, 1);
    assert_only_the_start_is_left();
}

static void test_growing_during_a_truncate_brings_nothing_back(void **state)
{
    (void)state;
    make_fragmented();
    on_pause = assert_only_the_start_is_left;
    assert_ok(set_size(subject, 2));
    assert_null(on_pause);
}

static void unlink_until_crash(void *arg)
{
    (void)arg;
    on_pause = crash_now;
    if (!setjmp(crash_point))
        fail_msg("it ended, with %d, in one go", files_unlink(files, ROOT, "file"));
}

static void test_a_delete_in_batches_is_finished_after_a_crash(void **state)
{
    (void)state;
    make_fragmented();
    assert_false(files_forget(files, subject, 1));
    /* The crash leaves the reaping lock held, by a thread that is then gone. */
    lock_run_as_other_thread(unlink_until_crash, NULL);
    assert_int_equal(inode_count(), 2);
    volume_crash(STORE_WRITE);
    assert_int_equal(inode_count(), 1);
}

static void forget_subject(void)
{
    assert_true(files_forget(files, subject, 1));
}

static void test_a_full_volume_waits_for_a_hold_that_is_about_to_go(void **state)
{
    uint64_t file = make(ROOT, "new", S_IFREG);
    size_t done;

    (void)state;
    subject = make(ROOT, "old", S_IFREG);
    write_at(subject, 0, "old", 3);
    room_after_deleting = subject;
    assert_ok(files_unlink(files, ROOT, "old"));
    assert_int_equal(files_write(files, file, 0, "new", 3, &done), -ENOSPC);
    on_pause = forget_subject;
    write_at(file, 0, "new", 3);
    room_after_deleting = 0;
}

static void test_only_sequential_readers_are_fetched_for(void **state)
{
    static uint8_t zeros[128 * KIB];
    uint64_t file = make(ROOT, "file", S_IFREG), count = 256, size = count * sizeof zeros;
    unsigned seed = 1;

    (void)state;
    for (uint64_t i = 0; i < count; i++)
        write_at(file, i * sizeof zeros, zeros, sizeof zeros);
    prefetched_bytes = 0;
    for (unsigned i = 0; i < 2000; i++)
        assert_reads_as(file, pick(&seed, size / BLOCK) * BLOCK, BLOCK, zeros, BLOCK);
    assert_int_equal(prefetched_bytes, 0);

    /* Each request overtakes the one before it. */
    for (uint64_t i = 0; i < count; i++) {
        assert_reads_as(file, (i ^ 1) * sizeof zeros, sizeof zeros, zeros, sizeof zeros);
        if (i == count / 4)
            assert_in_range(prefetched_bytes, size / 2, size / 4 + 17 * MIB);
    }
    assert_in_range(prefetched_bytes, size - MIB, size);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        files_test(test_random_changes_match_an_array),
        files_test(test_holes_are_whole_blocks_and_survive_a_copy),
        files_test(test_a_copy_ends_where_its_source_was_cut_meanwhile),
        format1_test(test_random_changes_match_an_array),
        format1_test(test_holes_are_whole_blocks_and_survive_a_copy),
        format1_test(test_a_copy_ends_where_its_source_was_cut_meanwhile),
        files_test(test_sizes_stop_at_the_limit),
        files_test(test_appends_make_one_extent),
        files_test(test_a_truncate_in_batches_is_atomic_across_a_crash),
        files_test(test_growing_during_a_truncate_brings_nothing_back),
        files_test(test_a_delete_in_batches_is_finished_after_a_crash),
        files_test(test_a_full_volume_waits_for_a_hold_that_is_about_to_go),
        files_test(test_only_sequential_readers_are_fetched_for),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
