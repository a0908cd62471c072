#include "tests/sim/model.h"

#include "fs/base/util.h"
#include "fs/snapshots/snapshots.h"
#include "tests/sim/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The root holds directories d1 and d2, and each of the three holds files f0 to f4. */
#define DIRS 3
#define NAMES 5
#define PLACES (DIRS * NAMES)
#define SNAPSHOTS 3
#define XATTR "user.mark"

_Static_assert(PLACES == MODEL_PLACES, "model.h counts the places");

struct file {
    uint64_t ino, mode, mark, hash;
    unsigned links;
    uint8_t *data;
    size_t size;
};

struct tree {
    uint64_t dirs[DIRS];
    struct file *files[PLACES];
    uint64_t snapshots[SNAPSHOTS]; /* The digest of each one's files; 0 if it does not exist. */
};

static struct tree model = {.dirs = {META_ROOT_INO}};
static uint64_t *states; /* Digests, oldest first. */
static size_t state_count, acknowledged;

static const char *const dir_names[DIRS] = {".", "d1", "d2"};
static const char *const file_names[NAMES] = {"f0", "f1", "f2", "f3", "f4"};

static const char *const snapshot_names[SNAPSHOTS] = {"s0", "s1", "s2"};

static uint64_t mix(uint64_t hash, uint64_t value)
{
    hash = (hash ^ value) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ hash >> 29;
}

/* Bytes past the size are zero up to a whole word. */
static void resize(struct file *file, size_t size)
{
    size_t kept = min_u64(file->size, size);

    file->data = mem_resize(file->data, size + 8, 1);
    memset(file->data + kept, 0, size + 8 - kept);
    file->size = size;
}

/* Each word is mixed with its place alone, so that the processor can work on several at once. */
static void rehash(struct file *file)
{
    uint64_t sum = 0, place = 0;

    for (size_t at = 0; at < file->size; at += 8) {
        uint64_t word;

        memcpy(&word, file->data + at, 8);
        place += UINT64_C(0xbf58476d1ce4e5b9);
        sum += mix(place, word);
    }
    file->hash = mix(sum, file->size);
}

static void put(struct tree *tree, unsigned place, struct file *file)
{
    struct file *old = tree->files[place];

    tree->files[place] = file;
    if (file)
        file->links++;
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): each name holds a link of its own. */
    if (old && !--old->links) {
        free(old->data);
        free(old);
    }
}

static uint64_t digest_of_files(const struct tree *tree)
{
    uint64_t hash = 1;

    for (unsigned dir = 0; dir < DIRS; dir++)
        hash = mix(hash, tree->dirs[dir]);
    for (unsigned place = 0; place < PLACES; place++) {
        const struct file *file = tree->files[place];

        hash = mix(hash, place);
        if (file)
            hash = mix(mix(mix(mix(hash, file->ino), file->mode), file->mark), file->hash);
    }
    return hash;
}

static uint64_t digest(const struct tree *tree)
{
    uint64_t hash = digest_of_files(tree);

    for (unsigned i = 0; i < SNAPSHOTS; i++)
        hash = mix(hash, tree->snapshots[i]);
    return hash;
}

static void note_state(void)
{
    states = mem_grow(states, state_count, sizeof *states);
    states[state_count++] = digest(&model);
}

void model_acknowledge(void)
{
    note_state();
    acknowledged = state_count - 1;
    tally->acknowledgements++;
}

static uint64_t dir_of(unsigned place)
{
    return model.dirs[place / NAMES];
}

static const char *name_of(unsigned place)
{
    return file_names[place % NAMES];
}

static int make(struct files *files, uint64_t dir, const char *name, mode_t mode, uint64_t *ino)
{
    struct files_entry entry;
    int err = files_make(files, dir, name, &(struct files_new){.mode = mode}, &entry);

    /* One that stays held becomes an orphan when it is deleted, for the next opening to clear. */
    if (!err && !one_in(8))
        files_forget(files, entry.st.st_ino, 1);
    *ino = err ? 0 : entry.st.st_ino;
    return err;
}

static int make_file(struct files *files, unsigned place)
{
    struct file made = {.mode = S_IFREG | 0600};
    int err = make(files, dir_of(place), name_of(place), (mode_t)made.mode, &made.ino);

    if (!err) {
        rehash(&made);
        put(&model, place, memcpy(mem_zalloc(1, sizeof made), &made, sizeof made));
    }
    return err;
}

