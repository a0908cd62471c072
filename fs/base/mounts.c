/* Reading the kernel's table of mounts, and probing or removing a mount that it lists. This is how
 * a mount point leads to its volume, and how the mount of a daemon that has died is found. */
#include "fs/base/mounts.h"

#include "fs/base/child.h"
#include "fs/base/log.h"
#include "fs/base/util.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

#define TABLE "/proc/self/mountinfo"
#define PROBE_MS 10000 /* A mount that has not answered by then is MOUNT_SILENT. */

/* The table writes a space, tab, newline or backslash in a path as a backslash and three octal
 * digits. */
static void unescape(const char *field, char out[PATH_MAX])
{
    size_t len = 0;

    while (*field && len + 1 < PATH_MAX) {
        if (*field == '\\' && strspn(field + 1, "01234567") >= 3) {
            out[len++] = (char)((field[1] - '0') << 6 | (field[2] - '0') << 3 | (field[3] - '0'));
            field += 4;
        } else {
            out[len++] = *field++;
        }
    }
    out[len] = '\0';
}

/* Cuts `line` up. False unless it has the form
 * ID PARENT MAJOR:MINOR ROOT DIR OPTIONS [TAG...] - TYPE SOURCE OPTIONS */
static bool parse_line(char *line, struct mount *out)
{
    char *head[5], *tail = strstr(line, " - "), *minor;

    if (!tail)
        return false;
    tail += strlen(" - ");
    for (unsigned i = 0; i < 5; i++)
        head[i] = strsep(&line, " ");
    const char *type = strsep(&tail, " "), *source = strsep(&tail, " ");
    if (!head[4] || !tail)
        return false;

    unsigned long major = strtoul(head[2], &minor, 10);
    if (*minor == ':')
        minor++;
    out->device = makedev(major, strtoul(minor, NULL, 10));

    /* What is left in `tail` is the filesystem's options, where FUSE names who mounted it. */
    const char *owner = strstr(tail, ",user_id=");
    out->ours = !strcmp(type, "fuse." MOUNTS_SUBTYPE);
    out->owner = owner ? (uid_t)strtoul(strchr(owner, '=') + 1, NULL, 10) : 0;
    unescape(head[4], out->dir);
    unescape(source, out->volume);
    return true;
}

typedef bool mount_filter(const struct mount *mount, const void *wanted);

/* In the table's order. The caller frees *out, even after a failure. */
static int list_matching(mount_filter *matches, const void *wanted, struct mount **out,
                         size_t *count)
{
    struct mount mount;
    char *line = NULL;
    size_t size = 0;

    *out = NULL;
    *count = 0;
    FILE *table = fopen(TABLE, "re");
    if (!table)
        return log_errno(-errno, "cannot read " TABLE);
    while (getline(&line, &size, table) > 0) {
        if (parse_line(line, &mount) && matches(&mount, wanted)) {
            *out = mem_grow(*out, *count, sizeof mount);
            (*out)[(*count)++] = mount;
        }
    }
    int err = ferror(table) ? log_errno(-EIO, "cannot read " TABLE) : 0;
    free(line);
    (void)fclose(table);
    return err;
}

static int find_newest(mount_filter *matches, const void *wanted, struct mount *out)
{
    struct mount *found;
    size_t count;

    int err = list_matching(matches, wanted, &found, &count);
    if (!err && !count)
        err = -ENOENT;
    if (!err)
        *out = found[count - 1];
    free(found);
    return err;
}

static bool is_on(const struct mount *mount, const void *dir)
{
    return strcmp(mount->dir, dir) == 0;
}

static bool is_of_volume(const struct mount *mount, const void *volume)
{
    return mount->ours && strcmp(mount->volume, volume) == 0;
}

static bool is_of_device(const struct mount *mount, const void *device)
{
    return mount->device == *(const dev_t *)device;
}

/* The root is left out. It is never ours, and the table may list it after mounts that lie on it. */
static bool is_around(const struct mount *mount, const void *wanted)
{
    const char *path = wanted;
    size_t len = strlen(mount->dir);

    return len > 1 && strncmp(mount->dir, path, len) == 0 && (!path[len] || path[len] == '/');
}

int mounts_on(const char *dir, struct mount *out)
{
    return find_newest(is_on, dir, out);
}

int mounts_around(const char *path, struct mount *out)
{
    return find_newest(is_around, path, out);
}

int mounts_of_volume(const char *volume, struct mount *out)
{
    return find_newest(is_of_volume, volume, out);
}

int mounts_of_device(dev_t device, struct mount *out)
{
    return find_newest(is_of_device, &device, out);
}

int mounts_list(const char *volume, struct mount **out, size_t *count)
{
    return list_matching(is_of_volume, volume, out, count);
}

/* stat could be answered from the kernel's cache, and statfs never is. To a user who may not enter
 * the mount, the kernel itself answers, with zeros. */
static int probe_by_statfs(const void *dir)
{
    struct statfs st;

    if (!statfs(dir, &st))
        return st.f_namelen ? MOUNT_ANSWERS : MOUNT_PRIVATE;
    if (errno == ENOTCONN || errno == ECONNABORTED)
        return MOUNT_DEAD;
    return errno == EACCES ? MOUNT_PRIVATE : MOUNT_ANSWERS;
}

enum mount_health mounts_probe(const struct mount *mount)
{
    int code = child_ask(probe_by_statfs, mount->dir, PROBE_MS);

    /* The child timed out, was killed, or could not be started. */
    if (code < 0 || code > MOUNT_PRIVATE)
        return MOUNT_SILENT;
    return (enum mount_health)code;
}

bool mounts_dead(const struct mount *mount)
{
    return mounts_probe(mount) == MOUNT_DEAD;
}

int mounts_unmount(const char *dir, enum unmount_mode mode)
{
    bool lazy = mode == UNMOUNT_LAZY;
    const char *const helper[] = {"fusermount3", lazy ? "-uz" : "-u", "--", dir, NULL};
    int flags = UMOUNT_NOFOLLOW;

    if (lazy)
        flags |= MNT_DETACH;
    if (!umount2(dir, flags))
        return 0;
    if (errno == EBUSY)
        return log_fail(-EBUSY,
                        "%s is busy: close the files and leave the directories that "
                        "'fuser -vm' lists for it, then try again",
                        dir);
    if (errno != EPERM)
        return log_errno(-errno, "%s: cannot unmount it", dir);

    /* We may not unmount, but fusermount3 is setuid and does it for the mount's owner. */
    int code = child_run(helper);
    if (code == CHILD_NOT_RUN)
        return -ENOENT;
    if (code > 0)
        return log_fail(-EBUSY,
                        "%s: cannot unmount it: only whoever mounted it can, once nothing in it "
                        "is open",
                        dir);
    return code;
}
