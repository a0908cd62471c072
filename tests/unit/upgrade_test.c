/* The upgrade from format 1 to format 2: what it refuses, what it leaves alone, and a kill at each
 * of its calls. The simulation brings power cuts, and format1_volumes_test the volumes of 0.1.0. */
#include "fs/files/files.h"
#include "fs/format/record.h"
#include "fs/heal/heal.h"
#include "fs/heal/upgrade.h"
#include "fs/members/format.h"
#include "meta/changes.h"
#include "meta/inode.h"
#include "tests/unit/kill_at.h"
#include "tests/unit/store_fixture.h"

#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#define NODES 3 /* 2 + 1 */
#define SEALED_BYTES (40 * KIB)
#define TAIL_BYTES 3000

static unsigned refuse_roots_from; /* That renaming of a root fails, and all later; 0 for none. */
static unsigned roots_renamed;

static int count_or_refuse_root(const char *to)
{
    if (strcmp(to, ROOT_NAME) == 0) {
        roots_renamed++;
        if (refuse_roots_from && roots_renamed >= refuse_roots_from)
            return -ENOSPC;
    }
    return 0;
}

static void make_empty_volume(unsigned format)
{
    struct store_options options = {.inline_work = true, .new_format = format};
    struct store_shape shape = {0};

    assert_ok(store_shape_settle(&shape, NODES));
    assert_ok(store_create("v", node_names, NODES, &shape, 16 * KIB, &options));
}

/* Of format 1, and killed, so that one file's bytes are only in the journal. */
static void make_killed_volume(void)
{
    make_empty_volume(FORMAT_1);
    struct store *store = open_volume();
    put_bytes(store, 100, 0, SEALED_BYTES, 1);
    assert_ok(checkpoint_take(store->checkpointer));
    put_bytes(store, 101, 0, TAIL_BYTES, 1);
    assert_ok(store_commit(store));
    store_abandon(store);
}

static int upgrade(enum upgrade_outcome *outcome)
{
    return heal_upgrade("v", &writing, outcome);
}

/* Returns its format. */
static unsigned assert_whole(void)
{
    struct store_options options = {.mode = STORE_READ, .inline_work = true};
    struct store *store;

    assert_ok(store_open("v", &options, &store));
    assert_ok(check_bytes(store, 100, 0, SEALED_BYTES, 1));
    assert_ok(check_bytes(store, 101, 0, TAIL_BYTES, 1));
    unsigned format = members_format(store->members);
    assert_int_equal(meta_format(rows_meta_while_alone(store->rows)), format);
    assert_ok(store_close(store));
    return format;
}

static unsigned format_of_volume_file(void)
{
    struct meta *meta;

    assert_ok(meta_open("v", META_READ, &meta));
    unsigned format = meta_format(meta);
    meta_close(meta);
    return format;
}

/* How many frames of that kind and version the files that match hold. */
static unsigned count_frames(const char *pattern, const char *magic, unsigned version)
{
    static uint8_t data[256 * KIB];
    glob_t found = {0};
    unsigned count = 0;

    assert_true(glob(pattern, 0, NULL, &found) != GLOB_NOSPACE);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        FILE *file = fopen(found.gl_pathv[i], "rb");
        struct frame frame;

        assert_non_null(file);
        size_t len = fread(data, 1, sizeof data, file);
        assert_true(len < sizeof data);
        assert_ok(fclose(file));
        for (size_t at = 0; at < len; at += BLOCK_BYTES)
            if (!frame_open(magic, data + at, len - at, &frame) && frame.version == version)
                count++;
    }
    globfree(&found);
    return count;
}

static unsigned count_roots(unsigned version)
{
    return count_frames("n?/root", FRAME_ROOT, version);
}

static unsigned count_records(unsigned version)
{
    return count_frames("n?/journal/*", FRAME_RECORD, version);
}

static void assert_upgraded(void)
{
    assert_int_equal(count_roots(FORMAT_2), NODES);
    assert_int_equal(format_of_volume_file(), FORMAT_2);
    assert_int_equal(count_files("v.piggyfs-*"), 0);
    assert_int_equal(assert_whole(), FORMAT_2);
}

