/* A journal record's changeset and a checkpoint's image, and then fsck on the rows they leave. */
#include "tests/fuzz/fuzz.h"

#include "meta/changes.h"
#include "meta/check.h"
#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/image.h"
#include "meta/xattr.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MUST(call) REQUIRE((call) == 0)

static struct meta *open_empty(const char *path)
{
    struct meta *meta;

    MUST(meta_open(path, META_CREATE, &meta));
    return meta;
}

static void add_rows(struct meta *meta)
{
    struct meta_inode file = {.ino = 2, .mode = S_IFREG | 0644, .nlink = 1, .size = 100};
    struct meta_inode link = {.ino = 3, .mode = S_IFLNK | 0777, .nlink = 1, .size = 4};
    uint64_t first;

    MUST(meta_seed(meta, 0, 0, (struct timespec){1, 2}));
    MUST(meta_inode_reserve(meta, 2, &first));
    MUST(meta_segment_insert(meta, &(struct meta_segment){.id = 7, .length = 1000}));
    MUST(meta_node_add_used(meta, 0, 1000));
    MUST(meta_extent_put(meta, &file, &(struct meta_extent){2, 0, 100, 7, 0, 0, 0}));
    MUST(meta_inode_insert(meta, &file));
    MUST(meta_inode_insert(meta, &link));
    MUST(meta_symlink_insert(meta, 3, "file"));
    MUST(meta_dirent_insert(meta, META_ROOT_INO, "file", 2, 3));
    MUST(meta_dirent_insert(meta, META_ROOT_INO, "link", 3, 4));
    MUST(meta_xattr_set(meta, 2, "user.a", "b", 1));
    MUST(meta_cleanup_add(meta, 2));
}

static void cut(struct meta *meta, bool as_seed)
{
    uint8_t *changes;
    size_t len;

    MUST(meta_cut(meta, &changes, &len));
    if (as_seed)
        fuzz_seed(changes, len);
    free(changes);
}

static void ignore_problem(void *arg, const char *problem, bool fixed)
{
    (void)arg, (void)problem, (void)fixed;
}

/* Whatever the rows are, fsck ends, and says why if it cannot go on. */
static void finish(struct meta *meta, int err)
{
    if (!err)
        err = meta_check_tree(meta, true, (struct timespec){3, 4}, ignore_problem, NULL);
    REQUIRE(err <= 0 && (!meta_failed(meta) || (err && *meta_error(meta))));
    meta_close(meta);
}

static void run_changeset(const uint8_t *data, size_t len)
{
    struct meta *meta = open_empty("");

    add_rows(meta);
    cut(meta, false);
    int err = meta_apply(meta, data, len, false);
    if (!err && len % 2)
        err = meta_apply(meta, data, len, true);
    finish(meta, err);
}

static void seed_changeset(void)
{
    fuzz_seed("T\0\1T", 4); /* SQLite never ends on a table's name that does not. */
    for (unsigned kind = 0; kind < 3; kind++) {
        struct meta *meta = open_empty("");
        struct meta_inode file;

        add_rows(meta);
        cut(meta, false);
        MUST(meta_inode_get(meta, 2, &file));
        if (kind == 0) {
            MUST(meta_dirent_insert(meta, META_ROOT_INO, "new", 2, 5));
        } else if (kind == 1) {
            MUST(meta_extent_put(meta, &file, &(struct meta_extent){2, 50, 100, 7, 500, 0, 0}));
            MUST(meta_inode_update(meta, &file));
        } else {
            MUST(meta_dirent_delete(meta, META_ROOT_INO, "link"));
            MUST(meta_xattr_set(meta, 2, "user.a", "longer", 6));
        }
        cut(meta, true);
        meta_close(meta);
    }
}

static int give_bytes(void *arg, void *data, size_t len)
{
    const uint8_t *bytes = read_bytes(arg, len);

    if (bytes)
        memcpy(data, bytes, len);
    return bytes ? 0 : -EBADMSG;
}

static int take_bytes(void *arg, const void *data, size_t len)
{
    write_bytes(arg, data, len);
    return 0;
}

static void run_image(const uint8_t *data, size_t len)
{
    struct meta *meta = open_empty("");

    finish(meta, meta_image_load(meta, META_FORMAT_NEWEST, give_bytes,
                                 &(struct reader){data, len, false}));
}

static void seed_image(void)
{
    char *path = mem_printf("%s/image.db", getenv("PIGGYFS_FUZZ_SEEDS"));
    struct meta *meta = open_empty(path);
    struct meta_image *image;
    struct writer out = {0};

    add_rows(meta);
    cut(meta, false);
    MUST(meta_save(meta, (struct meta_position){1, 1, false}, NULL, 0));
    MUST(meta_image_open(meta, &image));
    MUST(meta_image_write(image, take_bytes, &out));
    meta_image_close(image);
    meta_close(meta);
    MUST(unlink(path));
    free(path);
    fuzz_seed_written(&out);
}

const struct target meta_targets[] = {
    {"changeset", run_changeset, seed_changeset},
    {"image", run_image, seed_image},
    {0},
};
