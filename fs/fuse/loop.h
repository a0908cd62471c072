/* Serving a FUSE session's requests. */
#ifndef FS_FUSE_LOOP_H
#define FS_FUSE_LOOP_H

#include "fs/fuse/waits.h"

#include <fuse_lowlevel.h>

/* Returns once the mount has gone, or soon after fuse_session_exit, when every request that was
 * taken has been answered; those that wait are told through `waits` to give up. 0, or why
 * requests could not be read. */
int loop_run(struct fuse_session *session, struct waits *waits);

#endif