static int upgrade_in_child(void)
{
    enum upgrade_outcome outcome;

    return upgrade(&outcome);
}

/* Each try has a directory of its own, within the scratch directory. */
static void start_afresh(const char *scratch)
{
    assert_ok(chdir(scratch));
    if (access("try", F_OK) == 0)
        remove_tree("try");
    assert_ok(mkdir("try", 0700));
    assert_ok(chdir("try"));
    write_file("v.ballast", "");
    assert_ok(truncate("v.ballast", 16 * MIB)); /* A sparse one saves filling it each time. */
}

static void test_a_kill_at_any_call_loses_nothing_and_a_second_upgrade_finishes(void **state)
{
    unsigned kills[NODES + 1] = {0}; /* By how many roots had been upgraded. */
    enum upgrade_outcome outcome;

    for (unsigned call = 1;; call++) {
        start_afresh(*state);
        make_killed_volume();
        if (!kill_at(call, upgrade_in_child))
            break;
        unsigned roots = count_roots(FORMAT_2), file_format = format_of_volume_file();
        kills[roots]++;

        /* The root is the commit, and nothing else of format 2 comes before it is everywhere. */
        assert_int_equal(count_records(FORMAT_2), 0);
        assert_true(file_format == FORMAT_1 || roots == NODES);
        assert_int_equal(assert_whole(), roots ? FORMAT_2 : FORMAT_1);

        assert_ok(upgrade(&outcome));
        assert_int_equal(outcome, file_format == FORMAT_1 ? UPGRADE_DONE : UPGRADE_NOT_NEEDED);
        assert_upgraded();
    }
    assert_upgraded();
    for (unsigned roots = 0; roots <= NODES; roots++) {
        print_message("%u kills with %u roots upgraded\n", kills[roots], roots);
        assert_true(kills[roots] > 0);
    }
}

/* Have an upgrade fail, after that many nodes have taken its root. */
static void upgrade_only(const char *scratch, unsigned nodes)
{
    enum upgrade_outcome outcome;

    start_afresh(scratch);
    make_killed_volume();
    roots_renamed = 0;
    assert_ok(upgrade(&outcome));
    unsigned before_its_own = roots_renamed - NODES;

    start_afresh(scratch);
    make_killed_volume();
    roots_renamed = 0;
    refuse_roots_from = before_its_own + nodes + 1;
    int err = upgrade(&outcome);
    refuse_roots_from = 0;
    assert_int_not_equal(err, 0);
    assert_int_equal(count_roots(FORMAT_2), nodes);
    assert_int_equal(format_of_volume_file(), FORMAT_1);
    assert_int_equal(count_files("v.piggyfs-*"), 0);
}

static void test_a_root_that_too_few_nodes_take_is_a_failure(void **state)
{
    enum upgrade_outcome outcome;

    for (unsigned nodes = 0; nodes <= 1; nodes++) {
        upgrade_only(*state, nodes);
        assert_ok(upgrade(&outcome));
        assert_upgraded();
    }
}

static void test_a_file_that_was_not_swapped_serves_without_the_checkpoint(void **state)
{
    struct store_options reading = {.mode = STORE_READ, .inline_work = true};
    struct meta_inode inode;
    struct store *store;
    char path[NODE_NAME_BYTES + 8], name[NODE_NAME_BYTES];

    upgrade_only(*state, 1);
    assert_ok(rename("n1", "away1"));
    assert_ok(rename("n2", "away2"));
    assert_ok(store_open("v", &reading, &store));
    assert_int_equal(members_format(store->members), FORMAT_2);
    assert_ok(meta_inode_get(rows_meta_while_alone(store->rows), 101, &inode));
    assert_int_equal(inode.size, TAIL_BYTES);
    struct segment checkpoint = store->members->root.checkpoint[0];
    assert_ok(store_close(store));
    assert_int_equal(format_of_volume_file(), FORMAT_1);

    /* With the nodes back and only the checkpoint damaged, a writer finishes the upgrade. */
    assert_ok(rename("away1", "n1"));
    assert_ok(rename("away2", "n2"));
    for (unsigned i = 0; i < segment_width(&checkpoint); i++) {
        shard_name(shard_id_of(&checkpoint, i), name);
        snprintf(path, sizeof path, "n%u/%s", checkpoint.slot[i], name);
        assert_ok(truncate(path, 0));
    }
    store = open_volume();
    assert_true(store_writable(store));
    assert_ok(store_close(store));
    assert_upgraded();
}