static int swap_directories(struct files *files)
{
    unsigned from = model.dirs[1] ? 1 : 2;
    struct tree old = model;
    int err = files_rename(files, META_ROOT_INO, dir_names[from], META_ROOT_INO,
                           dir_names[3 - from], model.dirs[3 - from] ? RENAME_EXCHANGE : 0);

    for (unsigned dir = 1; dir < DIRS && !err; dir++) {
        model.dirs[dir] = old.dirs[3 - dir];
        memcpy(&model.files[dir * NAMES], &old.files[(3 - dir) * NAMES], sizeof old.files / DIRS);
    }
    return err;
}

static int write_range(struct files *files, struct file *file, size_t offset, size_t len)
{
    uint8_t *data = mem_resize(NULL, len, 1);
    size_t done;

    fill_as_data(data, len);
    int err = files_write(files, file->ino, offset, data, len, &done);

    trace("write %zu at %zu of inode %" PRIu64 ": %d", len, offset, file->ino, err);
    if (!err) {
        resize(file, max_u64(file->size, offset + done));
        memcpy(file->data + offset, data, done);
        rehash(file);
    }
    free(data);
    return err;
}

static int write_file(struct files *files, struct file *file, size_t scale)
{
    size_t len = up_to(scale);
    size_t offset = one_in(3) && file->size < scale ? file->size : below(scale);

    return write_range(files, file, offset, len);
}

int model_write(struct files *files, unsigned place, size_t offset, size_t len)
{
    if (!model.files[place])
        return 0;
    int err = write_range(files, model.files[place], offset, len);

    note_state();
    tally->changes += !err;
    return err;
}

static int cut_file(struct files *files, struct file *file, size_t scale)
{
    size_t offset = below(scale), len = up_to(scale);
    struct stat st = {.st_size = (off_t)offset};
    bool punch = one_in(2);
    int err = punch ? files_fallocate(files, file->ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                      offset, len)
                    : files_setattr(files, file->ino, FILES_SET_SIZE, &st, &(struct stat){0});

    if (err)
        return err;
    if (!punch)
        resize(file, offset);
    else if (offset < file->size)
        memset(file->data + offset, 0, min_u64(len, file->size - offset));
    rehash(file);
    return 0;
}

static int mark_file(struct files *files, struct file *file)
{
    struct stat st = {.st_mode = S_IFREG | (mode_t)below(01000)};
    uint64_t mark = 1 + below(UINT32_MAX);
    bool chmod = one_in(2);
    int err = chmod ? files_setattr(files, file->ino, FILES_SET_MODE, &st, &(struct stat){0})
                    : files_setxattr(files, file->ino, XATTR, &mark, sizeof mark, 0);

    if (!err)
        *(chmod ? &file->mode : &file->mark) = chmod ? st.st_mode : mark;
    return err;
}

static int name_file(struct files *files, unsigned from)
{
    unsigned to = (unsigned)below(PLACES);
    struct file *file = model.files[from];
    struct files_entry entry;
    bool deletes = !dir_of(to) || model.files[to] == file || one_in(2);
    bool links = !deletes && !model.files[to] && one_in(2);
    int err = deletes ? files_unlink(files, dir_of(from), name_of(from))
              : links
                  ? files_link(files, file->ino, dir_of(to), name_of(to), &entry)
                  : files_rename(files, dir_of(from), name_of(from), dir_of(to), name_of(to), 0);

    if (err)
        return err;
    if (!deletes)
        put(&model, to, file);
    if (links)
        files_forget(files, file->ino, 1);
    else
        put(&model, from, NULL);
    (void)files_reap(files); /* It changes no name, so it may fail. */
    return 0;
}

/* A shorter range would be copied, which takes several changes. */
static int clone_file(struct files *files, struct file *file, size_t scale)
{
    const struct file *source = model.files[below(PLACES)];
    uint64_t done;

    if (!source || source == file || source->size < FILES_BLOCK_BYTES)
        return 0;
    size_t from = below(source->size - FILES_BLOCK_BYTES), to = below(scale);
    size_t len = FILES_BLOCK_BYTES + below(min_u64(source->size - from - FILES_BLOCK_BYTES, scale));
    int err = files_copy(files, source->ino, from, file->ino, to, len, &done);

    trace("clone %zu of inode %" PRIu64 " into %" PRIu64 ": %d", len, source->ino, file->ino, err);
    if (!err) {
        resize(file, max_u64(file->size, to + done));
        memcpy(file->data + to, source->data + from, done);
        rehash(file);
        tally->clones++;
    }
    return err;
}

