#include "tests/unit/order_fixture.h"

#include "fs/base/clock.h"
#include "fs/heal/sources.h"
#include "fs/node/sys_device.h"
#include "fs/store/parts.h"
#include "meta/check.h"
#include "meta/extent.h"

#include <linux/falloc.h>

#define FILE_BYTES_MAX (16 * SEGMENT)

struct store *store;
struct files *files;
struct heal *heal;
bool disks_spin;
uint64_t copied_bytes;
uint8_t written_bits;
void (*before_copy)(void *arg);
void (*during_copy)(void *arg);

static struct {
    uint64_t ino, size;
    uint8_t *bytes;
} copies[FILES];

static uint64_t now_ms = 1000000, writes;

__typeof__(clock_ms) __wrap_clock_ms;
__typeof__(clock_sleep_ms) __wrap_clock_sleep_ms;
__typeof__(sys_device_identify) __real_sys_device_identify, __wrap_sys_device_identify;
__typeof__(sources_read) __real_sources_read, __wrap_sources_read;

uint64_t __wrap_clock_ms(void)
{
    return now_ms;
}

void __wrap_clock_sleep_ms(uint64_t ms)
{
    now_ms += ms;
}

void pass_ms(uint64_t ms)
{
    now_ms += ms;
}

int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    int err = __real_sys_device_identify(path, st, out);

    out->rotating = disks_spin;
    return err;
}

static void run_once(void (**hook)(void *arg))
{
    void (*work)(void *arg) = *hook;

    *hook = NULL;
    if (work)
        lock_run_as_other_thread(work, NULL);
}

int __wrap_sources_read(struct heal *own, const struct source_run *runs, size_t count,
                        uint8_t *buffer, sources_stop *should_stop, struct map *unread)
{
    run_once(&before_copy);
    int err = __real_sources_read(own, runs, count, buffer, should_stop, unread);
    for (size_t i = 0; i < count && !err; i++)
        copied_bytes += runs[i].len;
    run_once(&during_copy);
    return err;
}

void volume_open(void)
{
    assert_ok(store_open("v", &(struct store_options){.inline_work = true}, &store));
    assert_ok(files_open(store, &files));
    assert_ok(heal_open(store, &(struct heal_options){.norepair = true}, &heal));
    assert_true(heal_step(heal) >= 0);
}

static void volume_close(void)
{
    assert_ok(files_close(files));
    heal_close(heal);
    assert_ok(store_close(store));
}

int volume_make(void **state)
{
    const char *nodes[] = {"n0", "n1", "n2"};
    struct store_shape shape = {.k = 2, .r = 1};
    struct files_entry entry;

    assert_ok(scratch_enter(state));
    disks_spin = true;
    copied_bytes = 0;
    written_bits = UINT8_MAX;
    assert_ok(store_shape_settle(&shape, COUNT_OF(nodes)));
    assert_ok(store_create("v", nodes, COUNT_OF(nodes), &shape, SEGMENT / 2,
                           &(struct store_options){.inline_work = true}));
    volume_open();
    for (unsigned file = 0; file < FILES; file++) {
        const char name[] = {(char)('a' + file), '\0'};

        assert_ok(files_make(files, META_ROOT_INO, name,
                             &(struct files_new){.mode = S_IFREG | 0600}, &entry));
        copies[file].ino = entry.st.st_ino;
        copies[file].size = 0;
        copies[file].bytes = mem_zalloc(FILE_BYTES_MAX, 1);
    }
    return 0;
}

static void refuse_problem(void *arg, const char *problem, bool fixed)
{
    (void)fixed;
    print_error("%s\n", problem);
    ++*(unsigned *)arg;
}

int volume_remove(void **state)
{
    unsigned problems = 0;

    assert_files_are_right();
    volume_reopen();
    assert_files_are_right();
    int err =
        meta_check_tree(store_lock(store), false, (struct timespec){0}, refuse_problem, &problems);
    store_unlock(store);
    assert_ok(err);
    assert_int_equal(problems, 0);
    volume_close();
    for (unsigned file = 0; file < FILES; file++)
        free(copies[file].bytes);
    return scratch_leave(state);
}

void volume_reopen(void)
{
    volume_close();
    volume_open();
}

void volume_abandon(void)
{
    files_abandon(files);
    heal_close(heal);
    store_abandon(store);
}

void volume_crash(void)
{
    volume_abandon();
    volume_open();
}

uint64_t ino_of(unsigned file)
{
    return copies[file].ino;
}