static void test_going_on_without_the_one_upgraded_node_undoes_the_upgrade(void **state)
{
    upgrade_only(*state, 1);
    assert_int_equal(count_frames("n0/root", FRAME_ROOT, FORMAT_2), 1);
    assert_ok(rename("n0", "away"));
    struct store *store = open_volume();
    put_bytes(store, 102, 0, TAIL_BYTES, 1);
    assert_ok(store_close(store));
    assert_ok(rename("away", "n0"));

    store = open_volume();
    assert_ok(check_bytes(store, 102, 0, TAIL_BYTES, 1));
    assert_ok(store_close(store));
    assert_int_equal(count_roots(FORMAT_1), NODES);
    assert_int_equal(assert_whole(), FORMAT_1);
}

static void test_shards_and_labels_stay_and_later_objects_have_format_2(void **state)
{
    enum upgrade_outcome outcome;
    struct stat before, after;
    glob_t shards;

    (void)state;
    make_killed_volume();
    assert_ok(glob("n0/shards/*/*", 0, NULL, &shards)); /* The first holds file data. */
    assert_ok(stat(shards.gl_pathv[0], &before));
    assert_ok(upgrade(&outcome));
    assert_ok(stat(shards.gl_pathv[0], &after));
    assert_int_equal(after.st_ino, before.st_ino);
    assert_memory_equal(&after.st_mtim, &before.st_mtim, sizeof after.st_mtim);
    globfree(&shards);
    assert_int_equal(count_frames("n?/label", FRAME_LABEL, 1), NODES);

    /* Format 1's checkpoint and records, and then format 2's records, make the rows again. */
    struct store *store = open_volume();
    assert_false(store_findings(store).crashed);
    assert_int_equal(store->members->root.checkpoint_format, FORMAT_1);
    put_bytes(store, 102, 0, TAIL_BYTES, 1);
    assert_ok(store_commit(store));
    store_abandon(store);
    assert_true(count_records(FORMAT_1) > 0 && count_records(FORMAT_2) > 0);
    delete_volume_file();
    assert_ok(store_recover("v", node_names, NODES, false, &writing));
    assert_upgraded();

    store = open_volume();
    assert_ok(check_bytes(store, 102, 0, TAIL_BYTES, 1));
    assert_ok(checkpoint_take(store->checkpointer));
    assert_int_equal(store->members->root.checkpoint_format, FORMAT_2);
    assert_ok(store_close(store));
    assert_int_equal(count_records(FORMAT_1), 0);
}

static void assert_writes_nothing(int want)
{
    enum upgrade_outcome outcome = UPGRADE_NOT_NEEDED;

    kill_at_calls = 0;
    assert_int_equal(upgrade(&outcome), want);
    assert_int_equal(outcome, UPGRADE_NOT_NEEDED);
    assert_int_equal(kill_at_calls, 0);
}

static void test_format_2_is_left_alone(void **state)
{
    (void)state;
    make_empty_volume(0);
    assert_int_equal(count_roots(FORMAT_2), NODES);
    assert_writes_nothing(0);
    remove_tree("n1");
    assert_writes_nothing(0);
}

static void test_a_volume_in_use_or_not_healthy_is_refused(void **state)
{
    glob_t shards;

    (void)state;
    make_killed_volume();
    assert_ok(rename("n1", "away"));
    assert_writes_nothing(-EAGAIN);
    assert_ok(rename("away", "n1"));

    assert_ok(glob("n0/shards/*/*", 0, NULL, &shards));
    assert_ok(rename(shards.gl_pathv[0], "away"));
    assert_writes_nothing(-EAGAIN);
    assert_ok(rename("away", shards.gl_pathv[0]));
    globfree(&shards);

    struct store *store = open_volume();
    assert_writes_nothing(-EBUSY);
    assert_int_equal(members_need_format2(store->members, "this"), -EOPNOTSUPP);
    assert_ok(store_close(store));
    assert_int_equal(assert_whole(), FORMAT_1);
}