/* 0 if there is no such snapshot. */
static uint64_t view_of(struct files *files, unsigned index)
{
    struct files_entry root;

    if (!files_is_frozen(files, FILES_SNAPSHOTS_INO) ||
        files_lookup(files, FILES_SNAPSHOTS_INO, snapshot_names[index], &root))
        return 0;
    files_forget(files, root.st.st_ino, 1);
    return root.st.st_ino >> META_INO_BITS;
}

/* One that fails may have become durable all the same, so its aim is noted as a state. */
static int take_or_delete(struct store *store, struct files *files, unsigned index)
{
    const char *name = snapshot_names[index];
    uint64_t before = model.snapshots[index], present = before ? before : digest_of_files(&model);

    model.snapshots[index] = before ? 0 : present;
    note_state();
    int err = before ? snapshots_delete(store, name) : snapshots_create(store, name);

    trace("%s snapshot %s: %d", before ? "delete" : "take", name, err);
    if (err)
        model.snapshots[index] = view_of(files, index) ? present : 0;
    note_state();
    tally->snapshots += !err && !before;
    return err;
}

int model_take_or_delete_snapshot(struct store *store, struct files *files)
{
    return take_or_delete(store, files, (unsigned)below(SNAPSHOTS));
}

bool model_pick_two_snapshots(struct files *files, const char **older, const char **newer)
{
    for (unsigned one = 0; one < SNAPSHOTS; one++) {
        for (unsigned other = 0; other < SNAPSHOTS; other++) {
            *older = snapshot_names[one];
            *newer = snapshot_names[other];
            if (model.snapshots[one] && view_of(files, one) < view_of(files, other))
                return true;
        }
    }
    return false;
}

int model_change(struct files *files, size_t scale)
{
    unsigned place = (unsigned)below(PLACES), dir = place / NAMES;
    struct file *file = model.files[place];
    uint64_t choice = below(20);
    int err;

    if (!model.dirs[dir])
        err = make(files, META_ROOT_INO, dir_names[dir], S_IFDIR | 0700, &model.dirs[dir]);
    else if (!file)
        err = make_file(files, place);
    else if (choice < 2 && files_is_frozen(files, FILES_SNAPSHOTS_INO))
        err = clone_file(files, file, scale);
    else if (choice < 13)
        err = write_file(files, file, scale);
    else if (choice < 15)
        err = cut_file(files, file, scale);
    else if (choice < 16)
        err = mark_file(files, file);
    else
        err = choice == 16 && dir ? swap_directories(files) : name_file(files, place);
    note_state();
    tally->changes += !err;
    return err;
}

static int read_and_compare(struct files *files, unsigned place, size_t offset, size_t len,
                            char path[16])
{
    const struct file *file = model.files[place];
    size_t done;
    uint8_t *data = mem_resize(NULL, len, 1);
    int err = files_read(files, file->ino, offset, data, len, &done);

    snprintf(path, 16, "%s/%s", place < NAMES ? "" : dir_names[place / NAMES], name_of(place));
    if (!err && (done != len || memcmp(data, file->data + offset, len) != 0))
        fail("wrong bytes: %zu at %zu of %s", len, offset, path);
    free(data);
    return err;
}

int model_read(struct files *files, char path[16])
{
    unsigned place = (unsigned)below(PLACES);
    const struct file *file = model.files[place];

    if (!file || !file->size)
        return 0;
    size_t offset = one_in(2) ? 0 : below(file->size);
    size_t len = one_in(2) ? file->size - offset : up_to(file->size - offset);

    return read_and_compare(files, place, offset, len, path);
}

int model_read_whole(struct files *files, unsigned place, char path[16])
{
    const struct file *file = model.files[place];

    return file && file->size ? read_and_compare(files, place, 0, file->size, path) : 0;
}

struct listing {
    struct tree *tree;
    unsigned dir;
    struct stat found[NAMES];
};

static bool take_name(void *arg, const char *name, const struct files_entry *entry, uint64_t cookie)
{
    struct listing *listing = arg;
    unsigned index = (unsigned)(name[1] - '0');

    (void)cookie;
    if (name[0] == 'f' && index < NAMES)
        listing->found[index] = entry->st;
    else if (name[0] == 'd' && index < DIRS && !listing->dir)
        listing->tree->dirs[index] = meta_live_ino(entry->st.st_ino);
    else if (name[0] != '.')
        fail("the tree holds %s, which was never made", name);
    return true;
}

