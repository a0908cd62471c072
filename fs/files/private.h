/* What the files of this folder share. The sections below go from the lowest module up.
 *
 * 1. An operation checks everything before it changes its first row, since rows cannot be put back.
 * 2. An inode with no name, or with extents past its size, has a cleanup row. That is how the next
 *    opening finds the work that a crash interrupted.
 * 3. Nothing changes a file's size or extents while it has extents past its size, except to trim.
 *    If the file grew first, the bytes that were cut off would show again.
 * 4. Locks are taken in this order: reap_lock, the store's, lock.
 *
 * A `struct meta *` comes from taking the store's lock, and is good only until that is given up. */
#ifndef PRIVATE_H
#define PRIVATE_H

#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/files/files.h"
#include "meta/dirent.h"
#include "meta/inode.h"

#define TRAILS 8 /* How many readers are followed from file to file at once. */

/* A reader that may be sequential. */
struct stream {
    uint64_t ino, size;
    uint64_t next;      /* Past the furthest byte it has read. */
    uint64_t streak;    /* Bytes read since it last jumped, the older of which count for less. */
    uint64_t uncounted; /* So many of the next bytes do not add to the streak. */
    uint64_t faded_ms;  /* When the streak was last halved. */

    uint64_t window, margin; /* Their lengths. The window is 0 unless it is being fetched for. */
    uint64_t fetched;        /* Past the furthest byte of its window that has been asked for. */
    uint64_t top_up_at;      /* More is asked for once `next` is here. */
    struct store_advice advice;

    uint64_t began, used; /* The stream_clock of its first read, and of its last. */
    uint64_t used_ms;
};

/* A reader that may be going through files in the order in which they lie. */
struct trail {
    uint64_t ino;            /* The file that it is in, or 0 once that is read to its end. */
    uint64_t segment, next;  /* Where the next file is expected to start. */
    uint64_t files, streak;  /* How many it has begun, and the bytes of those that it has ended. */
    struct store_run guess;  /* What was last fetched for it, */
    uint64_t guess_again_at; /* and the streak at which more will be. */
    uint64_t used;           /* The stream_clock of its last file, or 0 before its first. */
};

struct files {
    struct store *store;
    bool has_format2;
    struct mutex reap_lock;      /* Held through files_reap, so that one thread reaps at a time. */
    _Atomic bool hurried;        /* It is being opened or closed... */
    atomic_uint hurried_batches; /* ...and this many batches of deleting have been done since. */

    /* Under the store's lock. */
    uint64_t next_ino, ino_limit; /* Inode numbers that are reserved, and not yet given out. */
    struct map trimming;          /* The set of files with extents past their size. */
    bool failure_logged;          /* Damage to the volume file is logged only once. */

    /* For all that follows. It is apart from the store's so that files_forget never waits for that.
     */
    struct mutex lock;
    struct map held;    /* An inode's count of holds, above its hold_flags. */
    uint64_t *reapable; /* Inodes with neither a name nor a hold. */
    size_t reapable_count;
    uint64_t unlinked_count; /* Inodes that have no name, but are still held. */
    uint64_t unlinked_ms;    /* When a held inode last lost its last name. */
    uint64_t reaped_bytes;   /* All that reaping has freed since opening. */
    struct stream streams[STORE_STREAMS];
    struct trail trails[TRAILS];
    uint64_t stream_clock; /* Counts reads, to tell which stream or trail was used longest ago. */
};

/* ahead.c */

struct ahead_range {
    uint64_t ino, from, to;
    unsigned stream;
};

struct ahead_plan {
    struct ahead_range window; /* What to fetch, for the stream that has just read. */
    uint64_t began;            /* Of that stream, whose place another may take. */
    struct ahead_range margins[STORE_STREAMS]; /* What to fetch with it, if that costs no seek. */
    size_t margin_count;
};

/* Note a read of [from, to). True if the plan should now be fetched. */
bool ahead_note_read(struct files *files, const struct meta_inode *inode, uint64_t from,
                     uint64_t to, struct ahead_plan *plan);

/* The plan's window has been asked for, as far as `reached`. */
void ahead_note_fetched(struct files *files, const struct ahead_plan *plan, uint64_t reached,
                        struct store_advice advice);

/* trails.c */

/* Note a read of [from, to), which starts and ends with those runs. Returns the neighbours that
 * should now be fetched, or an empty run. */
struct store_run trails_note_read(struct files *files, const struct meta_inode *inode,
                                  uint64_t from, uint64_t to, struct store_run first,
                                  struct store_run last);

/* holds.c */

