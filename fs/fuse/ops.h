/* The FUSE low-level operations: each turns a request into a call of fs/files. */
#ifndef FS_FUSE_OPS_H
#define FS_FUSE_OPS_H

#include "fs/files/files.h"

#include <fuse_lowlevel.h>

/* Every mount needs these, since the operations check no permissions themselves. */
#define OPS_MOUNT_OPTIONS "default_permissions"

/* The kernel reads 128 KiB at a time unless /sys/class/bdi/MAJOR:MINOR/read_ahead_kb is raised to
 * this once `init` has been answered, which only root may do. */
#define OPS_READ_AHEAD_KIB 4096

struct pool;

/* The session's userdata. It starts zeroed. */
struct ops_context {
    struct files *files;
    struct fuse_session *session; /* Set it before the loop runs. */
    bool atime;                   /* Keep access times, by the rule of relatime. */

    /* The operations' own. Their threads run from `init` to `destroy`, so call
     * fuse_session_destroy before files_close. */
    struct pool *reaper, *seeker;
    _Atomic bool reap_queued, winding_down;
    bool skip_open, skip_opendir, acls;
};

const struct fuse_lowlevel_ops *ops_table(void);

/* Call while requests are still served, before they cease to be: a seek may be waiting for one. */
void ops_wind_down(struct ops_context *context);

#endif