static int load_file(struct files *files, struct tree *tree, unsigned place, const struct stat *st)
{
    size_t done;

    for (unsigned other = 0; other < place; other++) {
        if (tree->files[other] && tree->files[other]->ino == meta_live_ino(st->st_ino)) {
            put(tree, place, tree->files[other]);
            return 0;
        }
    }
    struct file *file = mem_zalloc(1, sizeof *file);

    *file = (struct file){.ino = meta_live_ino(st->st_ino), .mode = st->st_mode};
    put(tree, place, file);
    resize(file, (size_t)st->st_size);
    int err = files_getxattr(files, st->st_ino, XATTR, &file->mark, sizeof file->mark, &done);

    if (!err || err == -ENODATA)
        err = files_read(files, st->st_ino, 0, file->data, file->size, &done);
    if (!err)
        rehash(file);
    return err;
}

static int load_files(struct files *files, uint64_t view, struct tree *tree)
{
    int err = 0;

    for (unsigned dir = 0; dir < DIRS && !err; dir++) {
        struct listing listing = {.tree = tree, .dir = dir};

        if (tree->dirs[dir])
            err = files_readdir(files, meta_ino_in(view, tree->dirs[dir]), 0, false, take_name,
                                &listing);
        for (unsigned name = 0; name < NAMES && !err; name++)
            if (listing.found[name].st_ino)
                err = load_file(files, tree, dir * NAMES + name, &listing.found[name]);
    }
    return err;
}

static void free_files(struct tree *tree)
{
    for (unsigned place = 0; place < PLACES; place++)
        put(tree, place, NULL);
}

static int load_tree(struct files *files, struct tree *tree)
{
    int err = load_files(files, META_LIVE_VIEW, tree);

    for (unsigned i = 0; i < SNAPSHOTS && !err; i++) {
        struct tree frozen = {.dirs = {META_ROOT_INO}};
        uint64_t view = view_of(files, i);

        if (!view)
            continue;
        err = load_files(files, view, &frozen);
        tree->snapshots[i] = digest_of_files(&frozen);
        free_files(&frozen);
    }
    return err;
}

/* `out` gets the snapshot's files, and the snapshots of the model. */
static int load_snapshot(struct files *files, unsigned index, struct tree *out)
{
    *out = (struct tree){.dirs = {META_ROOT_INO}};
    memcpy(out->snapshots, model.snapshots, sizeof out->snapshots);
    int err = load_files(files, view_of(files, index), out);

    if (!err && digest_of_files(out) != model.snapshots[index])
        fail("snapshot %s has changed", snapshot_names[index]);
    return err;
}

/* Unless there has been an error. Takes the tree's files either way. */
static void go_on_from(struct tree *tree, int err)
{
    free_files(err ? tree : &model);
    if (!err) {
        model = *tree;
        note_state();
    }
}

const char *model_expect_restore(struct files *files)
{
    unsigned index = (unsigned)below(SNAPSHOTS);
    struct tree frozen;

    if (!model.snapshots[index])
        return NULL;
    int err = load_snapshot(files, index, &frozen);

    go_on_from(&frozen, err);
    return err ? NULL : snapshot_names[index];
}

int model_delete_and_expect_receive(struct store *store, struct files *files, const char *name)
{
    unsigned index = (unsigned)(name[1] - '0');
    struct tree frozen;
    int err = load_snapshot(files, index, &frozen);

    if (!err)
        err = take_or_delete(store, files, index);
    if (!err && !calls.dead)
        model_acknowledge();
    go_on_from(&frozen, err);
    return err;
}

static void judge(const struct tree *tree, bool reopened)
{
    uint64_t found = digest(tree);
    size_t age = 0;

    while (age < state_count && states[state_count - 1 - age] != found)
        age++;
    if (age == state_count)
        fail("the tree is one that never existed");
    if (age > (reopened ? state_count - 1 - acknowledged : 0))
        fail("acknowledged changes are lost: the tree is %zu states old, and may be %zu", age,
             reopened ? state_count - 1 - acknowledged : 0);
    trace("the tree is right, and %zu states old", age);
    tally->trees++;
}

int model_verify(struct files *files, bool reopened, bool adopt)
{
    struct tree tree = {.dirs = {META_ROOT_INO}};
    int err = load_tree(files, &tree);

    if (!err)
        judge(&tree, reopened);
    if (!err && adopt) {
        struct tree old = model;

        model = tree;
        tree = old;
        note_state();
    }
    free_files(&tree);
    return err;
}
