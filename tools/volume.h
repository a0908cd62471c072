/* Getting a command to a volume: to its daemon if it is mounted, and otherwise by opening it. */
#ifndef TOOLS_VOLUME_H
#define TOOLS_VOLUME_H

#include "fs/control/command.h"

#include <limits.h>
#include <sys/types.h>

struct volume {
    char path[PATH_MAX]; /* Canonical. */
    pid_t pid;           /* Of the daemon that took the last command; 0 if none did. */
    char dir[PATH_MAX];  /* Its mount point. */

    /* A mount of it that no daemon serves, or empty. See volume_find_dead_mount. */
    char dead_dir[PATH_MAX];
};

/* `name` is a volume file, which need not exist, or a mount point. */
int volume_find(const char *name, struct volume *out);

/* The same, or any file or directory in a mounted volume. Not for a command that makes VOLUME. */
int volume_find_around(const char *name, struct volume *out);

/* The same, for a command that changes nothing: it also takes a path into a dead mount, although
 * that might have led to another volume's file. */
int volume_find_for_status(const char *name, struct volume *out);

/* After volume_ask, set `dead_dir`. */
int volume_find_dead_mount(struct volume *volume);

/* Have the kernel send the daemon the changed pages of shared maps, and with -o writeback all
 * writes. A mount that is covered, or that this user cannot enter, is passed over. */
void volume_send_cached_writes(const struct volume *volume);

/* Shows progress, and logs every failure. `out` starts zeroed, and is freed by the caller. */
int volume_ask(struct volume *volume, const struct command *command, struct result *out);

/* volume_find_around and volume_ask, and an exit code, for a command that has nothing to print but
 * `done`. */
int volume_run_command(const char *name, const struct command *command, const char *done);

/* Copy an argument of `command` that names a snapshot. Returns CLI_RUN or CLI_USAGE. */
int volume_take_snapshot_name(const char *command, enum command_kind kind, const char *name,
                              char out[META_SNAPSHOT_NAME_MAX + 1]);

#endif
