/* The kernel's side of a mount: making it, the threads that serve it, and taking it away. */
#ifndef FS_FUSE_SESSION_H
#define FS_FUSE_SESSION_H

#include "fs/files/files.h"
#include "fs/fuse/pages.h"
#include "fs/fuse/waits.h"

struct session;

struct session_options {
    const char *volume, *dir; /* Canonical. They must outlive the session. */
    const char *kernel;       /* Options for libfuse and the kernel, with commas; may be NULL. */
    bool read_only;
    bool atime;         /* Keep access times. */
    bool writeback;     /* Let the kernel keep what programs write: see ops.h. */
    bool answers_opens; /* See ops.h. */
    bool for_others;    /* `kernel` holds allow_other or allow_root. */

    /* These must outlive the session too. It attaches the first, and ends the second. */
    struct pages *pages;
    struct waits *waits;

    /* Called from another thread once the mount has gone. It must not block. */
    void (*ended)(void *arg);
    void *arg;
};

/* Clear a dead mount off the directory, and refuse what could not be mounted. */
int session_prepare(const struct session_options *options);

/* Returns once the mount answers requests. */
int session_start(struct files *files, const struct session_options *options, struct session **out);

/* If it is still mounted, takes the kernel's dirty pages and unmounts, even with files open. The
 * pages wait for silent nodes until `waits` are over. Afterwards nothing uses `files`. Takes NULL.
 */
int session_stop(struct session *session);

#endif
