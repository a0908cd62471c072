/* Looking up, making, removing, renaming and listing names. Each change is made in one hold of the
 * store's lock, which is what makes it atomic. Its check_ functions run before it changes any row.
 */
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/dirent.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* Inode numbers are reserved this many at a time, so that most creates leave the row of the next
 * number alone. Those that are left at closing are never used. */
#define INOS_PER_RESERVATION 1024

/* "." and ".." have no rows, and come first in a listing. */
#define DOT_COOKIE 1
#define DOT_DOT_COOKIE 2

/* What the caller expects a name that it removes or replaces to be. */
enum removal {
    REMOVE_NON_DIRECTORY,
    REMOVE_DIRECTORY,
};

/* A name in a directory. inode.ino is 0 if the name is free. */
struct place {
    struct meta_inode dir, inode;
    const char *name;
    uint64_t cookie; /* The name's position in a listing, if it is taken. */
};

static bool is_dots(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static int check_name(const char *name)
{
    if (strlen(name) > FILES_NAME_MAX)
        return -ENAMETOOLONG;
    if (!*name)
        return -ENOENT;
    if (strchr(name, '/') || is_dots(name))
        return -EINVAL;
    return 0;
}

static int load_dir(struct meta *meta, uint64_t ino, struct meta_inode *dir)
{
    int err = inode_load(meta, ino, dir);
    if (err)
        return err;
    if (!S_ISDIR(dir->mode))
        return -ENOTDIR;
    /* A removed directory lives on while it is held, but must get no new names. */
    if (dir->nlink == 0)
        return -ENOENT;
    return 0;
}

/* For a name that is to change: load the directory, and the inode that has it if there is one. */
static int find_place(struct meta *meta, uint64_t dir, const char *name, struct place *place)
{
    *place = (struct place){.name = name};
    int err = check_name(name);
    if (!err && snapshots_is_name(meta, dir, name))
        err = -EROFS;
    if (!err)
        err = load_dir(meta, dir, &place->dir);
    if (err)
        return err;
    err = meta_dirent_get(meta, dir, name, &place->inode, &place->cookie);
    return err == -ENOENT ? 0 : err;
}

static int find_free(struct meta *meta, uint64_t dir, const char *name, struct place *place)
{
    int err = find_place(meta, dir, name, place);
    if (err)
        return err;
    return place->inode.ino ? -EEXIST : 0;
}

static int find_taken(struct meta *meta, uint64_t dir, const char *name, struct place *place)
{
    int err = find_place(meta, dir, name, place);
    if (err)
        return err;
    return place->inode.ino ? 0 : -ENOENT;
}

/* Store a directory whose names have changed. */
static int touch_dir(struct meta *meta, struct meta_inode *dir, struct timespec now)
{
    dir->mtime = dir->ctime = now;
    return meta_inode_update(meta, dir);
}

/* Fill in an entry for the caller, who owes a files_forget for it. */
static int hold_entry(struct files *files, const struct meta_inode *inode, struct files_entry *out)
{
    if (!holds_add(files, inode))
        return -ESTALE;
    *out = inode_entry(inode);
    return 0;
}

static int look_up_name(struct meta *meta, uint64_t dir, const char *name, struct meta_inode *inode)
{
    uint64_t cookie;
    int err;

    if (strcmp(name, ".") == 0)
        return inode_load(meta, dir, inode);
    if (strcmp(name, "..") == 0) {
        err = load_dir(meta, dir, inode);
        return err ? err : inode_load(meta, inode->parent, inode);
    }
    if (snapshots_is_name(meta, dir, name))
        return snapshots_load_dir(meta, inode);
    err = check_name(name);
    if (!err && snapshots_is_dir(meta, dir))
        return snapshots_look_up(meta, name, inode);
    if (!err)
        err = meta_dirent_get(meta, dir, name, inode, &cookie);
    if (err != -ENOENT)
        return err;

    /* A name that is found proves its directory. Only now need we ask whether the directory is to
     * blame. */
    err = load_dir(meta, dir, inode);
    return err ? err : -ENOENT;
}

int files_lookup(struct files *files, uint64_t dir, const char *name, struct files_entry *out)
{
    struct meta *meta = store_lock_to_read(files->store);
    struct meta_inode inode;

    int err = look_up_name(meta, dir, name, &inode);
    if (!err)
        err = hold_entry(files, &inode, out);
    return operation_end(files, meta, err);
}

static int check_new(const struct files_new *what)
{
    switch (what->mode & S_IFMT) {
    case S_IFLNK:
        if (!what->target || !*what->target)
            return -ENOENT;
        return strlen(what->target) > FILES_TARGET_MAX ? -ENAMETOOLONG : 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return -EINVAL;
    }
}

static int take_ino(struct files *files, struct meta *meta, uint64_t *ino)
{
    store_assert_locked(files->store);
    if (files->next_ino == files->ino_limit) {
        uint64_t first;
        int err = meta_inode_reserve(meta, INOS_PER_RESERVATION, &first);
        if (err)
            return err;
        files->next_ino = first;
        files->ino_limit = first + INOS_PER_RESERVATION;
    }
    *ino = files->next_ino++;
    return 0;
}

/* All but its number and generation. A setgid directory passes its group on to what is made in it,
 * and the bit itself to new directories. */
static struct meta_inode new_inode(const struct meta_inode *dir, const struct files_new *what)
{
    struct meta_inode inode = {
        .mode = what->mode & (S_IFMT | ALLPERMS),
        .uid = what->uid,
        .gid = dir->mode & S_ISGID ? dir->gid : what->gid,
        .nlink = 1,
    };

    inode.atime = inode.mtime = inode.ctime = clock_wall();
    if (S_ISDIR(inode.mode)) {
        inode.mode |= dir->mode & S_ISGID;
        inode.nlink = 2; /* Its name, and its own ".". */
        inode.parent = dir->ino;
        inode.next_cookie = META_FIRST_COOKIE;
    } else if (S_ISLNK(inode.mode)) {
        inode.mode = S_IFLNK | ACCESSPERMS;
        inode.size = strlen(what->target);
    } else if (S_ISCHR(inode.mode) || S_ISBLK(inode.mode)) {
        inode.rdev = what->rdev;
    }
    return inode;
}

/* Give a free name to an inode, at the end of the listing, and store the directory. */
static int add_name(struct meta *meta, struct place *place, const struct meta_inode *inode)
{
    int err =
        meta_dirent_insert(meta, place->dir.ino, place->name, inode->ino, place->dir.next_cookie++);
    if (S_ISDIR(inode->mode))
        place->dir.nlink++; /* For the new directory's "..". */
    return err ? err : touch_dir(meta, &place->dir, inode->ctime);
}

static int make_inode(struct files *files, struct meta *meta, struct place *place,
                      const struct files_new *what, struct files_entry *out)
{
    struct meta_inode inode = new_inode(&place->dir, what);
    unsigned xattr_flags = HOLD_XATTRS_KNOWN; /* It has none, unless it inherits an ACL. */

    store_assert_locked(files->store);
    inode.generation = store_epoch(files->store);
    int err = take_ino(files, meta, &inode.ino);
    if (err)
        return err;
    if (S_ISLNK(inode.mode))
        err = meta_symlink_insert(meta, inode.ino, what->target);
    else
        err = xattr_inherit(files, meta, place->dir.ino, &inode, what->umask, &xattr_flags);
    if (!err)
        err = meta_inode_insert(meta, &inode);
    if (!err)
        err = add_name(meta, place, &inode);
    if (!err)
        err = hold_entry(files, &inode, out);
    if (err)
        return err;
    holds_note_xattrs(files, inode.ino, xattr_flags);
    return 0;
}

int files_make(struct files *files, uint64_t dir, const char *name, const struct files_new *what,
               struct files_entry *out)
{
    struct place place;
    struct meta *meta;

    int err = files_is_frozen(files, dir) ? -EROFS : check_new(what);
    if (!err)
        err = change_begin(files, STORE_GROW, 0, &meta);
    if (err)
        return err;
    err = find_free(meta, dir, name, &place);
    if (!err)
        err = make_inode(files, meta, &place, what, out);
    return operation_end(files, meta, err);
}

static int check_linkable(const struct meta_inode *inode)
{
    if (S_ISDIR(inode->mode))
        return -EPERM;
    /* An inode that has lost its last name is due to be reaped, and cannot come back. */
    if (inode->nlink == 0)
        return -ENOENT;
    if (inode->nlink >= FILES_LINK_MAX)
        return -EMLINK;
    return 0;
}

int files_link(struct files *files, uint64_t ino, uint64_t dir, const char *name,
               struct files_entry *out)
{
    struct meta_inode inode;
    struct place place;
    struct meta *meta;

    if (files_is_frozen(files, ino) || files_is_frozen(files, dir))
        return -EROFS;
    int err = change_begin(files, STORE_GROW, 0, &meta);
    if (err)
        return err;
    err = inode_load(meta, ino, &inode);
    if (!err)
        err = find_free(meta, dir, name, &place);
    if (!err)
        err = check_linkable(&inode);
    if (err)
        return operation_end(files, meta, err);

    inode.nlink++;
    inode.ctime = clock_wall();
    err = meta_inode_update(meta, &inode);
    if (!err)
        err = add_name(meta, &place, &inode);
    if (!err)
        err = hold_entry(files, &inode, out);
    return operation_end(files, meta, err);
}

static int check_removable(struct meta *meta, const struct meta_inode *inode, enum removal removal)
{
    if (removal == REMOVE_NON_DIRECTORY)
        return S_ISDIR(inode->mode) ? -EISDIR : 0;
    if (!S_ISDIR(inode->mode))
        return -ENOTDIR;
    return meta_dir_check_empty(meta, inode->ino);
}

/* Count one name less for an inode in `dir`, and store the inode. The caller stores `dir`. Sets
 * *reapable if that was its last name and nobody holds it. */
static int drop_link(struct files *files, struct meta *meta, struct meta_inode *dir,
                     struct meta_inode *inode, struct timespec now, bool *reapable)
{
    store_assert_locked(files->store);
    if (S_ISDIR(inode->mode)) {
        /* It is empty, so its "." and ".." go with its one name. */
        dir->nlink--;
        inode->nlink = 0;
    } else {
        inode->nlink = sub_or_0(inode->nlink, 1);
    }
    inode->ctime = now;
    int err = meta_inode_update(meta, inode);
    if (err || inode->nlink)
        return err;

    /* The inode is deleted later, so leave word in case of a crash before then. */
    err = meta_cleanup_add(meta, inode->ino);
    if (!err)
        *reapable = holds_note_unlinked(files, inode->ino);
    return err;
}

/* Unlock, and reap the inode that has lost its name if nobody holds it. The name is gone whether or
 * not that works, so a failure there is left for the next files_reap. */
static int end_removal(struct files *files, struct meta *meta, int err, bool reapable)
{
    err = operation_end(files, meta, err);
    if (!err && reapable)
        (void)files_reap(files);
    return err;
}

static int remove_name(struct files *files, uint64_t dir, const char *name, enum removal removal)
{
    struct place place;
    struct meta *meta;
    bool reapable = false;

    if (files_is_frozen(files, dir))
        return -EROFS;
    int err = change_begin(files, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    struct timespec now = clock_wall();
    err = find_taken(meta, dir, name, &place);
    if (!err)
        err = check_removable(meta, &place.inode, removal);
    if (!err)
        err = meta_dirent_delete(meta, dir, name);
    if (!err)
        err = drop_link(files, meta, &place.dir, &place.inode, now, &reapable);
    if (!err)
        err = touch_dir(meta, &place.dir, now);
    return end_removal(files, meta, err, reapable);
}

int files_unlink(struct files *files, uint64_t dir, const char *name)
{
    return remove_name(files, dir, name, REMOVE_NON_DIRECTORY);
}

int files_rmdir(struct files *files, uint64_t dir, const char *name)
{
    return remove_name(files, dir, name, REMOVE_DIRECTORY);
}

static int refuse_ancestor(void *arg, uint64_t ino, const char *name)
{
    (void)name;
    return ino == *(const uint64_t *)arg ? -EINVAL : 0;
}

/* A directory cannot move to a place below itself, which would cut it off from the root. So climb
 * from the new directory, and refuse if the one that moves is on the way. */
static int check_movable(struct meta *meta, const struct place *from, const struct place *to)
{
    uint64_t ino = from->inode.ino, top;

    if (!S_ISDIR(from->inode.mode) || from->dir.ino == to->dir.ino)
        return 0;
    int err = meta_climb(meta, to->dir.ino, refuse_ancestor, &ino, &top);
    return err == -ELOOP ? -EUCLEAN : err; /* Only a damaged tree has a cycle. */
}

static int check_rename(struct meta *meta, const struct place *from, const struct place *to,
                        unsigned flags)
{
    if (flags == RENAME_NOREPLACE && to->inode.ino)
        return -EEXIST;
    if (flags == RENAME_EXCHANGE && !to->inode.ino)
        return -ENOENT;
    int err = check_movable(meta, from, to);
    if (err)
        return err;

    /* Nothing is displaced if the new name is free, or is a name of the same inode. */
    if (!to->inode.ino || to->inode.ino == from->inode.ino)
        return 0;
    if (flags == RENAME_EXCHANGE)
        return check_movable(meta, to, from);
    /* A directory replaces only a directory, and anything else only what is none. */
    enum removal removal = S_ISDIR(from->inode.mode) ? REMOVE_DIRECTORY : REMOVE_NON_DIRECTORY;
    return check_removable(meta, &to->inode, removal);
}

/* Store an inode whose name has moved. A directory's ".." counts as a link of its parent, so that
 * moves too. The caller stores both directories. */
static int move_inode(struct meta *meta, struct meta_inode *inode, struct meta_inode *old_dir,
                      struct meta_inode *new_dir, struct timespec now)
{
    if (S_ISDIR(inode->mode)) {
        old_dir->nlink--;
        new_dir->nlink++;
        inode->parent = new_dir->ino;
    }
    inode->ctime = now;
    return meta_inode_update(meta, inode);
}

/* Point the new name at the inode that moves. A name that stays keeps its cookie, and so does a
 * file that is renamed within its directory: a listing that is under way sees each of them once. */
static int set_new_name(struct meta *meta, const struct place *from, const struct place *to,
                        struct meta_inode *new_dir)
{
    if (to->inode.ino)
        return meta_dirent_repoint(meta, new_dir->ino, to->name, from->inode.ino);

    uint64_t cookie = from->cookie;
    if (new_dir->ino != from->dir.ino)
        cookie = new_dir->next_cookie++;
    return meta_dirent_insert(meta, new_dir->ino, to->name, from->inode.ino, cookie);
}

static int rename_rows(struct files *files, struct meta *meta, struct place *from, struct place *to,
                       unsigned flags, bool *reapable)
{
    /* Within one directory, `from` and `to` each have a copy of its inode. Only one is changed and
     * stored, or the second would undo the first. */
    bool same_dir = from->dir.ino == to->dir.ino;
    struct meta_inode *old_dir = &from->dir;
    struct meta_inode *new_dir = same_dir ? old_dir : &to->dir;
    struct timespec now = clock_wall();
    int err;

    if (flags == RENAME_EXCHANGE)
        err = meta_dirent_repoint(meta, old_dir->ino, from->name, to->inode.ino);
    else
        err = meta_dirent_delete(meta, old_dir->ino, from->name);
    if (!err)
        err = set_new_name(meta, from, to, new_dir);
    if (!err)
        err = move_inode(meta, &from->inode, old_dir, new_dir, now);

    /* The inode that had the new name takes the old one, or else loses a link. */
    if (!err && to->inode.ino) {
        if (flags == RENAME_EXCHANGE)
            err = move_inode(meta, &to->inode, new_dir, old_dir, now);
        else
            err = drop_link(files, meta, new_dir, &to->inode, now, reapable);
    }
    if (!err)
        err = touch_dir(meta, old_dir, now);
    if (!err && !same_dir)
        err = touch_dir(meta, new_dir, now);
    return err;
}

int files_rename(struct files *files, uint64_t dir, const char *name, uint64_t new_dir,
                 const char *new_name, unsigned flags)
{
    struct place from, to;
    struct meta *meta;
    bool reapable = false;

    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    if (files_is_frozen(files, dir) || files_is_frozen(files, new_dir))
        return -EROFS;
    int err = change_begin(files, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    err = find_taken(meta, dir, name, &from);
    if (!err)
        err = find_place(meta, new_dir, new_name, &to);
    if (!err)
        err = check_rename(meta, &from, &to, flags);
    /* POSIX says that renaming one name of an inode to another does nothing, and succeeds. */
    if (!err && from.inode.ino != to.inode.ino)
        err = rename_rows(files, meta, &from, &to, flags, &reapable);
    return end_removal(files, meta, err, reapable);
}

struct listing {
    struct files *files;
    bool hold;
    files_dir_visitor *visit;
    void *arg;
};

/* Returns 1, which ends the listing, if the visitor did not take the entry. */
static int list_entry(void *arg, const char *name, const struct meta_inode *inode, uint64_t cookie)
{
    const struct listing *listing = arg;
    struct files_entry entry = inode_entry(inode);

    if (!listing->visit(listing->arg, name, &entry, cookie))
        return 1;
    if (listing->hold && cookie >= META_FIRST_COOKIE)
        holds_add(listing->files, inode);
    return 0;
}

int files_readdir(struct files *files, uint64_t dir, uint64_t cookie, bool hold,
                  files_dir_visitor *visit, void *arg)
{
    struct listing listing = {.files = files, .hold = hold, .visit = visit, .arg = arg};
    struct meta *meta = store_lock_to_read(files->store);
    struct meta_inode inode;

    int result = load_dir(meta, dir, &inode);
    if (!result && cookie < DOT_COOKIE)
        result = list_entry(&listing, ".", &inode, DOT_COOKIE);
    if (!result && cookie < DOT_DOT_COOKIE) {
        result = inode_load(meta, inode.parent, &inode);
        if (!result)
            result = list_entry(&listing, "..", &inode, DOT_DOT_COOKIE);
    }
    /* SQLite's numbers are signed: a larger cookie would be negative, and list everything again. */
    cookie = min_u64(cookie, INT64_MAX);
    if (!result && snapshots_is_dir(meta, dir))
        result = snapshots_list_dir(meta, cookie, list_entry, &listing);
    else if (!result)
        result = meta_dirents(meta, dir, cookie, list_entry, &listing);
    return operation_end(files, meta, result < 0 ? result : 0);
}
