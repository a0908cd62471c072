/* Which volume a path on the command line stands for. */
#ifndef TOOLS_LOCATE_H
#define TOOLS_LOCATE_H

#include "fs/base/mounts.h"

enum locate_kind {
    LOCATE_FILE,        /* What may be a volume file. It need not exist. */
    LOCATE_MOUNT_POINT, /* Of `mount`, which may be a bind mount, and may be dead. */
    LOCATE_INSIDE,      /* Any other file or directory in `mount`. */
    LOCATE_UNREACHABLE, /* A path through `mount`, which does not answer: it might be anything. */
    LOCATE_NODE,        /* A bucket, or a directory that looks like a node. */
    LOCATE_DIRECTORY,   /* Any other directory. */
};

struct located {
    enum locate_kind kind;
    char path[PATH_MAX]; /* Canonical, but as given if it is unreachable. */
    struct mount mount;
};

/* A piggyfs mount whose daemon is dead or stopped holds this up for a few seconds at most. Failures
 * are logged. */
int locate(const char *name, struct located *out);

#endif
