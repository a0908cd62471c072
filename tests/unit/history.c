#include "tests/unit/history.h"

#include "meta/check.h"

#include <linux/falloc.h>

#define FILE_BYTES (192 * KIB)
#define NAME_LETTERS 5
#define SHREDS 300 /* More extents than one batch has. */

static const char *const xattr_names[PLAIN_XATTRS] = {"user.one", "user.two"};
static uint64_t state, serial;
static uint64_t open_file; /* It has no name, and is still written to. */

uint64_t history_below(uint64_t limit)
{
    return mix_u64(state += UINT64_C(0x9e3779b97f4a7c15)) % limit;
}

void plain_free(struct plain_tree *tree)
{
    for (unsigned i = 0; i < PLAIN_INODES; i++)
        free(tree->inodes[i].bytes);
    *tree = (struct plain_tree){0};
}

void plain_copy(struct plain_tree *to, const struct plain_tree *from)
{
    plain_free(to);
    *to = *from;
    for (unsigned i = 0; i < PLAIN_INODES; i++)
        if (from->inodes[i].bytes)
            to->inodes[i].bytes =
                memcpy(mem_resize(NULL, FILE_BYTES, 1), from->inodes[i].bytes, FILE_BYTES);
}

static const struct plain_name *first_name(const struct plain_tree *tree, unsigned inode)
{
    for (unsigned i = 0; i < PLAIN_NAMES; i++)
        if (tree->names[i].text && tree->names[i].inode == inode)
            return &tree->names[i];
    return NULL;
}

char *plain_path(const struct plain_tree *tree, const struct plain_name *name)
{
    char *path = mem_printf("%s", "");

    for (; name; name = first_name(tree, name->dir)) {
        char *longer = mem_printf("/%c%s", name->text, path);
        free(path);
        path = longer;
    }
    char *whole = mem_printf("/" HISTORY_DIR "%s", path);
    free(path);
    return whole;
}

static unsigned count_names_in(const struct plain_tree *tree, unsigned dir)
{
    unsigned count = 0;

    for (unsigned i = 0; i < PLAIN_NAMES; i++)
        if (tree->names[i].text && tree->names[i].dir == dir)
            count++;
    return count;
}

static unsigned count_links(const struct plain_tree *tree, unsigned inode)
{
    unsigned count = S_ISDIR(tree->inodes[inode].mode) ? 2 : 0;

    for (const struct plain_name *name = tree->names; name < tree->names + PLAIN_NAMES; name++) {
        bool is_dir = name->text && S_ISDIR(tree->inodes[name->inode].mode);
        if (name->text && (is_dir ? name->dir : name->inode) == inode)
            count++;
    }
    return count;
}

/* One of that type, or of any with 0. -1 if there is none. */
static int pick_inode(const struct plain_tree *tree, mode_t type)
{
    unsigned start = (unsigned)history_below(PLAIN_INODES);

    for (unsigned i = 0; i < PLAIN_INODES; i++) {
        const struct plain_inode *inode = &tree->inodes[(start + i) % PLAIN_INODES];
        if (inode->ino && (!type || (inode->mode & S_IFMT) == type))
            return (int)((start + i) % PLAIN_INODES);
    }
    return -1;
}

/* A name in some directory, and its entry if it is taken. */
struct spot {
    unsigned dir;
    char text[2];
    struct plain_name *taken;
};

static struct spot pick_spot(struct plain_tree *tree)
{
    struct spot spot = {.dir = (unsigned)pick_inode(tree, S_IFDIR)};

    spot.text[0] = (char)('a' + history_below(NAME_LETTERS));
    for (unsigned i = 0; i < PLAIN_NAMES; i++)
        if (tree->names[i].text == spot.text[0] && tree->names[i].dir == spot.dir)
            spot.taken = &tree->names[i];
    return spot;
}

static struct plain_name *free_name(struct plain_tree *tree)
{
    for (unsigned i = 0; i < PLAIN_NAMES; i++)
        if (!tree->names[i].text)
            return &tree->names[i];
    return NULL;
}

static void fill(uint8_t *bytes, size_t len)
{
    serial++;
    for (size_t i = 0; i < len; i++)
        bytes[i] = (uint8_t)((serial * 131 + i + (i >> 8) * 7) % 255 + 1);
}

