/* What POSIX means by files, by inode number, on top of a store.
 *
 * Calls return 0 or a negative errno, may come from any thread, and start none. Each is atomic,
 * also across a crash, unless it says otherwise. Permissions are for the caller to check. An inode
 * that does not exist is -ESTALE. A call that waits for silent nodes returns -EINTR once
 * interrupt_requested says so, and has then changed no more than a crash could have.
 *
 * Every `struct files_entry *out` that is filled adds one hold on its inode, which files_forget
 * takes away. An inode without a name lives on for as long as it is held. */
#ifndef FS_FILES_FILES_H
#define FS_FILES_FILES_H

#include "fs/store/store.h"
#include "meta/snapshot.h"

#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/types.h>

#define FILES_BLOCK_BYTES UINT64_C(4096)
#define FILES_SIZE_MAX (UINT64_C(1) << 60)
#define FILES_NAME_MAX 255
#define FILES_TARGET_MAX 4095
#define FILES_LINK_MAX 65000
#define FILES_XATTR_VALUE_MAX 65536
#define FILES_XATTR_LIST_MAX 65536    /* One inode's names, each with its NUL. */
#define FILES_XATTR_TOTAL_MAX 1048576 /* One inode's values. */

/* The directory /.snapshots, which holds the root of each snapshot and is never listed. Its names
 * and attributes change without any call of these. All that lies below it gives -EROFS for a
 * change, and -ESTALE once its snapshot is deleted. Format 1 has none of this. */
#define FILES_SNAPSHOTS_INO (UINT64_C(1) << META_INO_BITS)

struct files;

/* Whether the inode is that directory, or lies below it. */
bool files_is_frozen(const struct files *files, uint64_t ino);
bool files_has_snapshots(struct files *files);

struct files_entry {
    struct stat st;
    uint64_t generation; /* With st_ino, never used twice in the volume's life. */
};

/* If the store is writable, goes on with the deletes and truncates that were interrupted, for a
 * moment. files_resume does the rest. */
int files_open(struct store *store, struct files **out);
int files_resume(struct files *files);

/* From now on, those two kinds of work go on for only a moment more in all. What is left waits for
 * the next opening. */
void files_wind_down(struct files *files);

/* Drops all holds, winds down, and frees `files` even if that fails. Close it before the store.
 * Takes NULL. */
int files_close(struct files *files);

/* Frees it and changes nothing, as a kill would. Takes NULL. */
void files_abandon(struct files *files);

/* Never waits for the store. Returns true if files_reap now has something to do. */
bool files_forget(struct files *files, uint64_t ino, uint64_t holds);

/* Delete the inodes that have neither a name nor a hold. Other calls go on meanwhile. What a
 * failure leaves is deleted by the next call. */
int files_reap(struct files *files);

/* Returns once all that was done before the call is durable. */
int files_sync(struct files *files);

int files_statfs(struct files *files, struct statvfs *out);

/* Names */

/* "." works on any inode, and ".." on a directory. */
int files_lookup(struct files *files, uint64_t dir, const char *name, struct files_entry *out);

struct files_new {
    mode_t mode;  /* Type and permissions. */
    mode_t umask; /* Applied unless the directory has a default ACL. */
    uid_t uid;
    gid_t gid;
    dev_t rdev;         /* Of a device. */
    const char *target; /* Of a symbolic link. */
};

/* Make a file, directory, symbolic link, device, FIFO or socket. */
int files_make(struct files *files, uint64_t dir, const char *name, const struct files_new *what,
               struct files_entry *out);
int files_link(struct files *files, uint64_t ino, uint64_t dir, const char *name,
               struct files_entry *out);
int files_unlink(struct files *files, uint64_t dir, const char *name);
int files_rmdir(struct files *files, uint64_t dir, const char *name);

/* `flags` is 0, RENAME_NOREPLACE or RENAME_EXCHANGE. */
int files_rename(struct files *files, uint64_t dir, const char *name, uint64_t new_dir,
                 const char *new_name, unsigned flags);

/* Returns false to stop without taking this entry. Runs under the store's lock. */
typedef bool files_dir_visitor(void *arg, const char *name, const struct files_entry *entry,
                               uint64_t cookie);

