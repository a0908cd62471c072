/* Files' attributes, to and from the kernel, in the kernel's own structures.
 *
 * piggyfs always has a 64-bit time_t. On a 32-bit system libfuse may have been built with a 32-bit
 * one, as Debian 12's is. Its `struct stat` is then not ours, and it cuts every time down to 32
 * bits, though the kernel sends and takes 64. So no `struct stat` is ever passed to libfuse or
 * taken from it: these take the place of the calls that would. */
#ifndef FS_FUSE_WIRE_H
#define FS_FUSE_WIRE_H

#include "fs/files/files.h"

#include <fuse_lowlevel.h>

#pragma GCC poison fuse_reply_attr fuse_reply_entry fuse_reply_create
#pragma GCC poison fuse_add_direntry fuse_add_direntry_plus

/* Have libfuse call the operation for a request, in this thread. */
void wire_process(struct fuse_session *session, const struct fuse_buf *request);

/* Unless we clear setuid and setgid ourselves, the kernel asks for a file's capabilities before
 * every write, which doubles the requests. Call this once mounted, and before any request, to take
 * that on where the kernel and libfuse allow it. Returns 0 or a negative errno. */
int wire_offer_to_clear_setid(struct fuse_session *session);

/* Inside the init operation: whether it has come to that. */
bool wire_we_clear_setid(void);

/* Inside the write or setattr operation, if so: whether the request is to clear them. */
bool wire_clears_setid(void);

/* Inside the setattr operation: the mode, owner, size and times that the request holds. */
struct stat wire_setattr_values(void);

/* The kernel may cache what these tell it for ever, but for the list of snapshots. They return what
 * fuse_reply_buf does. */
int wire_reply_attr(fuse_req_t req, const struct stat *st);
int wire_reply_entry(fuse_req_t req, const struct files_entry *entry);

/* Put a name at `out`, for readdirplus if `plus` and else for readdir. Returns the bytes that it
 * takes, and writes nothing if they are more than `room`. */
size_t wire_add_name(char *out, size_t room, bool plus, const char *name,
                     const struct files_entry *entry, uint64_t cookie);

#endif
