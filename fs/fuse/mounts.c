#include "fs/fuse/mounts.h"

#include "fs/base/log.h"
#include "fs/fuse/child.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

#define TABLE "/proc/self/mountinfo"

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

/* ID PARENT MAJOR:MINOR ROOT DIR OPTIONS [TAG...] - TYPE SOURCE OPTIONS */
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
    const char *owner = strstr(tail, ",user_id=");
    out->device = makedev(major, strtoul(minor + (*minor == ':'), NULL, 10));
    out->ours = !strcmp(type, "fuse." MOUNTS_SUBTYPE);
    out->owner = owner ? (uid_t)strtoul(strchr(owner, '=') + 1, NULL, 10) : 0;
    unescape(head[4], out->dir);
    unescape(source, out->volume);
    return true;
}

static int find(const char *dir, const char *volume, dev_t device, struct mount *out)
{
    struct mount mount;
    char *line = NULL;
    size_t size = 0;
    int err = -ENOENT;

    FILE *table = fopen(TABLE, "re");
    if (!table)
        return log_errno(-errno, "cannot read " TABLE);
    while (getline(&line, &size, table) > 0) {
        if (parse_line(line, &mount) && (dir      ? !strcmp(mount.dir, dir)
                                         : volume ? mount.ours && !strcmp(mount.volume, volume)
                                                  : mount.device == device)) {
            *out = mount;
            err = 0;
        }
    }
    if (ferror(table))
        err = log_errno(-EIO, "cannot read " TABLE);
    free(line);
    (void)fclose(table);
    return err;
}

int mounts_on(const char *dir, struct mount *out)
{
    return find(dir, NULL, 0, out);
}

int mounts_of_volume(const char *volume, struct mount *out)
{
    return find(NULL, volume, 0, out);
}

int mounts_of_device(dev_t device, struct mount *out)
{
    return find(NULL, NULL, device, out);
}

bool mounts_dead(const struct mount *mount)
{
    struct statfs ignored;

    return statfs(mount->dir, &ignored) && (errno == ENOTCONN || errno == ECONNABORTED);
}

int mounts_unmount(const char *dir, bool lazy)
{
    const char *const helper[] = {"fusermount3", lazy ? "-uz" : "-u", "--", dir, NULL};

    if (!umount2(dir, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)))
        return 0;
    if (errno == EBUSY)
        return log_fail(-EBUSY,
                        "%s is busy: close the files and leave the directories that "
                        "'fuser -vm' lists for it, then try again",
                        dir);
    if (errno != EPERM)
        return log_errno(-errno, "%s: cannot unmount it", dir);

    int code = child_run(helper);
    if (code > 0)
        return log_fail(-EBUSY,
                        "%s: cannot unmount it: only whoever mounted it can, once nothing in it "
                        "is open",
                        dir);
    return code;
}