/* List the names after `cookie`; 0 starts with "." and "..". A cookie stays good whatever happens
 * to the directory. With `hold`, each entry taken, other than those two, is held. */
int files_readdir(struct files *files, uint64_t dir, uint64_t cookie, bool hold,
                  files_dir_visitor *visit, void *arg);

int files_readlink(struct files *files, uint64_t ino, char target[FILES_TARGET_MAX + 1]);

/* Attributes */

int files_getattr(struct files *files, uint64_t ino, struct stat *out);

enum files_field {
    FILES_SET_MODE = 1 << 0,
    FILES_SET_UID = 1 << 1,
    FILES_SET_GID = 1 << 2,
    FILES_SET_SIZE = 1 << 3,
    FILES_SET_ATIME = 1 << 4,
    FILES_SET_MTIME = 1 << 5,
    FILES_SET_CTIME = 1 << 6,   /* Otherwise it becomes the present. */
    FILES_CLEAR_SETID = 1 << 7, /* Takes files_setid_bits off the mode. */
};

/* The bits of a mode that make a program run as its owner or group. A change clears them. */
mode_t files_setid_bits(mode_t mode);

/* Take `fields` from `values`, where a time may be UTIME_NOW. */
int files_setattr(struct files *files, uint64_t ino, unsigned fields, const struct stat *values,
                  struct stat *out);

/* Note that it was read, by the rule of the mount option relatime. */
int files_accessed(struct files *files, uint64_t ino);
int files_try_accessed(struct files *files, uint64_t ino); /* -EAGAIN where that would wait. */

/* These two set *len, and with `size` 0 do nothing else. -ERANGE if it does not fit. Names in
 * "trusted." are listed only if `trusted`. */
int files_getxattr(struct files *files, uint64_t ino, const char *name, void *value, size_t size,
                   size_t *len);
int files_listxattr(struct files *files, uint64_t ino, bool trusted, char *list, size_t size,
                    size_t *len);

/* Whether an inode of that mode could have been given this attribute. */
bool files_xattr_is_valid(mode_t mode, const char *name, const void *value, size_t len);

/* For a caller outside the file's group: setting the access ACL then clears setgid. */
#define FILES_XATTR_CLEAR_SETGID 0x100

/* `flags` may hold that, and XATTR_CREATE or XATTR_REPLACE. ACLs and the mode are kept in step. */
int files_setxattr(struct files *files, uint64_t ino, const char *name, const void *value,
                   size_t len, int flags);
int files_removexattr(struct files *files, uint64_t ino, const char *name);

/* Data */

/* *done is short only at the end of the file. */
int files_read(struct files *files, uint64_t ino, uint64_t offset, void *data, size_t len,
               size_t *done);

/* *done is short only at FILES_SIZE_MAX, or if the store failed part of the way. */
int files_write(struct files *files, uint64_t ino, uint64_t offset, const void *data, size_t len,
                size_t *done);

enum files_write_flag {
    FILES_WRITE_KEEP_TIMES = 1 << 0,
    FILES_WRITE_UNLESS_SETID = 1 << 1, /* -EPERM if the file has any of files_setid_bits. */
};

int files_write_with(struct files *files, uint64_t ino, uint64_t offset, const void *data,
                     size_t len, unsigned flags, size_t *done);

/* `mode` is that of fallocate(2). Mode 0 checks for room and sets the size, but reserves nothing.
 * A crash may leave the first part of a very fragmented range punched, and the rest not. */
int files_fallocate(struct files *files, uint64_t ino, int mode, uint64_t offset, uint64_t len);

/* SEEK_DATA or SEEK_HOLE. A hole is made of whole blocks. */
int files_seek(struct files *files, uint64_t ino, uint64_t offset, int whence, uint64_t *out);

/* Keeps holes. From format 2 on, a block or more is cloned: the two files then share those bytes.
 * *done may be short: a failure is returned only if nothing was copied. */
int files_copy(struct files *files, uint64_t from, uint64_t from_offset, uint64_t to,
               uint64_t to_offset, uint64_t len, uint64_t *done);

#endif
