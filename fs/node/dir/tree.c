/* A node's sub-directories: walking down them, making them, and listing what they hold. The
 * numbers are those of the rules in private.h. */
#include "fs/node/dir/tree.h"

#include "fs/node/dir/check.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/owner.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SUBDIRECTORY (O_RDONLY | O_DIRECTORY | O_NOFOLLOW)

bool dir_is_ours(const char *path)
{
    if (!strncmp(path, "shards/", 7))
        return isxdigit((unsigned char)path[7]) && isxdigit((unsigned char)path[8]) && !path[9];
    return !strcmp(path, "shards") || !strcmp(path, "journal");
}

int dir_sync_entries(int fd)
{
    int err = sys_sync(fd);

    return err == -EINVAL ? 0 : err; /* Some network filesystems have no such call, nor need one. */
}

void dir_forget_tree(struct dir *dir)
{
    free(dir->durable);
    dir->durable = NULL;
    dir->durable_count = 0;
}

/* The entry for `path` in dir->durable, or NULL. */
static char *find_durable(struct dir *dir, const char *path)
{
    assert_held(&dir->durable_lock);

    for (size_t i = 0; i < dir->durable_count; i++)
        if (!strcmp(dir->durable[i], path))
            return dir->durable[i];
    return NULL;
}

static bool is_durable(struct dir *dir, const char *path)
{
    mutex_lock(&dir->durable_lock);
    bool durable = find_durable(dir, path);
    mutex_unlock(&dir->durable_lock);
    return durable;
}

static void forget_durable(struct dir *dir, const char *path)
{
    mutex_lock(&dir->durable_lock);
    char *slot = find_durable(dir, path);
    if (slot) {
        dir->durable_count--;
        memmove(slot, dir->durable[dir->durable_count], NODE_NAME_BYTES);
    }
    mutex_unlock(&dir->durable_lock);
}

static void note_durable(struct dir *dir, const char *path)
{
    mutex_lock(&dir->durable_lock);
    if (!find_durable(dir, path)) {
        dir->durable = mem_grow(dir->durable, dir->durable_count, NODE_NAME_BYTES);
        memcpy(dir->durable[dir->durable_count++], path, strlen(path) + 1);
    }
    mutex_unlock(&dir->durable_lock);
}

/* (2) Open the directory `path`, which is `part` in `parent`, making it if need be, and sync its
 * entry unless we have done so before. One that was deleted leaves dir->durable before it is
 * made again, and the list is read only after the open. So no thread can take another's new,
 * unsynced directory for the old one. */
static int open_durably(struct dir *dir, int parent, const char *path, const char *part)
{
    int fd = sys_open(parent, part, SUBDIRECTORY);
    if (fd < 0 && fd != -ENOENT)
        return fd;
    if (fd >= 0) {
        if (is_durable(dir, path))
            return fd;
        sys_close(fd);
    }

    mutex_lock(&dir->tidy_lock);
    fd = sys_open(parent, part, SUBDIRECTORY);
    if (fd == -ENOENT) {
        forget_durable(dir, path);
        int err = sys_mkdir(parent, part);
        fd = !err || err == -EEXIST ? sys_open(parent, part, SUBDIRECTORY) : err;
        if (!err && fd >= 0)
            ledger_note_new_directory(dir->ledger, path, fd);
    }
    if (fd >= 0 && !is_durable(dir, path)) {
        int err = dir_give_to_owner(dir, fd);

        if (!err)
            err = dir_sync_entries(parent);
        if (err) {
            forget_durable(dir, path);
            sys_close(fd);
            (void)sys_rmdir(parent, part); /* Syncing the same entry again would prove nothing. */
            fd = err;
        } else {
            note_durable(dir, path);
        }
    }
    mutex_unlock(&dir->tidy_lock);
    return fd;
}

void dir_close_parent(struct dir *dir, int parent)
{
    if (parent >= 0 && parent != dir->root)
        sys_close(parent);
}

int dir_open_parent(struct dir *dir, const char *name, enum missing_parents missing,
                    const char **leaf)
{
    char path[NODE_NAME_BYTES];
    char *part = path;
    int fd = dir->root;

    memcpy(path, name, strlen(name) + 1);
    while (fd >= 0) {
        char *slash = strchr(part, '/');
        if (!slash)
            break;

        int parent = fd;
        *slash = '\0';
        if (missing == PARENTS_MADE)
            fd = open_durably(dir, parent, path, part);
        else
            fd = sys_open(parent, part, SUBDIRECTORY);
        *slash = '/';
        part = slash + 1;
        dir_close_parent(dir, parent);
    }
    *leaf = name + (part - path);

    /* Nothing of ours lies behind a link or a file. */
    if (missing == PARENTS_MUST_EXIST && (fd == -ENOTDIR || fd == -ELOOP))
        return -ENOENT;
    return fd;
}

/* One directory of a listing. */
struct walk {
    struct request *request;
    int fd;
    const char *prefix;    /* Its path in the node: "", or ending in a slash. */
    atomic_bool *synced;   /* If set, sync our directories, and clear it if that fails. */
    struct ledger *ledger; /* If set, it learns what the directories of shards hold. */
};

static int list_name(void *arg, const char *name);

/* List the directory `path`, which the walk has tried to open. */
static int list_contents(const struct walk *walk, const char *path)
{
    struct request *request = walk->request;
    struct ledger_listing listing = {0};
    size_t before = request->entry_count;

    if (walk->ledger && dir_is_ours(path))
        listing = ledger_begin_listing(walk->ledger, path, walk->fd);
    int err = walk->fd < 0 ? walk->fd : sys_list(walk->fd, list_name, (void *)walk);
    bool durable = !err;

    /* A disk that cannot be written must still be read. */
    if (!err && walk->synced && dir_is_ours(path) && dir_sync_entries(walk->fd)) {
        *walk->synced = false;
        durable = false;
    }
    size_t count = request->entry_count - before;
    if (walk->ledger && durable)
        ledger_end_listing(walk->ledger, listing, count ? request->entries + before : NULL, count);
    else if (walk->ledger)
        ledger_note_failed(walk->ledger, path);
    return err;
}

