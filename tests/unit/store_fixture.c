#include "tests/unit/store_fixture.h"

#include "meta/dirent.h"
#include "meta/extent.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

const char *const node_names[] = {"n0", "n1", "n2", "n3", "n4", "n5", "n6", "n7"};
const struct store_options writing = {.mode = STORE_WRITE, .inline_work = true};

void make_volume(unsigned nodes, unsigned k, unsigned r)
{
    struct store_shape shape = {.k = k, .r = r};

    assert_ok(store_shape_settle(&shape, nodes));
    assert_ok(store_create("v", node_names, nodes, &shape, SHARD, &writing));
}

struct store *open_volume(void)
{
    struct store *store = NULL;

    assert_ok(store_open("v", &writing, &store));
    return store;
}

void delete_volume_file(void)
{
    assert_ok(unlink("v"));
    assert_true(!unlink("v-wal") || errno == ENOENT);
}

static uint8_t *make_bytes(uint64_t ino, uint64_t start, size_t len, unsigned version)
{
    uint8_t *bytes = mem_zalloc(len, 1);

    for (size_t i = 0; i < len; i++)
        bytes[i] = (uint8_t)((start + i + (ino << 32)) * (2 * version + 0x9e3779b97f4a7c15U) >> 29);
    return bytes;
}

static void find_or_make(struct meta *meta, uint64_t ino, struct meta_inode *inode)
{
    char name[32];

    if (!meta_inode_get(meta, ino, inode))
        return;
    *inode = (struct meta_inode){.ino = ino, .mode = S_IFREG | 0600, .nlink = 1};
    snprintf(name, sizeof name, "f%u", (unsigned)ino);
    assert_ok(meta_inode_insert(meta, inode));
    assert_ok(meta_dirent_insert(meta, META_ROOT_INO, name, ino, META_FIRST_COOKIE + ino));
}

void put_bytes(struct store *store, uint64_t ino, uint64_t start, size_t len, unsigned version)
{
    uint8_t *bytes = make_bytes(ino, start, len, version);
    struct meta_inode inode;
    struct store_run run;
    struct meta *meta;

    assert_ok(store_begin(store, STORE_GROW, len, &meta));
    find_or_make(meta, ino, &inode);
    for (uint64_t at = start; at < start + len && !version;)
        assert_ok(meta_extents_clear(meta, &inode, &at, start + len));
    for (size_t done = 0; done < len && version; done += run.length) {
        assert_ok(store_append(store, bytes + done, len - done, &run));
        struct meta_extent extent = {ino, start + done, run.length, run.segment, run.start, 0, 0};
        assert_ok(meta_extent_put(meta, &inode, &extent));
    }
    inode.size = max_u64(inode.size, start + len);
    assert_ok(meta_inode_update(meta, &inode));
    store_unlock(store);
    free(bytes);
}

int check_bytes(struct store *store, uint64_t ino, uint64_t start, size_t len, unsigned version)
{
    struct meta_extent extents[META_EXTENT_BATCH];
    struct store_run runs[META_EXTENT_BATCH];
    uint8_t *want = make_bytes(ino, start, len, version), *got = mem_zalloc(len, 1);
    size_t count;

    assert_ok(meta_extents(store_lock(store), ino, start, start + len, extents, META_EXTENT_BATCH,
                           &count));
    for (size_t i = 0; i < count; i++) {
        uint64_t from = max_u64(extents[i].start, start);
        uint64_t to = min_u64(extents[i].start + extents[i].length, start + len);
        runs[i] = (struct store_run){extents[i].segment,
                                     extents[i].segment_start + from - extents[i].start, to - from};
    }
    int err = store_read_unlock(store, runs, count, got);
    if (!err && count)
        assert_true(memcmp(got, want, len) == 0);
    free(want);
    free(got);
    return count ? err : -ENOENT;
}

unsigned flip_bytes(const char *pattern, off_t offset)
{
    unsigned flipped = 0;
    glob_t found = {0};

    assert_true(glob(pattern, GLOB_BRACE, NULL, &found) != GLOB_NOSPACE);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        int fd = open(found.gl_pathv[i], O_RDWR);
        uint8_t byte;
        assert_true(fd >= 0);
        if (pread(fd, &byte, 1, offset) == 1) {
            byte ^= 0xff;
            assert_int_equal(pwrite(fd, &byte, 1, offset), 1);
            flipped++;
        }
        assert_ok(close(fd));
    }
    globfree(&found);
    return flipped;
}

unsigned count_files(const char *pattern)
{
    glob_t found = {0};

    assert_true(glob(pattern, GLOB_BRACE, NULL, &found) != GLOB_NOSPACE);
    unsigned count = (unsigned)found.gl_pathc;
    globfree(&found);
    return count;
}
