/* The volumes that 0.1.0 wrote, in tests/fixtures/format1, without FUSE or root. `srcdir` in the
 * environment names the source tree, as it does in `make check`. */
#include "fs/files/files.h"
#include "fs/format/root.h"
#include "fs/heal/heal.h"
#include "fs/heal/upgrade.h"
#include "fs/snapshots/snapshots.h"
#include "tests/unit/kill_at.h"
#include "tests/unit/node_fixture.h"

#include <inttypes.h>
#include <isa-l/crc.h>
#include <spawn.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define assert_ok(result) assert_int_equal(result, 0)
#define MADE_IN "/var/local/format1/"
#define VOLUME "volume.db"
#define NEW_TEXT "written by a later piggyfs"

struct fixture {
    const char *name;
    unsigned nodes;
};

static const struct fixture fixtures[] = {
    {"closed", 5}, {"killed", 5}, {"checkpoint", 5}, {"members", 6}};
static const char *const node_names[] = {"n0", "n1", "n2", "n3", "n4", "n5"};
static const struct store_options writing = {.mode = STORE_WRITE, .inline_work = true};

static char *fixtures_dir;
static struct store *store;
static struct files *files;

int __real_node_open(const char *location, const struct node_options *options, struct node **out);
int __wrap_node_open(const char *location, const struct node_options *options, struct node **out);

/* A root names its nodes by where they were made. They are looked for where they were unpacked. */
int __wrap_node_open(const char *location, const struct node_options *options, struct node **out)
{
    char *moved;

    if (strncmp(location, MADE_IN, strlen(MADE_IN)) != 0)
        return __real_node_open(location, options, out);
    assert_ok(node_canonical(location + strlen(MADE_IN), &moved));
    int err = __real_node_open(moved, options, out);
    free(moved);
    return err;
}

/* Into a new directory, which becomes the current one. */
static void unpack(const char *scratch, const char *name)
{
    char *archive = mem_printf("%s/%s.tgz", fixtures_dir, name);
    char *home = mem_printf("%s/%s-XXXXXX", scratch, name);
    char *command[] = {"tar", "--no-same-owner", "-xzmf", archive, NULL};
    int status;
    pid_t pid;

    assert_non_null(mkdtemp(home));
    assert_ok(chdir(home));
    assert_ok(posix_spawnp(&pid, "tar", NULL, NULL, command, environ));
    assert_int_equal(waitpid(pid, &status, 0), pid);
    assert_ok(status);
    free(home);
    free(archive);
}

/* With a NUL after them. The caller frees the data. */
static struct writer load(const char *path)
{
    FILE *file = fopen(path, "rb");
    struct writer out = {0};
    char block[4096];

    assert_non_null(file);
    for (size_t len; (len = fread(block, 1, sizeof block, file));)
        write_bytes(&out, block, len);
    assert_ok(ferror(file));
    assert_ok(fclose(file));
    write_uint(&out, 0, 1);
    out.len--;
    return out;
}

static void open_files(enum store_mode mode)
{
    assert_ok(
        store_open(VOLUME, &(struct store_options){.mode = mode, .inline_work = true}, &store));
    assert_ok(files_open(store, &files));
}

static void close_files(void)
{
    assert_ok(files_close(files));
    assert_ok(store_close(store));
}

static void print_time(FILE *out, const char *name, struct timespec time)
{
    fprintf(out, " %s=%" PRId64 "+%ld", name, (int64_t)time.tv_sec, (long)time.tv_nsec);
}

static void print_contents(FILE *out, const struct stat *st)
{
    char target[FILES_TARGET_MAX + 1];
    size_t size = (size_t)st->st_size, done;

    if (S_ISREG(st->st_mode)) {
        uint8_t *data = mem_zalloc(size + 1, 1);
        assert_ok(files_read(files, st->st_ino, 0, data, size + 1, &done));
        assert_int_equal(done, size);
        fprintf(out, " crc32=%08" PRIx32, crc32_gzip_refl(0, data, size));
        free(data);
    }
    if (S_ISLNK(st->st_mode)) {
        assert_ok(files_readlink(files, st->st_ino, target));
        fprintf(out, " target=%s", target);
    }
}