void write_at(unsigned file, uint64_t offset, size_t len)
{
    uint8_t *bytes = copies[file].bytes + offset;
    uint64_t seed = ++writes << 32;
    size_t done;

    assert_true(offset + len <= FILE_BYTES_MAX);
    for (size_t i = 0; i < len; i++)
        bytes[i] = (uint8_t)(mix_u64(seed + i) & written_bits);
    assert_ok(files_write(files, ino_of(file), offset, bytes, len, &done));
    assert_int_equal(done, len);
    copies[file].size = max_u64(copies[file].size, offset + len);
}

void punch_at(unsigned file, uint64_t offset, size_t len)
{
    assert_ok(files_fallocate(files, ino_of(file), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              offset, len));
    memset(copies[file].bytes + offset, 0, len);
}

/* A clone. The whole extent there is shared. */
void share_at(unsigned file, uint64_t offset, unsigned from_file, uint64_t from_offset)
{
    struct meta_extent extent = extent_at(from_file, from_offset);
    struct meta_inode inode;
    struct meta *meta;

    memcpy(copies[file].bytes + offset, copies[from_file].bytes + extent.start, extent.length);
    copies[file].size = max_u64(copies[file].size, offset + extent.length);
    extent.ino = ino_of(file);
    extent.start = offset;
    assert_ok(store_begin(store, STORE_GROW, 0, &meta));
    assert_ok(meta_inode_get(meta, extent.ino, &inode));
    store_pin_segment(store, extent.segment);
    assert_ok(meta_extent_share(meta, &inode, &extent));
    inode.size = copies[file].size;
    assert_ok(meta_inode_update(meta, &inode));
    store_unlock(store);
}

void assert_files_are_right(void)
{
    uint8_t *got = mem_resize(NULL, FILE_BYTES_MAX, 1);

    for (unsigned file = 0; file < FILES; file++) {
        size_t done;

        assert_ok(files_read(files, ino_of(file), 0, got, FILE_BYTES_MAX, &done));
        assert_int_equal(done, copies[file].size);
        assert_true(memcmp(got, copies[file].bytes, done) == 0);
    }
    free(got);
}

void write_shuffled(unsigned file, uint64_t bytes, size_t piece, uint64_t seal_bytes)
{
    uint64_t count = bytes / piece;

    assert_true(count % 37 != 0);
    for (uint64_t i = 1; i <= count; i++) {
        write_at(file, i * 37 % count * piece, piece);
        if (i * piece % seal_bytes == 0)
            seal();
    }
}

void seal(void)
{
    store_lock(store);
    int err = store_seal(store, true);
    store_unlock(store);
    assert_ok(err);
}

void idle(void)
{
    int did = heal_step(heal);

    pass_ms(5000);
    assert_true(did >= 0);
    did = 1;
    for (unsigned steps = 0; did > 0 && steps < 100; steps++)
        did = heal_step(heal);
    assert_ok(did);
}

size_t count_extents(unsigned file)
{
    static struct meta_extent extents[16384];
    size_t count;

    int err = meta_extents(store_lock(store), ino_of(file), 0, FILE_BYTES_MAX, extents,
                           COUNT_OF(extents), &count);
    store_unlock(store);
    assert_ok(err);
    return count;
}

struct meta_extent extent_at(unsigned file, uint64_t offset)
{
    struct meta_extent extent;
    size_t count;

    int err = meta_extents(store_lock(store), ino_of(file), offset, offset + 1, &extent, 1, &count);
    store_unlock(store);
    assert_ok(err);
    assert_int_equal(count, 1);
    return extent;
}

static int count_segment(void *arg, const struct meta_segment *row)
{
    struct census *census = arg;

    if (row->kind == META_SEGMENT_DATA) {
        census->segments++;
        census->length += row->length;
        census->live += row->live;
    }
    return 0;
}

struct census take_census(void)
{
    struct census census = {0};

    int err = meta_segments(store_lock(store), 0, count_segment, &census);
    store_unlock(store);
    assert_ok(err);
    return census;
}

struct node_counts count_io(void)
{
    struct members *members = store_parts(store).members;
    struct node_counts sum = {0};

    FOR_EACH_BIT (slot, members_sets(members).up) {
        struct node_counts counts = node_counts(member_get(members, slot).node);
        sum.requests += counts.requests;
        sum.read_bytes += counts.read_bytes;
        sum.written_bytes += counts.written_bytes;
    }
    return sum;
}
