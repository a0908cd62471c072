/* The FUSE low-level operations: each turns a request into a call of fs/files. */
#ifndef FS_FUSE_OPS_H
#define FS_FUSE_OPS_H

#include "fs/files/files.h"
#include "fs/fuse/pages.h"
#include "fs/fuse/waits.h"

#include <fuse_lowlevel.h>

/* Every mount needs these, since the operations check no permissions themselves. */
#define OPS_MOUNT_OPTIONS "default_permissions"

/* The kernel reads 128 KiB at a time unless /sys/class/bdi/MAJOR:MINOR/read_ahead_kb is raised to
 * this once `init` has been answered, which only root may do. */
#define OPS_READ_AHEAD_KIB 4096

struct pool;

/* The session's userdata. It starts zeroed. */
struct ops_context {
    struct fuse_session *session;
    struct files *files;
    struct pages *pages;
    struct waits *waits;
    bool atime; /* Keep access times, by the rule of relatime. */

    /* The kernel keeps what programs write, as it does for shared maps, until they sync or close
     * the file or about 30 seconds have passed. It then also owns files' sizes and times. */
    bool writeback;

    /* Refuse to open a snapshot's file for writing, which costs a request for every open. Otherwise
     * only the write is refused. The kernel cannot be told to start asking later. */
    bool answers_opens;

    /* For whoever ends the mount: how the kernel is getting on with the pages of shared maps. */
    _Atomic unsigned writebacks_running;
    _Atomic uint64_t writeback_ended_ms;
    _Atomic bool writeback_cut_off; /* Some were lost because the daemon would wait no longer. */

    /* The operations' own. The reaper runs from `init` to `destroy`, so call fuse_session_destroy
     * before files_close. */
    struct pool *reaper;      /* One thread, which deletes the inodes that the kernel has let go. */
    _Atomic bool reap_queued; /* A run of it is yet to begin, so no other is needed. */
    _Atomic unsigned late_accesses; /* Access times that it is yet to set. */
    bool skip_open, skip_opendir;   /* The kernel can do without these requests. */
    bool clears_setid;              /* We do, and not the kernel: see wire.h. */
    bool acls;                      /* The kernel enforces ACLs. */
};

const struct fuse_lowlevel_ops *ops_table(void);

#endif