static void print_xattrs(FILE *out, uint64_t ino)
{
    char names[256];
    uint8_t value[256];
    size_t names_len, len;

    assert_ok(files_listxattr(files, ino, true, names, sizeof names, &names_len));
    for (const char *name = names; name < names + names_len; name += strlen(name) + 1) {
        assert_ok(files_getxattr(files, ino, name, value, sizeof value, &len));
        fprintf(out, " %s=", name);
        for (size_t i = 0; i < len; i++)
            fprintf(out, "%02x", value[i]);
    }
}

struct child {
    char name[FILES_NAME_MAX + 1];
    uint64_t ino, cookie;
    bool found;
};

static bool take_first_name(void *arg, const char *name, const struct files_entry *entry,
                            uint64_t cookie)
{
    struct child *child = arg;

    if (child->found)
        return false;
    if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0) {
        *child = (struct child){.ino = entry->st.st_ino, .cookie = cookie, .found = true};
        snprintf(child->name, sizeof child->name, "%s", name);
    }
    return true;
}

/* The lines of tests/fixtures/format1/listing.py. */
// NOLINTNEXTLINE(misc-no-recursion): the trees are three deep.
static void print_tree(FILE *out, uint64_t ino, const char *path)
{
    struct child child = {0};
    struct stat st;

    assert_ok(files_getattr(files, ino, &st));
    fprintf(out, "%s ino=%" PRIu64 " mode=%o uid=%u gid=%u nlink=%u rdev=%u,%u", path,
            meta_live_ino(ino), st.st_mode, st.st_uid, st.st_gid, (unsigned)st.st_nlink,
            major(st.st_rdev), minor(st.st_rdev));
    fprintf(out, " size=%" PRId64 " blocks=%" PRId64, (int64_t)st.st_size, (int64_t)st.st_blocks);
    print_time(out, "atime", st.st_atim);
    print_time(out, "mtime", st.st_mtim);
    print_time(out, "ctime", st.st_ctim);
    print_contents(out, &st);
    print_xattrs(out, ino);
    fputc('\n', out);

    while (S_ISDIR(st.st_mode)) {
        child.found = false;
        assert_ok(files_readdir(files, ino, child.cookie, false, take_first_name, &child));
        if (!child.found)
            break;
        char *child_path = mem_printf("%s/%s", path, child.name);
        print_tree(out, child.ino, child_path);
        free(child_path);
    }
}

/* Of the files that are open. */
static void assert_tree(const struct fixture *fixture, uint64_t top)
{
    char *path = mem_printf("%s/%s.manifest", fixtures_dir, fixture->name), *got;
    struct writer want = load(path);
    size_t len;

    FILE *out = open_memstream(&got, &len);
    assert_non_null(out);
    print_tree(out, top, ".");
    assert_ok(fclose(out));
    assert_string_equal(got, (char *)want.data);
    free(got);
    free(want.data);
    free(path);
}

static void assert_whole(const struct fixture *fixture, enum store_mode mode)
{
    open_files(mode);
    assert_tree(fixture, META_ROOT_INO);
    close_files();
}

static void assert_writable(void)
{
    char text[sizeof NEW_TEXT] = "";
    struct files_entry entry;
    size_t done;

    open_files(STORE_WRITE);
    assert_ok(files_make(files, META_ROOT_INO, "new", &(struct files_new){.mode = S_IFREG | 0600},
                         &entry));
    assert_ok(files_write(files, entry.st.st_ino, 0, NEW_TEXT, sizeof NEW_TEXT, &done));
    close_files();

    open_files(STORE_READ);
    assert_ok(files_lookup(files, META_ROOT_INO, "new", &entry));
    assert_ok(files_read(files, entry.st.st_ino, 0, text, sizeof text, &done));
    assert_string_equal(text, NEW_TEXT);
    close_files();
}

static void assert_passes_deep_check(void)
{
    struct heal_fsck_options options = {.deep = true, .store = {.inline_work = true}};
    struct heal_findings findings;

    assert_ok(heal_fsck(VOLUME, &options, NULL, &findings));
    assert_int_equal(findings.errors_found, 0);
    assert_int_equal(findings.lost_files.count, 0);
    heal_paths_free(&findings.lost_files);
}

