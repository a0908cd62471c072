#include "tools/locate.h"

#include "fs/base/child.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/node/node.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    LINKS_MAX = 40,
    PEEK_MS = 5000,
};

/* Following a path a name at a time, so as to test each piggyfs mount before looking inside it. */
struct walk {
    char at[PATH_MAX]; /* Canonical; empty for the root. */
    char *path;        /* Owns `rest`. */
    char *rest;
    unsigned links;
    dev_t answering; /* The last mount that passed the test. */
};

static bool may_look_inside(struct walk *walk, struct mount *mount)
{
    if (mounts_around(walk->at, mount) || !mount->ours || mount->device == walk->answering)
        return true;
    enum mount_health health = mounts_probe(mount);
    if (health == MOUNT_DEAD || health == MOUNT_SILENT)
        return false;
    walk->answering = mount->device;
    return true;
}

/* False if the path is too long or loops, which node_canonical will report. */
static bool step_down(struct walk *walk, const char *name)
{
    size_t parent_len = strlen(walk->at), room = sizeof walk->at - parent_len;
    char target[PATH_MAX];

    if ((size_t)snprintf(walk->at + parent_len, room, "/%s", name) >= room)
        return false;
    ssize_t len = readlink(walk->at, target, sizeof target);
    if (len <= 0)
        return true;

    char *path = mem_printf("%.*s/%s", (int)len, target, walk->rest ? walk->rest : "");
    free(walk->path);
    walk->path = walk->rest = path;
    walk->at[target[0] == '/' ? 0 : parent_len] = '\0';
    return ++walk->links <= LINKS_MAX;
}

/* True if that settles what `name` is: a mount point, or unreachable. */
static bool walk_to_mount(const char *name, struct located *out)
{
    struct walk walk = {0};
    bool reachable = true, valid = true;

    if (name[0] != '/' && !getcwd(walk.at, sizeof walk.at))
        return false;
    if (strcmp(walk.at, "/") == 0)
        walk.at[0] = '\0';
    walk.path = walk.rest = mem_printf("%s", name);
    while (walk.rest && reachable && valid) {
        const char *part = strsep(&walk.rest, "/");

        if (strcmp(part, "..") == 0) {
            char *slash = strrchr(walk.at, '/');
            if (slash)
                *slash = '\0';
        } else if (part[0] && strcmp(part, ".") != 0) {
            reachable = may_look_inside(&walk, &out->mount);
            valid = !reachable || step_down(&walk, part);
        }
    }
    free(walk.path);
    if (!valid)
        return false;

    if (reachable && !mounts_on(walk.at, &out->mount) && out->mount.ours) {
        out->kind = LOCATE_MOUNT_POINT;
        (void)snprintf(out->path, sizeof out->path, "%s", walk.at);
        return true;
    }
    if (reachable && may_look_inside(&walk, &out->mount))
        return false;
    out->kind = LOCATE_UNREACHABLE;
    (void)snprintf(out->path, sizeof out->path, "%s", name);
    return true;
}

static bool exists(const char *path, const char *suffix)
{
    char *whole = mem_printf("%s%s", path, suffix);
    bool found = access(whole, F_OK) == 0;

    free(whole);
    return found;
}

/* For a child process. Exits 0 only if the file is known to be no database, plain or encrypted. */
static int rule_out_database(const void *path)
{
    static const char magic[] = "SQLite format 3";
    char head[sizeof magic] = "";
    int fd = open(path, O_RDONLY);

    if (fd < 0 || read(fd, head, sizeof head) < 0)
        return errno != EACCES && errno != EIO; /* Such a file is of no use as a volume either. */
    return memcmp(head, magic, sizeof magic) == 0 ||
           memcmp(head, FRAME_FILE_HEAD, strlen(FRAME_FILE_HEAD)) == 0;
}

/* One volume's file may be kept in another volume, and must not be taken for that other. Reading it
 * waits if the disks are silent, and then only the lock file tells. */
static bool is_volume_file(const char *path, const struct stat *st)
{
    struct mount mount;

    if (!S_ISREG(st->st_mode))
        return false;
    if (exists(path, ".lock") || !mounts_of_volume(path, &mount))
        return true;
    return child_ask(rule_out_database, path, PEEK_MS) > 0;
}

static enum locate_kind classify(const char *path, struct mount *mount)
{
    struct stat st;

    if (path[0] != '/')
        return LOCATE_NODE;
    if (stat(path, &st))
        return LOCATE_FILE;
    if (S_ISDIR(st.st_mode) && exists(path, "/" NODE_LABEL) &&
        (exists(path, "/shards") || exists(path, "/journal")))
        return LOCATE_NODE;
    if (!mounts_around(path, mount) && mount->ours && !is_volume_file(path, &st))
        return LOCATE_INSIDE;
    return S_ISDIR(st.st_mode) ? LOCATE_DIRECTORY : LOCATE_FILE;
}

int locate(const char *name, struct located *out)
{
    bool local = name[0] && strncmp(name + strcspn(name, ":/"), "://", 3) != 0;
    char *path;

    if (local && walk_to_mount(name, out))
        return 0;
    int err = node_canonical(name, &path);
    if (err)
        return err;
    (void)snprintf(out->path, sizeof out->path, "%s", path);
    out->kind = classify(path, &out->mount);
    free(path);
    return 0;
}