static void make_inode(struct plain_tree *tree)
{
    static const mode_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFLNK};
    struct plain_name *name = free_name(tree);
    struct spot spot = pick_spot(tree);
    struct files_entry entry;
    unsigned index = 0;

    while (index < PLAIN_INODES && tree->inodes[index].ino)
        index++;
    if (index == PLAIN_INODES || !name || spot.taken)
        return;
    struct plain_inode *inode = &tree->inodes[index];
    *inode = (struct plain_inode){.mode = types[history_below(COUNT_OF(types))] | 0777,
                                  .bytes = mem_zalloc(FILE_BYTES, 1)};
    if (S_ISLNK(inode->mode)) {
        inode->size = 1 + history_below(20);
        fill(inode->bytes, inode->size);
    }
    struct files_new what = {.mode = inode->mode, .target = (const char *)inode->bytes};
    assert_ok(files_make(files, tree->inodes[spot.dir].ino, spot.text, &what, &entry));
    inode->ino = entry.st.st_ino;
    files_forget(files, inode->ino, 1);
    *name = (struct plain_name){spot.text[0], spot.dir, index};
}

static void link_file(struct plain_tree *tree)
{
    struct plain_name *name = free_name(tree);
    struct spot spot = pick_spot(tree);
    int index = pick_inode(tree, S_IFREG);
    struct files_entry entry;

    if (index < 0 || !name || spot.taken)
        return;
    assert_ok(
        files_link(files, tree->inodes[index].ino, tree->inodes[spot.dir].ino, spot.text, &entry));
    files_forget(files, entry.st.st_ino, 1);
    *name = (struct plain_name){spot.text[0], spot.dir, (unsigned)index};
}

static void drop_name(struct plain_tree *tree, struct plain_name *name)
{
    name->text = 0;
    if (!first_name(tree, name->inode)) {
        free(tree->inodes[name->inode].bytes);
        tree->inodes[name->inode] = (struct plain_inode){0};
    }
}

void history_forget_open_file(void)
{
    open_file = 0;
}

static void remove_name(struct plain_tree *tree)
{
    struct spot spot = pick_spot(tree);
    struct files_entry entry;

    if (!spot.taken || count_names_in(tree, spot.taken->inode))
        return;
    uint64_t dir = tree->inodes[spot.dir].ino;
    mode_t mode = tree->inodes[spot.taken->inode].mode;
    if (S_ISREG(mode) && !open_file && count_links(tree, spot.taken->inode) == 1) {
        assert_ok(files_lookup(files, dir, spot.text, &entry));
        open_file = entry.st.st_ino;
    }
    assert_ok(S_ISDIR(mode) ? files_rmdir(files, dir, spot.text)
                            : files_unlink(files, dir, spot.text));
    drop_name(tree, spot.taken);
}

static void use_open_file(void)
{
    uint8_t bytes[5000];
    size_t done;

    if (open_file && history_below(3)) {
        fill(bytes, sizeof bytes);
        assert_ok(
            files_write(files, open_file, history_below(FILE_BYTES), bytes, sizeof bytes, &done));
    } else if (open_file) {
        files_forget(files, open_file, 1);
        assert_ok(files_reap(files));
        open_file = 0;
    }
}

/* What makes a rename fail is for other tests. This one only follows what happened. */
static void rename_name(struct plain_tree *tree)
{
    struct spot from = pick_spot(tree), to = pick_spot(tree);
    bool exchange = to.taken && history_below(2);

    if (!from.taken || (to.taken && to.taken->inode == from.taken->inode))
        return;
    int err = files_rename(files, tree->inodes[from.dir].ino, from.text, tree->inodes[to.dir].ino,
                           to.text, exchange ? RENAME_EXCHANGE : 0);
    if (err == -EINVAL || err == -ENOTEMPTY || err == -EISDIR || err == -ENOTDIR)
        return;
    assert_ok(err);
    if (exchange) {
        unsigned other = to.taken->inode;
        to.taken->inode = from.taken->inode;
        from.taken->inode = other;
        return;
    }
    if (to.taken)
        drop_name(tree, to.taken);
    from.taken->dir = to.dir;
    from.taken->text = to.text[0];
}