/* `lost` is a set of nodes, which are deleted, as is the volume file. */
static void recover_without(const struct fixture *fixture, uint64_t lost)
{
    const char *given[COUNT_OF(node_names)];
    unsigned count = 0;

    assert_ok(unlink(VOLUME));
    assert_ok(unlink(VOLUME ".lock"));
    assert_true(unlink(VOLUME "-wal") == 0 || errno == ENOENT);
    for (unsigned i = 0; i < fixture->nodes; i++) {
        if (lost & BIT(i))
            remove_tree(node_names[i]);
        else
            given[count++] = node_names[i];
    }
    assert_ok(store_recover(VOLUME, given, count, false, &writing));
}

/* Of the volume file and of every root, which is what an earlier release goes by. */
static void assert_format(const struct fixture *fixture, unsigned format)
{
    struct meta *meta;

    assert_ok(meta_open(VOLUME, META_READ, &meta));
    assert_int_equal(meta_format(meta), format);
    meta_close(meta);
    for (unsigned i = 0; i < fixture->nodes; i++) {
        char *path = mem_printf("%s/" ROOT_NAME, node_names[i]);
        struct root root;

        /* One that has been replaced keeps no root. */
        if (access(path, F_OK) == 0) {
            struct writer bytes = load(path);
            assert_ok(root_decode(bytes.data, bytes.len, &root));
            assert_int_equal(root.format, format);
            root_free(&root);
            free(bytes.data);
        }
        free(path);
    }
}

static void test_each_opens_whole_from_its_volume_file(void **state)
{
    for (size_t i = 0; i < COUNT_OF(fixtures); i++) {
        print_message("%s\n", fixtures[i].name);
        unpack(*state, fixtures[i].name);
        assert_whole(&fixtures[i], STORE_READ);
        assert_whole(&fixtures[i], STORE_WRITE);
        assert_writable();
        assert_passes_deep_check();
        assert_format(&fixtures[i], FORMAT_1);
    }
}

static void test_each_is_recovered_whole_from_its_nodes(void **state)
{
    for (size_t i = 0; i < COUNT_OF(fixtures); i++) {
        print_message("%s\n", fixtures[i].name);
        unpack(*state, fixtures[i].name);
        recover_without(&fixtures[i], 0);
        assert_whole(&fixtures[i], STORE_WRITE);
        assert_writable();
        assert_passes_deep_check();
        assert_format(&fixtures[i], FORMAT_1);
    }
}

static void test_each_is_recovered_whole_with_two_nodes_lost(void **state)
{
    static const uint64_t losses[] = {BIT(0) | BIT(1), BIT(2) | BIT(3), BIT(4) | BIT(0)};

    for (size_t i = 0; i < COUNT_OF(fixtures); i++) {
        for (size_t j = 0; j < COUNT_OF(losses); j++) {
            print_message("%s, without the nodes %#" PRIx64 "\n", fixtures[i].name, losses[j]);
            unpack(*state, fixtures[i].name);
            recover_without(&fixtures[i], losses[j]);
            assert_whole(&fixtures[i], STORE_READ);
        }
    }
}

/* The volume "members" has a faulty node, and is refused until that is forgiven. */
static void make_healthy(void)
{
    enum upgrade_outcome outcome;
    struct heal *heal;

    assert_int_equal(heal_upgrade(VOLUME, &writing, &outcome), -EAGAIN);
    assert_ok(store_open(VOLUME, &writing, &store));
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    assert_ok(heal_node_clear(heal, MADE_IN "n1", NULL));
    assert_ok(heal_repair(heal, NULL, &(struct heal_repair_counts){0}));
    heal_close(heal);
    assert_ok(store_close(store));
}

static void test_each_is_upgraded_whole(void **state)
{
    enum upgrade_outcome outcome;

    for (size_t i = 0; i < COUNT_OF(fixtures); i++) {
        print_message("%s\n", fixtures[i].name);
        unpack(*state, fixtures[i].name);
        if (strcmp(fixtures[i].name, "members") == 0)
            make_healthy();
        assert_ok(heal_upgrade(VOLUME, &writing, &outcome));
        assert_format(&fixtures[i], FORMAT_2);
        assert_whole(&fixtures[i], STORE_READ);
        assert_passes_deep_check();

        recover_without(&fixtures[i], BIT(0) | BIT(1));
        assert_format(&fixtures[i], FORMAT_2);
        assert_whole(&fixtures[i], STORE_WRITE);
        assert_writable();
    }
}

static int upgrade(void)
{
    enum upgrade_outcome outcome;

    return heal_upgrade(VOLUME, &writing, &outcome);
}

