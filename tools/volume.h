/* Getting a request to a volume: to its daemon if it is mounted, and otherwise by opening it. */
#ifndef TOOLS_VOLUME_H
#define TOOLS_VOLUME_H

#include "fs/fuse/request.h"

#include <limits.h>
#include <sys/types.h>

struct volume {
    char path[PATH_MAX]; /* Canonical. */
    pid_t pid;           /* Of the daemon that took the last request; 0 if none did. */
    char dir[PATH_MAX];  /* Its mount point. */
};

/* `name` is a volume file, which need not exist, or a mount point. */
int volume_find(const char *name, struct volume *out);

/* Shows progress, and logs every failure. `out` starts zeroed, and is freed by the caller. */
int volume_ask(struct volume *volume, const struct request *request, struct result *out);

/* Both of those, and an exit code, for a request that has nothing to print but `done`. */
int volume_order(const char *name, const struct request *request, const char *done);

#endif