static void write_bytes_at(struct plain_inode *file, uint64_t offset, size_t len)
{
    size_t done;

    fill(file->bytes + offset, len);
    assert_ok(files_write(files, file->ino, offset, file->bytes + offset, len, &done));
    assert_int_equal(done, len);
    file->size = max_u64(file->size, offset + len);
}

static void resize(struct plain_inode *file, uint64_t size)
{
    struct stat st = {.st_size = (off_t)size};

    assert_ok(files_setattr(files, file->ino, FILES_SET_SIZE, &st, &st));
    memset(file->bytes + size, 0, FILE_BYTES - size);
    file->size = size;
}

static bool clone_into(struct plain_inode *file, const struct plain_tree *source, uint64_t view)
{
    int index = pick_inode(source, S_IFREG);
    uint64_t done;

    if (index < 0 || source->inodes[index].size == 0)
        return false;
    const struct plain_inode *from = &source->inodes[index];
    uint64_t start = history_below(2) ? 0 : history_below(from->size);
    uint64_t len = 1 + history_below(from->size - start);
    uint64_t offset = history_below(FILE_BYTES - len + 1);
    if (from == file && start < offset + len && offset < start + len)
        return false;
    assert_ok(
        files_copy(files, meta_ino_in(view, from->ino), start, file->ino, offset, len, &done));
    assert_int_equal(done, len);
    memcpy(file->bytes + offset, from->bytes + start, len);
    file->size = max_u64(file->size, offset + len);
    return true;
}

static void change_bytes(struct plain_inode *file, const struct plain_tree *source, uint64_t view)
{
    /* Some lie on both sides of where the class of a past extent changes. */
    static const size_t lengths[] = {1, 16, 17, 256, 257, 4096, 4097, 20000, 65537};
    size_t len = lengths[history_below(COUNT_OF(lengths))];
    uint64_t offset = history_below(FILE_BYTES - len), kind = history_below(40);

    if (kind < 16) {
        write_bytes_at(file, offset, len);
    } else if (kind < 20) {
        for (unsigned i = 0; i < 4 && file->size + len <= FILE_BYTES; i++)
            write_bytes_at(file, file->size, len);
        write_bytes_at(file, min_u64(file->size, FILE_BYTES - 1), 1);
    } else if (kind < 23) {
        for (unsigned i = 8; i-- > 0;) /* Backwards, so that they are put in order later. */
            write_bytes_at(file, offset / 2 + (uint64_t)i * 1000, 1000);
    } else if (kind < 24) {
        for (unsigned i = 0; i < SHREDS; i++)
            write_bytes_at(file, offset / 2 + (uint64_t)i * 20, 10);
    } else if (kind < 28) {
        resize(file, offset);
    } else if (kind < 31) {
        assert_ok(files_fallocate(files, file->ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                  offset, len));
        memset(file->bytes + offset, 0, len);
    } else if (!clone_into(file, source, view)) {
        return;
    }
    file->content = ++serial;
}

static void change_attribute(struct plain_inode *inode)
{
    uint64_t which = history_below(PLAIN_XATTRS + 1);
    struct stat st = {.st_mode = (mode_t)history_below(01000)};

    if (S_ISLNK(inode->mode))
        return;
    if (which == PLAIN_XATTRS) {
        assert_ok(files_setattr(files, inode->ino, FILES_SET_MODE, &st, &st));
        inode->mode = st.st_mode;
    } else if (inode->xattrs[which] && history_below(2)) {
        assert_ok(files_removexattr(files, inode->ino, xattr_names[which]));
        inode->xattrs[which] = 0;
    } else {
        inode->xattrs[which] = ++serial;
        assert_ok(files_setxattr(files, inode->ino, xattr_names[which], &serial, sizeof serial, 0));
    }
}

void history_begin(uint64_t seed, struct plain_tree *tree)
{
    struct files_new dir = {.mode = S_IFDIR | 0755};
    struct files_entry entry;

    state = seed;
    open_file = 0;
    assert_ok(files_make(files, META_ROOT_INO, HISTORY_DIR, &dir, &entry));
    *tree = (struct plain_tree){.inodes = {{.ino = entry.st.st_ino, .mode = dir.mode}}};
}