static uint64_t look_up(uint64_t dir, const char *name)
{
    struct files_entry entry;

    assert_ok(files_lookup(files, dir, name, &entry));
    return entry.st.st_ino;
}

/* The rows that 0.1.0 wrote have no generation, and still have to move aside. */
static void assert_takes_a_snapshot(const struct fixture *fixture)
{
    size_t done;

    open_files(STORE_WRITE);
    assert_ok(snapshots_create(store, "upgraded"));
    uint64_t dir = look_up(META_ROOT_INO, "first");
    assert_ok(files_write(files, look_up(dir, "plain"), 5, NEW_TEXT, sizeof NEW_TEXT, &done));
    assert_ok(files_rename(files, META_ROOT_INO, "first", META_ROOT_INO, "moved", 0));
    close_files();

    open_files(STORE_READ);
    assert_tree(fixture, look_up(look_up(META_ROOT_INO, META_SNAPSHOTS_NAME), "upgraded"));
    close_files();
}

/* upgrade_test kills a made-up volume's upgrade at every call. PIGGYFS_FULL=1 does so here too. */
static void test_an_upgrade_that_was_killed_is_finished_and_takes_snapshots(void **state)
{
    const char *full = getenv("PIGGYFS_FULL");
    const unsigned step = full && strcmp(full, "1") == 0 ? 1 : 41;
    const struct fixture *fixture = &fixtures[1];
    unsigned kills = 0;

    for (unsigned call = 1;; call += step) {
        unpack(*state, fixture->name);
        write_file(VOLUME ".ballast", "");
        assert_ok(truncate(VOLUME ".ballast", 16 * MIB)); /* A sparse one saves filling it. */
        bool killed = kill_at(call, upgrade);
        assert_ok(upgrade());
        assert_takes_a_snapshot(fixture);
        assert_passes_deep_check();
        if (!killed)
            break;
        kills++;
    }
    print_message("%u kills\n", kills);
    assert_true(kills > 3);
}

/* It must also be written back as it was. */
static struct root load_root(const char *scratch, const char *name)
{
    struct root root;

    unpack(scratch, name);
    struct writer bytes = load("n0/root");
    assert_ok(root_decode(bytes.data, bytes.len, &root));
    struct slice again = root_encode(&root);
    assert_int_equal(again.len, bytes.len);
    assert_memory_equal(slice_data(again), bytes.data, bytes.len);
    buf_unref(again.buf);
    free(bytes.data);
    return root;
}

static void test_the_roots_say_what_was_done_to_their_volumes(void **state)
{
    struct root root = load_root(*state, "members");

    assert_int_equal(root_members_with(&root, MEMBER_FAULTY), BIT(1));
    assert_int_equal(root_members_with(&root, MEMBER_DRAINING), BIT(3));
    assert_int_equal(root.members[3].successor, root.members[5].uuid);
    assert_string_equal(root.members[5].location, MADE_IN "n5");
    assert_string_equal(root.members[5].mount_point, "/var/local");
    assert_int_equal(root.abandoned_count, 1);
    root_free(&root);

    root = load_root(*state, "checkpoint");
    assert_int_equal(root.checkpoint_count, 1);
    assert_int_equal(root.shard_bytes, 8 * KIB);
    root_free(&root);
}

#define VOLUMES_TEST(test) cmocka_unit_test_setup_teardown(test, scratch_enter, scratch_leave)

int main(void)
{
    const struct CMUnitTest tests[] = {
        VOLUMES_TEST(test_each_opens_whole_from_its_volume_file),
        VOLUMES_TEST(test_each_is_recovered_whole_from_its_nodes),
        VOLUMES_TEST(test_each_is_recovered_whole_with_two_nodes_lost),
        VOLUMES_TEST(test_each_is_upgraded_whole),
        VOLUMES_TEST(test_an_upgrade_that_was_killed_is_finished_and_takes_snapshots),
        VOLUMES_TEST(test_the_roots_say_what_was_done_to_their_volumes),
    };
    const char *source = getenv("srcdir");
    char *path = mem_printf("%s/tests/fixtures/format1", source ? source : "..");

    fixtures_dir = realpath(path, NULL);
    if (!fixtures_dir)
        perror(path);
    free(path);
    if (!fixtures_dir)
        return 1;
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    free(fixtures_dir);
    return failed;
}