static int make_directory(struct files *files, uint64_t dir, const char *name, uint64_t *ino)
{
    struct files_entry entry = {0};

    int err = files_make(files, dir, name, &(struct files_new){.mode = S_IFDIR | 0700}, &entry);
    *ino = entry.st.st_ino;
    return err;
}

static void test_the_name_of_the_snapshots_is_free_only_in_format_1(void **state)
{
    enum upgrade_outcome outcome;
    struct files *files;
    uint64_t ino;

    (void)state;
    make_empty_volume(FORMAT_1);
    struct store *store = open_volume();
    assert_ok(files_open(store, &files));
    assert_ok(make_directory(files, META_ROOT_INO, ".snapshots", &ino));
    assert_ok(files_close(files));
    assert_ok(store_close(store));
    assert_writes_nothing(-EEXIST);

    store = open_volume();
    assert_ok(files_open(store, &files));
    assert_ok(make_directory(files, ino, ".snapshots", &ino)); /* Only the root's is in the way. */
    assert_ok(files_rename(files, META_ROOT_INO, ".snapshots", META_ROOT_INO, "old", 0));
    assert_ok(files_close(files));
    assert_ok(store_close(store));
    assert_ok(upgrade(&outcome));

    store = open_volume();
    assert_ok(members_need_format2(store->members, "this"));
    assert_ok(files_open(store, &files));
    assert_int_equal(make_directory(files, META_ROOT_INO, ".snapshots", &ino), -EROFS);
    assert_ok(files_close(files));
    assert_ok(store_close(store));
}

/* The result of applying a changeset that inserts a row of small numbers into `table`. */
static int apply_insert(const char *table, const char *key_places, unsigned columns)
{
    enum {
        INSERT = 18,
        INTEGER = 1
    };
    struct writer changes = {0};
    struct meta *meta;

    write_uint(&changes, 'T', 1);
    write_uint(&changes, columns, 1);
    write_bytes(&changes, key_places, columns);
    write_bytes(&changes, table, strlen(table) + 1);
    write_uint(&changes, INSERT, 2);
    for (unsigned i = 0; i < columns; i++) {
        write_uint(&changes, INTEGER, 1);
        write_bytes(&changes, "\0\0\0\0\0\0\0\7", 8);
    }
    assert_ok(meta_create("", FORMAT_NEWEST, &meta));
    int err = meta_apply(meta, changes.data, changes.len, false);
    meta_close(meta);
    free(changes.data);
    return err;
}

static void test_changes_that_sqlite_would_pass_over_are_refused(void **state)
{
    (void)state;
    assert_ok(apply_insert("node", "\1\0", 2));
    assert_int_equal(apply_insert("node", "\1\0\0", 3), -EBADMSG);
    assert_int_equal(apply_insert("node", "\0\1", 2), -EBADMSG);
    assert_int_equal(apply_insert("nodes", "\1\0", 2), -EBADMSG);
    assert_int_equal(apply_insert("note", "\1\0", 2), -EBADMSG);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_kill_at_any_call_loses_nothing_and_a_second_upgrade_finishes),
        STORE_TEST(test_a_root_that_too_few_nodes_take_is_a_failure),
        STORE_TEST(test_a_file_that_was_not_swapped_serves_without_the_checkpoint),
        STORE_TEST(test_going_on_without_the_one_upgraded_node_undoes_the_upgrade),
        STORE_TEST(test_shards_and_labels_stay_and_later_objects_have_format_2),
        STORE_TEST(test_format_2_is_left_alone),
        STORE_TEST(test_a_volume_in_use_or_not_healthy_is_refused),
        STORE_TEST(test_the_name_of_the_snapshots_is_free_only_in_format_1),
        cmocka_unit_test(test_changes_that_sqlite_would_pass_over_are_refused),
    };

    kill_at_before_rename = count_or_refuse_root;

    /* Hundreds of volumes are made and thrown away, which is far quicker in memory. */
    if (access("/dev/shm", W_OK) == 0 && setenv("TMPDIR", "/dev/shm", 1) != 0)
        return 1;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
