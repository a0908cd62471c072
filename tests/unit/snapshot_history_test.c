/* Random histories, with snapshots, clones, restores, compaction and crashes, against plain copies.
 * PIGGYFS_HISTORIES says how many to run. */
#include "fs/snapshots/snapshots.h"
#include "fs/store/collect.h"
#include "tests/unit/history.h"

#define HISTORIES 6
#define STEPS 500
#define KEPT_MAX 6
#define LINES_MAX (3 * PLAIN_NAMES)

struct kept {
    char name[16]; /* Empty if the place is free. */
    uint64_t view;
    struct plain_tree tree;
};

static struct plain_tree live;
static struct kept kept[KEPT_MAX];
static unsigned taken;

/* May give NULL. */
static struct kept *pick_kept(void)
{
    struct kept *one = &kept[history_below(KEPT_MAX)];

    return one->name[0] ? one : NULL;
}

static void change(void)
{
    const struct kept *source = history_below(2) ? pick_kept() : NULL;

    history_step(&live, source ? &source->tree : &live, source ? source->view : META_LIVE_VIEW);
}

static void delete_kept(struct kept *one)
{
    assert_ok(snapshots_delete(store, one->name));
    plain_free(&one->tree);
    one->name[0] = '\0';
}

static void take_or_delete(void)
{
    struct kept *one = &kept[history_below(KEPT_MAX)];

    if (one->name[0]) {
        delete_kept(one);
        return;
    }
    snprintf(one->name, sizeof one->name, "s%u", taken);
    assert_ok(snapshots_create(store, one->name));
    one->view = ++taken;
    plain_copy(&one->tree, &live);
}

/* What users do while compaction is reading. */
static void interfere(void *arg)
{
    (void)arg;
    for (unsigned i = 0; i < 12; i++) {
        if (i == 4)
            take_or_delete();
        change();
    }
}

struct lines {
    char *list[LINES_MAX];
    size_t count;
};

static bool add_line(void *arg, enum snapshot_change what, const char *path, const char *old_path)
{
    struct lines *lines = arg;

    assert_true(lines->count < LINES_MAX);
    lines->list[lines->count++] = mem_printf("%d %s %s", what, path, old_path ? old_path : "");
    return true;
}

/* Frees the paths. Returns whether the line was there. */
static bool strike(struct lines *lines, enum snapshot_change what, char *path, char *old_path)
{
    struct lines wanted = {0};
    bool found = false;

    add_line(&wanted, what, path, old_path);
    for (size_t i = 0; i < lines->count && !found; i++) {
        found = strcmp(lines->list[i], wanted.list[0]) == 0;
        if (found) {
            free(lines->list[i]);
            lines->list[i] = lines->list[--lines->count];
        }
    }
    free(wanted.list[0]);
    free(path);
    free(old_path);
    return found;
}

static const struct plain_inode *find_inode(const struct plain_tree *tree, uint64_t ino)
{
    for (unsigned i = 0; i < PLAIN_INODES; i++)
        if (tree->inodes[i].ino == ino)
            return &tree->inodes[i];
    return NULL;
}

static bool has_name(const struct plain_tree *tree, uint64_t dir, char text, uint64_t ino)
{
    for (const struct plain_name *name = tree->names; name < tree->names + PLAIN_NAMES; name++)
        if (name->text == text && tree->inodes[name->dir].ino == dir &&
            tree->inodes[name->inode].ino == ino)
            return true;
    return false;
}

static size_t paths_only_in(const struct plain_tree *tree, const struct plain_tree *other,
                            uint64_t ino, char **paths)
{
    size_t count = 0;

    for (const struct plain_name *name = tree->names; name < tree->names + PLAIN_NAMES; name++)
        if (name->text && tree->inodes[name->inode].ino == ino &&
            !has_name(other, tree->inodes[name->dir].ino, name->text, ino))
            paths[count++] = plain_path(tree, name);
    return count;
}

static void strike_inode(struct lines *lines, const struct plain_tree *old,
                         const struct plain_tree *new, uint64_t ino)
{
    const struct plain_inode *before = find_inode(old, ino), *after = find_inode(new, ino);
    char *removed[PLAIN_NAMES], *added[PLAIN_NAMES];
    size_t removed_count = paths_only_in(old, new, ino, removed);
    size_t added_count = paths_only_in(new, old, ino, added);

    if (removed_count == 1 && added_count == 1) {
        assert_true(strike(lines, SNAPSHOT_RENAMED, added[0], removed[0]));
        removed_count = added_count = 0;
    }
    for (size_t i = 0; i < removed_count; i++)
        assert_true(strike(lines, SNAPSHOT_REMOVED, removed[i], NULL));
    for (size_t i = 0; i < added_count; i++)
        assert_true(strike(lines, SNAPSHOT_ADDED, added[i], NULL));

    if (!before || !after ||
        (before->mode == after->mode && before->content == after->content &&
         memcmp(before->xattrs, after->xattrs, sizeof after->xattrs) == 0))
        return;
    bool found =
        after == new->inodes &&strike(lines, SNAPSHOT_MODIFIED, plain_path(new, NULL), NULL);
    for (const struct plain_name *name = new->names; name < new->names + PLAIN_NAMES && !found;
         name++)
        if (name->text && &new->inodes[name->inode] == after)
            found = strike(lines, SNAPSHOT_MODIFIED, plain_path(new, name), NULL);
    assert_true(found);
}