/* Someone else's directory is an entry itself where it shows no other, so that it is not missed. */
static int list_directory(const struct walk *outer, const char *name, const char *path)
{
    struct request *request = outer->request;
    char *prefix = mem_printf("%s/", path);
    size_t before = request->entry_count;
    int err = 0;

    if (strlen(prefix) < NODE_NAME_BYTES) {
        struct walk walk = *outer;

        walk.fd = sys_open(outer->fd, name, SUBDIRECTORY);
        walk.prefix = prefix;
        err = list_contents(&walk, path);
        if (walk.fd >= 0)
            sys_close(walk.fd);
    }
    if (!dir_is_ours(path) && (!err || err == -EACCES)) {
        if (request->entry_count == before && strcmp(path, "lost+found") != 0)
            request_add_entry(request, prefix, 0);
        err = 0;
    }
    /* A bad block in one directory hides a 256th of the shards, and is no reason to lose the rest.
     */
    if (dir_is_ours(path) && (error_is_from_disk(err) || node_error_is_denial(err))) {
        request_add_entry(request, prefix, 0)->err = err;
        if (outer->synced)
            *outer->synced = false;
        err = 0;
    }
    free(prefix);
    return err;
}

/* Add one name of a directory to the listing, or all that lies below it. */
static int list_name(void *arg, const char *name)
{
    const struct walk *walk = arg;
    char path[NODE_NAME_BYTES + NAME_MAX + 1];
    struct sys_stat st;

    if (walk->request->abandoned)
        return -ETIMEDOUT;
    if (walk->request->unwanted)
        return -ECANCELED;
    request_progress(walk->request);
    snprintf(path, sizeof path, "%s%s", walk->prefix, name);
    if (!strncmp(path, HOUSEKEEPING, strlen(HOUSEKEEPING)) ||
        request_only_counts(walk->request, path))
        return 0;

    int err = sys_stat(walk->fd, name, &st);
    if (!err && st.kind == SYS_DIRECTORY) {
        err = list_directory(walk, name, path);
    } else if (!err) {
        request_add_entry(walk->request, path, st.kind == SYS_FILE ? st.bytes : 0);
    } else if (error_is_from_disk(err) && dir_is_ours(path)) {
        char *prefix = mem_printf("%s/", path);
        request_add_entry(walk->request, prefix, 0)->err = err;
        free(prefix);
        err = 0;
    } else if (err == -EIO || err == -EUCLEAN || err == -EBADMSG) {
        request_add_entry(walk->request, path, 0); /* One bad inode is one damaged object. */
        err = 0;
    }
    return err == -ENOENT ? 0 : err; /* Removed meanwhile. */
}

/* It is listed as a name in its parent, so that it fails just as it does in a listing of all. */
static int list_one_directory_of_shards(struct dir *dir, struct request *request)
{
    const char *digits = request->name + strlen("shards/"), *leaf;
    atomic_bool synced = true;
    struct walk walk = {
        .request = request,
        .fd = dir_open_parent(dir, "shards/", PARENTS_MUST_EXIST, &leaf),
        .prefix = "shards/",
        .synced = dir->hold == NODE_HOLD_EXCLUSIVE ? &synced : NULL, /* (6) */
        .ledger = dir->ledger,
    };

    ledger_note_listing_wanted(dir->ledger, request->name);
    int err = walk.fd < 0 ? walk.fd : list_name(&walk, (char[]){digits[0], digits[1], '\0'});
    dir_close_parent(dir, walk.fd);
    if (err && err != -ENOENT)
        return dir_fail(dir, request, err, "list the directory");
    return dir_check_attached(dir, request);
}

int dir_list(void *state, struct request *request)
{
    struct dir *dir = state;
    const char *leaf;

    if (dir->root < 0)
        return dir_check_attached(dir, request);
    dir->meter->requests++;
    if (shard_directory_of_path(request->name) >= 0 &&
        strlen(request->name) == strlen("shards/XX/"))
        return list_one_directory_of_shards(dir, request);

    /* (6) A writer's first listing of the shards syncs their directories, and so does the first
     * after a failed put. The flag is set before the walk, so that a put that fails during it
     * clears it again. */
    bool syncs = dir->hold == NODE_HOLD_EXCLUSIVE && !strcmp(request->name, "shards/") &&
                 !atomic_exchange(&dir->names_synced, true);
    struct walk walk = {
        .request = request,
        .fd = dir_open_parent(dir, request->name, PARENTS_MUST_EXIST, &leaf),
        .prefix = request->name,
        .synced = syncs ? &dir->names_synced : NULL,
        .ledger = strcmp(request->name, "shards/") == 0 ? dir->ledger : NULL,
    };
    int err = walk.fd < 0 ? walk.fd : sys_list(walk.fd, list_name, &walk);
    /* (6) The journal is listed seldom, and a disk that cannot be written must still be read. */
    if (!err && dir->hold == NODE_HOLD_EXCLUSIVE && !strcmp(request->name, "journal/"))
        (void)dir_sync_entries(walk.fd);
    dir_close_parent(dir, walk.fd);
    if (err && syncs)
        dir->names_synced = false;
    if (err && err != -ENOENT)
        return dir_fail(dir, request, err, "list the directory");
    return dir_check_attached(dir, request);
}