enum hold_flags {
    HOLD_UNLINKED = 1 << 0,     /* It has no name, and is reaped when its last hold goes. */
    HOLD_XATTRS_KNOWN = 1 << 1, /* The next three are valid. */
    HOLD_ANY_XATTR = 1 << 2,
    HOLD_CAPABILITY = 1 << 3,
    HOLD_ACL = 1 << 4,
    HOLD_XATTR_FLAGS = HOLD_XATTRS_KNOWN | HOLD_ANY_XATTR | HOLD_CAPABILITY | HOLD_ACL,
    HOLD_FLAG_BITS = 5,
};

/* False, and no hold is added, if the inode has no name and no hold: it is about to be reaped. */
bool holds_add(struct files *files, const struct meta_inode *inode);
unsigned holds_flags(struct files *files, uint64_t ino); /* 0 if it is not held. */

/* Remember which kinds of attribute an inode has, if it is held. With `flags` 0, forget that. */
void holds_note_xattrs(struct files *files, uint64_t ino, unsigned flags);

/* The inode has lost its last name. Returns true if files_reap can delete it now. */
bool holds_note_unlinked(struct files *files, uint64_t ino);

/* For closing, when no more calls of files_forget will come. */
void holds_drop_all(struct files *files);

/* snapshots.c: the directory FILES_SNAPSHOTS_INO, which has no rows. */

bool snapshots_is_dir(const struct meta *meta, uint64_t ino);

/* Whether this is its name. */
bool snapshots_is_name(const struct meta *meta, uint64_t dir, const char *name);

int snapshots_load_dir(struct meta *meta, struct meta_inode *out);
int snapshots_look_up(struct meta *meta, const char *name, struct meta_inode *root);
int snapshots_list_dir(struct meta *meta, uint64_t after, meta_dirent_visitor *visit, void *arg);

/* inode.c */

int inode_load(struct meta *meta, uint64_t ino, struct meta_inode *out); /* Or -ESTALE. */
int inode_check_regular(const struct meta_inode *inode); /* Or -EISDIR, or -EINVAL. */
struct files_entry inode_entry(const struct meta_inode *inode);

/* operation.c */

/* Unlock the store, after changing or reading rows, and return what `err` means to a program. */
int operation_end(struct files *files, struct meta *meta, int err);

/* Call this unlocked, between two batches of a long operation, to let others have the lock. */
void operation_sleep(void);

/* trim.c */

/* Remove a batch of the extents past the size. The file is in `trimming` afterwards if more are
 * left. The inode must have been stored with that size, and need not be stored again. */
int trim_batch(struct files *files, struct meta *meta, struct meta_inode *inode);

/* reap.c */

/* Whether another batch of reaping or trimming may be done, for which nobody is waiting. */
bool reap_may_go_on(struct files *files);

/* Take this before asking for room. If there is none, pass it to reap_make_room, which then also
 * counts what another thread has reaped in between. */
uint64_t reap_freed_bytes(struct files *files);

/* Reap, and sleep a moment for holds that are about to go. 0 if any bytes have been freed since
 * `freed_before` was taken, so that it is worth asking again; otherwise -ENOSPC, or -EINTR. */
int reap_make_room(struct files *files, uint64_t freed_before);

/* change.c */

/* Like store_begin_patiently, but before -ENOSPC it waits for deleted files to give their space
 * back. On success the store is locked, until operation_end. */
int change_begin(struct files *files, enum store_intent intent, size_t bytes, struct meta **meta);

/* The same, and loads an inode, which it first trims if need be. Unlocked if it fails, as with
 * -EROFS in a snapshot. */
int change_begin_inode(struct files *files, enum store_intent intent, size_t bytes, uint64_t ino,
                       struct meta **meta, struct meta_inode *inode);

/* Remove all the extents past a file's size, and load its inode. Call it unlocked. */
int change_finish_trim(struct files *files, uint64_t ino, struct meta_inode *out);

/* clone.c */

/* A copy, as far as it has got. */
struct copy_range {
    uint64_t from, to;               /* The two inodes. */
    uint64_t from_offset, to_offset; /* Where the next step starts. */
    uint64_t left;
};

/* Clone a batch of extents. *step is how far that goes, which is 0 if the source has shrunk. */
int clone_step(struct files *files, const struct copy_range *range, uint64_t *step);

/* xattr.c. Both leave the inode for the caller to store. */

/* Give a new inode its directory's default ACL, or else apply the umask. In the first case *flags,
 * the inode's hold_flags, becomes 0, as it may now have attributes. */
int xattr_inherit(struct files *files, struct meta *meta, uint64_t dir, struct meta_inode *inode,
                  mode_t umask, unsigned *flags);

/* Bring the access ACL, if there is one, in step with a new mode. */
int xattr_follow_mode(struct files *files, struct meta *meta, const struct meta_inode *inode);

#endif
