#include "tests/unit/files_fixture.h"

#include "meta/check.h"

struct store *store;
struct files *files;

static void volume_open(enum store_mode mode)
{
    struct store_options options = {.mode = mode, .inline_work = true};

    assert_ok(store_open("volume/db", &options, &store));
    assert_ok(files_open(store, &files));
}

static void refuse_problem(void *arg, const char *problem, bool fixed)
{
    (void)fixed;
    print_error("%s\n", problem);
    ++*(unsigned *)arg;
}

static void check_tree(void)
{
    unsigned problems = 0;

    int err =
        meta_check_tree(store_lock(store), false, (struct timespec){0}, refuse_problem, &problems);
    store_unlock(store);
    assert_ok(err);
    assert_int_equal(problems, 0);
}

static int make_volume_of(unsigned format)
{
    const char *nodes[] = {"volume/0", "volume/1", "volume/2"};
    struct store_shape shape = {0};

    assert_ok(mkdir("volume", 0700));
    assert_ok(store_shape_settle(&shape, COUNT_OF(nodes)));
    assert_ok(store_create("volume/db", nodes, COUNT_OF(nodes), &shape, 256 * KIB,
                           &(struct store_options){.inline_work = true, .new_format = format}));
    volume_open(STORE_WRITE);
    return 0;
}

int volume_make(void **state)
{
    (void)state;
    return make_volume_of(META_FORMAT_NEWEST);
}

int volume_make_format1(void **state)
{
    (void)state;
    return make_volume_of(1);
}

int volume_remove(void **state)
{
    (void)state;
    assert_ok(files_close(files));
    check_tree();
    assert_ok(store_close(store));
    remove_tree("volume");
    return 0;
}

void volume_crash(enum store_mode mode)
{
    assert_ok(files_sync(files));
    check_tree();
    files_abandon(files);
    store_abandon(store);
    volume_open(mode);
}

uint64_t make(uint64_t dir, const char *name, mode_t mode)
{
    struct files_entry entry;

    assert_ok(files_make(files, dir, name, &(struct files_new){.mode = mode}, &entry));
    return entry.st.st_ino;
}

uint64_t look_up(uint64_t dir, const char *name)
{
    struct files_entry entry;

    assert_ok(files_lookup(files, dir, name, &entry));
    return entry.st.st_ino;
}

struct stat stat_of(uint64_t ino)
{
    struct stat st;

    assert_ok(files_getattr(files, ino, &st));
    return st;
}

uint64_t inode_count(void)
{
    struct statvfs st;

    assert_ok(files_statfs(files, &st));
    return st.f_files - st.f_ffree;
}
