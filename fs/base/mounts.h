/* The kernel's table of mounts. Looking in it touches no mount, so a dead one cannot hang us. */
#ifndef FS_BASE_MOUNTS_H
#define FS_BASE_MOUNTS_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define MOUNTS_SUBTYPE "piggyfs"

/* One line of the table. */
struct mount {
    dev_t device;
    bool ours;   /* Its type is piggyfs. */
    uid_t owner; /* Of a FUSE mount. */
    char dir[PATH_MAX];
    char volume[PATH_MAX]; /* Its source. */
};

/* These find the newest match, or return -ENOENT without logging. Paths are canonical. */
int mounts_on(const char *dir, struct mount *out); /* Of any type. */
int mounts_of_volume(const char *volume, struct mount *out);
int mounts_of_device(dev_t device, struct mount *out);

/* The same, for a mount of any type that holds `path`. The root is never found. */
int mounts_around(const char *path, struct mount *out);

/* Every mount of the volume, oldest first. The caller frees *out. */
int mounts_list(const char *volume, struct mount **out, size_t *count);

enum mount_health {
    MOUNT_ANSWERS,
    MOUNT_DEAD,    /* Its daemon has gone. */
    MOUNT_SILENT,  /* Its daemon is stopped, stuck or very slow. */
    MOUNT_PRIVATE, /* It is another user's, and the kernel lets us ask nothing of it. */
};

/* This one does touch the mount, from another process, and waits for a few seconds at most. */
enum mount_health mounts_probe(const struct mount *mount);

/* Whether that finds it dead. */
bool mounts_dead(const struct mount *mount);

enum unmount_mode {
    UNMOUNT_IF_IDLE, /* -EBUSY while files are open. */
    UNMOUNT_LAZY,    /* Succeeds even then. */
};

/* Goes through fusermount3 when not root. */
int mounts_unmount(const char *dir, enum unmount_mode mode);

#endif
