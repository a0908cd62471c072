/* What the files of this folder share.
 *
 * 1. An operation checks everything before it changes its first row, since rows cannot be put back.
 * 2. An inode with no name, or with extents past its size, has a cleanup row.
 * 3. Nothing changes a file's size or extents while it has extents past its size, except to trim.
 * 4. Locks are taken in this order: reap_lock, the store's, lock. */
#ifndef FS_FILES_PRIVATE_H
#define FS_FILES_PRIVATE_H

#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/files/files.h"
#include "meta/inode.h"

#define AHEAD_STREAMS 16

/* A reader that may be sequential. */
struct stream {
    uint64_t ino;
    uint64_t next;    /* Past the furthest byte it has read. */
    uint64_t streak;  /* Bytes read since it last jumped. */
    uint64_t fetched; /* Past the furthest byte fetched for it. */
    uint64_t used;
};

struct files {
    struct store *store;
    struct mutex reap_lock;

    /* Under the store's lock. */
    uint64_t next_ino, ino_limit; /* Reserved, and not yet given out. */
    struct map trimming;          /* Files with extents past their size. */
    bool failure_logged;
    struct stream streams[AHEAD_STREAMS];
    uint64_t stream_clock;

    struct mutex lock; /* For all that follows. */
    struct map held;   /* An inode's count of holds, above its hold_flags. */
    uint64_t *doomed;  /* Inodes to reap. */
    size_t doomed_count;
    uint64_t unlinked_count, unlinked_ms; /* Those still held, and when one last lost its name. */
    uint64_t reaped_bytes;
};

/* change.c: the start and end of an operation */

/* Like store_begin, but before -ENOSPC it waits for deleted files to give their space back. */
int change_begin(struct files *files, enum store_intent intent, size_t bytes, struct meta **meta);

/* The same, and loads an inode that has no extents past its size. Unlocked if it fails. */
int change_begin_inode(struct files *files, enum store_intent intent, size_t bytes, uint64_t ino,
                       struct meta **meta, struct meta_inode *inode);

/* Unlock, after a change or a look, and return what `err` means to a program. */
int change_end(struct files *files, struct meta *meta, int err);

/* Unlocked, between two batches of a long operation: let others have the lock. */
void change_pause(void);

int inode_load(struct meta *meta, uint64_t ino, struct meta_inode *out);
int inode_check_regular(const struct meta_inode *inode);
struct files_entry inode_entry(const struct meta_inode *inode);

/* holds.c: which inodes are in use, and what is remembered about them meanwhile */

enum hold_flags {
    HOLD_UNLINKED = 1 << 0,
    HOLD_XATTRS_KNOWN = 1 << 1, /* The next three are valid. */
    HOLD_ANY_XATTR = 1 << 2,
    HOLD_CAPABILITY = 1 << 3,
    HOLD_ACL = 1 << 4,
    HOLD_XATTR_FLAGS = HOLD_XATTRS_KNOWN | HOLD_ANY_XATTR | HOLD_CAPABILITY | HOLD_ACL,
    HOLD_FLAG_BITS = 5,
};

/* Locked. False if the inode has no name and no hold, so that it is as good as gone. */
bool holds_add(struct files *files, const struct meta_inode *inode);
unsigned holds_flags(struct files *files, uint64_t ino); /* 0 if it is not held. */
void holds_note_xattrs(struct files *files, uint64_t ino, unsigned flags); /* Locked. */

/* Locked. The inode has lost its last name. Returns true if files_reap can delete it now. */
bool holds_unlinked(struct files *files, uint64_t ino);
void holds_drop_all(struct files *files);

/* reap.c: work that is done in batches */

/* Locked. Remove a batch of the extents past the size, and see that the rest follows. The caller
 * stores the inode. */
int reap_trim(struct files *files, struct meta *meta, struct meta_inode *inode);
int reap_finish_trim(struct files *files, uint64_t ino, struct meta_inode *out);

/* Reap, and wait a moment for holds that are about to go. 0 if any bytes have been freed since
 * reap_mark returned `mark`; otherwise -ENOSPC, or -EINTR. */
uint64_t reap_mark(struct files *files);
int reap_make_room(struct files *files, uint64_t mark);

/* ahead.c */

/* Locked. Note a read of [from, to). True if [*fetch_from, *fetch_to) should now be fetched. */
bool ahead_note(struct files *files, const struct meta_inode *inode, uint64_t from, uint64_t to,
                uint64_t *fetch_from, uint64_t *fetch_to);

/* xattr.c. Both are locked, and leave the inode for the caller to store. */

/* Give a new inode its directory's default ACL, or else apply the umask. */
int xattr_inherit(struct files *files, struct meta *meta, uint64_t dir, struct meta_inode *inode,
                  mode_t umask, unsigned *flags);

/* Bring the access ACL, if there is one, in step with a new mode. */
int xattr_follow_mode(struct files *files, struct meta *meta, const struct meta_inode *inode);

#endif