/* `to` is NULL for the live tree. */
static void assert_diff_is_right(const struct kept *from, const struct kept *to)
{
    const struct plain_tree *old = &from->tree, *new = to ? &to->tree : &live;
    struct lines lines = {0};

    assert_ok(snapshots_diff(store, from->name, to ? to->name : NULL,
                             (struct snapshot_change_sink){add_line, &lines}));
    for (unsigned i = 0; i < PLAIN_INODES; i++) {
        if (old->inodes[i].ino)
            strike_inode(&lines, old, new, old->inodes[i].ino);
        if (new->inodes[i].ino && !find_inode(old, new->inodes[i].ino))
            strike_inode(&lines, old, new, new->inodes[i].ino);
    }
    if (lines.count)
        fail_msg("the diff should not have \"%s\"", lines.list[0]);
}

static void assert_all_is_right(void)
{
    assert_view_equals(files, META_LIVE_VIEW, &live);
    for (const struct kept *one = kept; one < kept + KEPT_MAX; one++) {
        if (!one->name[0])
            continue;
        assert_view_equals(files, one->view, &one->tree);
        assert_diff_is_right(one, pick_kept());
    }
    assert_rows_are_sound(store);
}

static void restore(const struct kept *one)
{
    history_forget_open_file();
    assert_ok(files_sync(files));
    files_abandon(files);
    assert_ok(snapshots_restore(store, one->name, true));
    assert_ok(files_open(store, &files));
    plain_copy(&live, &one->tree);
    assert_diff_is_right(one, NULL);
}

static void move_data(void)
{
    uint64_t kind = history_below(4);

    seal();
    during_copy = history_below(2) ? interfere : NULL;
    if (kind == 0)
        assert_ok(heal_rebalance(heal, NULL));
    else if (kind == 1)
        assert_ok(heal_recode(heal, &(struct store_shape){0}, 64 * KIB << history_below(3), NULL));
    else
        idle();
    during_copy = NULL;
}

static void step(void)
{
    uint64_t kind = history_below(200);
    const struct kept *one = pick_kept();

    if (kind < 16) {
        take_or_delete();
    } else if (kind < 19 && one) {
        restore(one);
    } else if (kind < 23) {
        move_data();
    } else if (kind < 25) {
        assert_true(collect_garbage(store) >= 0);
    } else if (kind < 27) {
        assert_ok(files_sync(files));
        history_forget_open_file();
        volume_crash();
    } else {
        change();
    }
}

/* Once the snapshots have gone and the files are empty, no byte may count as used. */
static void assert_all_room_comes_back(void)
{
    struct store_data_usage usage;
    struct stat st;

    history_forget_open_file();
    volume_reopen();
    for (struct kept *one = kept; one < kept + KEPT_MAX; one++)
        if (one->name[0])
            delete_kept(one);
    idle();
    assert_view_equals(files, META_LIVE_VIEW, &live);
    for (unsigned i = 0; i < PLAIN_INODES; i++)
        if (S_ISREG(live.inodes[i].mode))
            assert_ok(
                files_setattr(files, live.inodes[i].ino, FILES_SET_SIZE, &(struct stat){0}, &st));
    idle();
    assert_ok(store_data_usage(store, &usage));
    assert_false(usage.pending);
    assert_int_equal(usage.data_bytes, 0);
    assert_int_equal(take_census().segments, 0);
}

static void test_random_histories_agree_with_plain_copies(void **state)
{
    const char *asked = getenv("PIGGYFS_HISTORIES");
    uint64_t histories = asked ? strtoull(asked, NULL, 10) : HISTORIES;

    for (uint64_t seed = 1; seed <= histories; seed++) {
        print_message("history %llu\n", (unsigned long long)seed);
        assert_ok(volume_make(state));
        history_begin(seed, &live);
        taken = 0;
        for (unsigned i = 1; i <= STEPS; i++) {
            step();
            if (i % 50 == 0)
                assert_all_is_right();
        }
        assert_all_room_comes_back();
        plain_free(&live);
        assert_ok(volume_remove(state));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_random_histories_agree_with_plain_copies),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
