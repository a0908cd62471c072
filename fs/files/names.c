/* Looking up, making, removing, renaming and listing names. */
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/dirent.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* The counter's row then changes once in this many creates. */
#define INOS_PER_RESERVATION 1024

/* A name in a directory. inode.ino is 0 if the name is free. */
struct place {
    struct meta_inode dir, inode;
    const char *name;
    uint64_t cookie;
};

static bool is_dots(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static int check_name(const char *name)
{
    if (strlen(name) > FILES_NAME_MAX)
        return -ENAMETOOLONG;
    return !*name ? -ENOENT : strchr(name, '/') || is_dots(name) ? -EINVAL : 0;
}

static int load_dir(struct meta *meta, uint64_t ino, struct meta_inode *dir)
{
    int err = inode_load(meta, ino, dir);
    return err ? err : !S_ISDIR(dir->mode) ? -ENOTDIR : !dir->nlink ? -ENOENT : 0;
}

static int find_place(struct meta *meta, uint64_t dir, const char *name, struct place *place)
{
    *place = (struct place){.name = name};
    int err = check_name(name);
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
    return err ? err : place->inode.ino ? -EEXIST : 0;
}

static int find_taken(struct meta *meta, uint64_t dir, const char *name, struct place *place)
{
    int err = find_place(meta, dir, name, place);
    return err ? err : place->inode.ino ? 0 : -ENOENT;
}

static int store_dir(struct meta *meta, struct meta_inode *dir, struct timespec now)
{
    dir->mtime = dir->ctime = now;
    return meta_inode_update(meta, dir);
}

static int hand_out(struct files *files, const struct meta_inode *inode, struct files_entry *out)
{
    if (!holds_add(files, inode))
        return -ESTALE;
    *out = inode_entry(inode);
    return 0;
}

static int look_up(struct meta *meta, uint64_t dir, const char *name, struct meta_inode *inode)
{
    uint64_t cookie;
    int err;

    if (strcmp(name, ".") == 0)
        return inode_load(meta, dir, inode);
    if (strcmp(name, "..") == 0) {
        err = load_dir(meta, dir, inode);
        return err ? err : inode_load(meta, inode->parent, inode);
    }
    err = check_name(name);
    if (!err)
        err = meta_dirent_get(meta, dir, name, inode, &cookie);
    if (err != -ENOENT)
        return err;
    err = load_dir(meta, dir, inode);
    return err ? err : -ENOENT;
}

int files_lookup(struct files *files, uint64_t dir, const char *name, struct files_entry *out)
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = look_up(meta, dir, name, &inode);
    return change_end(files, meta, err ? err : hand_out(files, &inode, out));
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
        inode.nlink = 2;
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

static int fill_place(struct meta *meta, struct place *place, const struct meta_inode *inode)
{
    int err =
        meta_dirent_insert(meta, place->dir.ino, place->name, inode->ino, place->dir.next_cookie++);
    place->dir.nlink += S_ISDIR(inode->mode);
    return err ? err : store_dir(meta, &place->dir, inode->ctime);
}

static int make(struct files *files, struct meta *meta, struct place *place,
                const struct files_new *what, struct files_entry *out)
{
    struct meta_inode inode = new_inode(&place->dir, what);
    unsigned xattr_flags = HOLD_XATTRS_KNOWN;

    inode.generation = store_epoch(files->store);
    int err = take_ino(files, meta, &inode.ino);
    if (!err)
        err = S_ISLNK(inode.mode)
                  ? meta_symlink_insert(meta, inode.ino, what->target)
                  : xattr_inherit(files, meta, place->dir.ino, &inode, what->umask, &xattr_flags);
    if (!err)
        err = meta_inode_insert(meta, &inode);
    if (!err)
        err = fill_place(meta, place, &inode);
    if (!err)
        err = hand_out(files, &inode, out);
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

    int err = check_new(what);
    if (!err)
        err = change_begin(files, STORE_GROW, 0, &meta);
    if (err)
        return err;
    err = find_free(meta, dir, name, &place);
    return change_end(files, meta, err ? err : make(files, meta, &place, what, out));
}

static int check_linkable(const struct meta_inode *inode)
{
    if (S_ISDIR(inode->mode))
        return -EPERM;
    return !inode->nlink ? -ENOENT : inode->nlink >= FILES_LINK_MAX ? -EMLINK : 0;
}

int files_link(struct files *files, uint64_t ino, uint64_t dir, const char *name,
               struct files_entry *out)
{
    struct meta_inode inode;
    struct place place;
    struct meta *meta;

    int err = change_begin(files, STORE_GROW, 0, &meta);
    if (err)
        return err;
    err = inode_load(meta, ino, &inode);
    if (!err)
        err = find_free(meta, dir, name, &place);
    if (!err)
        err = check_linkable(&inode);
    if (err)
        return change_end(files, meta, err);

    inode.nlink++;
    inode.ctime = clock_wall();
    err = meta_inode_update(meta, &inode);
    if (!err)
        err = fill_place(meta, &place, &inode);
    return change_end(files, meta, err ? err : hand_out(files, &inode, out));
}

static int check_removable(struct meta *meta, const struct meta_inode *inode, bool as_dir)
{
    if (S_ISDIR(inode->mode) != as_dir)
        return as_dir ? -ENOTDIR : -EISDIR;
    return as_dir ? meta_dir_check_empty(meta, inode->ino) : 0;
}

/* Count one name less for an inode in `dir`, which the caller stores. */
static int drop_link(struct files *files, struct meta *meta, struct meta_inode *dir,
                     struct meta_inode *inode, struct timespec now, bool *doomed)
{
    dir->nlink -= S_ISDIR(inode->mode);
    inode->nlink = S_ISDIR(inode->mode) ? 0 : sub_or_0(inode->nlink, 1);
    inode->ctime = now;
    int err = meta_inode_update(meta, inode);
    if (err || inode->nlink)
        return err;
    err = meta_cleanup_add(meta, inode->ino);
    *doomed = !err && holds_unlinked(files, inode->ino);
    return err;
}

/* The name is gone whether or not the reaping works, and a failure there is logged and retried. */
static int end_removal(struct files *files, struct meta *meta, int err, bool doomed)
{
    err = change_end(files, meta, err);
    if (!err && doomed)
        (void)files_reap(files);
    return err;
}

static int remove_name(struct files *files, uint64_t dir, const char *name, bool as_dir)
{
    struct place place;
    struct meta *meta;
    bool doomed = false;

    int err = change_begin(files, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    struct timespec now = clock_wall();
    err = find_taken(meta, dir, name, &place);
    if (!err)
        err = check_removable(meta, &place.inode, as_dir);
    if (!err)
        err = meta_dirent_delete(meta, dir, name);
    if (!err)
        err = drop_link(files, meta, &place.dir, &place.inode, now, &doomed);
    if (!err)
        err = store_dir(meta, &place.dir, now);
    return end_removal(files, meta, err, doomed);
}

int files_unlink(struct files *files, uint64_t dir, const char *name)
{
    return remove_name(files, dir, name, false);
}

int files_rmdir(struct files *files, uint64_t dir, const char *name)
{
    return remove_name(files, dir, name, true);
}

static int refuse_ancestor(void *arg, uint64_t ino, const char *name)
{
    (void)name;
    return ino == *(const uint64_t *)arg ? -EINVAL : 0;
}

/* A directory cannot move to a place below itself. */
static int check_movable(struct meta *meta, const struct place *from, const struct place *to)
{
    uint64_t ino = from->inode.ino, top;

    if (!S_ISDIR(from->inode.mode) || from->dir.ino == to->dir.ino)
        return 0;
    int err = meta_climb(meta, to->dir.ino, refuse_ancestor, &ino, &top);
    return err == -ELOOP ? -EUCLEAN : err;
}

static int check_rename(struct meta *meta, const struct place *from, const struct place *to,
                        unsigned flags)
{
    if (flags == RENAME_NOREPLACE && to->inode.ino)
        return -EEXIST;
    if (flags == RENAME_EXCHANGE && !to->inode.ino)
        return -ENOENT;
    int err = check_movable(meta, from, to);
    if (err || !to->inode.ino || to->inode.ino == from->inode.ino)
        return err;
    return flags == RENAME_EXCHANGE ? check_movable(meta, to, from)
                                    : check_removable(meta, &to->inode, S_ISDIR(from->inode.mode));
}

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

/* A name that stays keeps its cookie, and so does a file that is renamed within its directory: a
 * listing that is under way sees each of them once. */
static int rename_rows(struct files *files, struct meta *meta, struct place *from, struct place *to,
                       bool exchange, bool *doomed)
{
    bool same_dir = from->dir.ino == to->dir.ino;
    struct meta_inode *old_dir = &from->dir, *new_dir = same_dir ? old_dir : &to->dir;
    struct timespec now = clock_wall();

    int err = exchange ? meta_dirent_repoint(meta, old_dir->ino, from->name, to->inode.ino)
                       : meta_dirent_delete(meta, old_dir->ino, from->name);
    if (!err)
        err = to->inode.ino ? meta_dirent_repoint(meta, new_dir->ino, to->name, from->inode.ino)
                            : meta_dirent_insert(meta, new_dir->ino, to->name, from->inode.ino,
                                                 same_dir ? from->cookie : new_dir->next_cookie++);
    if (!err)
        err = move_inode(meta, &from->inode, old_dir, new_dir, now);
    if (!err && to->inode.ino)
        err = exchange ? move_inode(meta, &to->inode, new_dir, old_dir, now)
                       : drop_link(files, meta, new_dir, &to->inode, now, doomed);
    if (!err)
        err = store_dir(meta, old_dir, now);
    return err || same_dir ? err : store_dir(meta, new_dir, now);
}

int files_rename(struct files *files, uint64_t dir, const char *name, uint64_t new_dir,
                 const char *new_name, unsigned flags)
{
    struct place from, to;
    struct meta *meta;
    bool doomed = false;

    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    int err = change_begin(files, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    err = find_taken(meta, dir, name, &from);
    if (!err)
        err = find_place(meta, new_dir, new_name, &to);
    if (!err)
        err = check_rename(meta, &from, &to, flags);
    if (!err && from.inode.ino != to.inode.ino)
        err = rename_rows(files, meta, &from, &to, flags == RENAME_EXCHANGE, &doomed);
    return end_removal(files, meta, err, doomed);
}

struct listing {
    struct files *files;
    bool hold;
    files_dir_visitor *visit;
    void *arg;
};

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
    struct listing listing = {files, hold, visit, arg};
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int result = load_dir(meta, dir, &inode);
    if (!result && cookie < 1)
        result = list_entry(&listing, ".", &inode, 1);
    if (!result && cookie < 2) {
        result = inode_load(meta, inode.parent, &inode);
        if (!result)
            result = list_entry(&listing, "..", &inode, 2);
    }
    if (!result)
        result = meta_dirents(meta, dir, min_u64(cookie, INT64_MAX), list_entry, &listing);
    return change_end(files, meta, result < 0 ? result : 0);
}