void history_step(struct plain_tree *tree, const struct plain_tree *source, uint64_t source_view)
{
    uint64_t kind = history_below(100);
    int file = pick_inode(tree, S_IFREG);

    if (kind < 15 || file < 0)
        make_inode(tree);
    else if (kind < 19)
        link_file(tree);
    else if (kind < 33)
        remove_name(tree);
    else if (kind < 48)
        rename_name(tree);
    else if (kind < 56)
        change_attribute(&tree->inodes[pick_inode(tree, 0)]);
    else if (kind < 60)
        use_open_file();
    else
        change_bytes(&tree->inodes[file], source, source_view);
}

static bool count_entry(void *arg, const char *name, const struct files_entry *entry,
                        uint64_t cookie)
{
    (void)name;
    (void)entry;
    (void)cookie;
    ++*(unsigned *)arg;
    return true;
}

/* In two reads, so that a range begins in the middle of an extent. */
static void assert_bytes_equal(struct files *in, uint64_t ino, const struct plain_inode *file)
{
    uint8_t *got = mem_resize(NULL, FILE_BYTES, 1);
    size_t cut = history_below(file->size + 1), head, tail;

    assert_ok(files_read(in, ino, 0, got, cut, &head));
    assert_ok(files_read(in, ino, cut, got + cut, FILE_BYTES - cut, &tail));
    assert_int_equal(head + tail, file->size);
    assert_true(memcmp(got, file->bytes, file->size) == 0);
    free(got);
}

static void assert_inode_equals(struct files *in, uint64_t view, const struct plain_tree *tree,
                                unsigned index)
{
    const struct plain_inode *inode = &tree->inodes[index];
    uint64_t ino = meta_ino_in(view, inode->ino);
    char target[FILES_TARGET_MAX + 1];
    unsigned entries = 0;
    struct stat st;

    assert_ok(files_getattr(in, ino, &st));
    assert_int_equal(st.st_mode, inode->mode);
    assert_int_equal(st.st_nlink, count_links(tree, index));
    for (unsigned i = 0; i < PLAIN_XATTRS; i++) {
        uint64_t value = 0;
        size_t len;

        int err = files_getxattr(in, ino, xattr_names[i], &value, sizeof value, &len);
        assert_int_equal(err, inode->xattrs[i] ? 0 : -ENODATA);
        assert_int_equal(value, inode->xattrs[i]);
    }
    if (S_ISREG(inode->mode)) {
        assert_bytes_equal(in, ino, inode);
    } else if (S_ISLNK(inode->mode)) {
        assert_ok(files_readlink(in, ino, target));
        assert_string_equal(target, inode->bytes);
    } else {
        assert_ok(files_readdir(in, ino, 0, false, count_entry, &entries));
        assert_int_equal(entries, 2 + count_names_in(tree, index));
    }
}

void assert_view_equals(struct files *in, uint64_t view, const struct plain_tree *tree)
{
    struct files_entry entry;

    for (unsigned i = 0; i < PLAIN_INODES; i++)
        if (tree->inodes[i].ino)
            assert_inode_equals(in, view, tree, i);
    for (const struct plain_name *name = tree->names; name < tree->names + PLAIN_NAMES; name++) {
        const char text[] = {name->text, '\0'};

        if (!name->text)
            continue;
        assert_ok(files_lookup(in, meta_ino_in(view, tree->inodes[name->dir].ino), text, &entry));
        assert_int_equal(entry.st.st_ino, meta_ino_in(view, tree->inodes[name->inode].ino));
        files_forget(in, entry.st.st_ino, 1);
    }
}

static void print_problem(void *arg, const char *problem, bool fixed)
{
    (void)fixed;
    print_error("%s\n", problem);
    ++*(unsigned *)arg;
}

void assert_rows_are_sound(struct store *in)
{
    unsigned problems = 0;

    int err =
        meta_check_tree(store_lock(in), false, (struct timespec){0}, print_problem, &problems);
    store_unlock(in);
    assert_ok(err);
    assert_int_equal(problems, 0);
}
