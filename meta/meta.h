/* The volume file: opening it, and the one transaction in which operations gather.
 *
 * A struct meta has no lock; its user calls it from one thread at a time. Functions of this layer
 * return 0 or a negative errno, and print nothing: meta_error has the words.
 *
 * 1. An SQL error may have undone operations that were already answered, or half of one. So it is
 *    sticky: every later change, cut and save fails with -EIO.
 * 2. SQLite writes in meta_save and meta_sync only. spool.h can put that off. */
#ifndef META_META_H
#define META_META_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <time.h>

#define META_FORMAT_NEWEST 2 /* A volume file has the format of its volume, from 1 up. */
#define META_ROOT_INO 1

/* From format 2 on, nothing in the root directory has this name. */
#define META_SNAPSHOTS_NAME ".snapshots"

struct meta;

enum meta_mode {
    META_CREATE, /* As meta_create, in the newest format. */
    META_WRITE,
    META_READ, /* Leaves the file and its log as they are. Nobody may be writing to it. */
};

/* *out is set, for meta_error and meta_close, even on failure. -ENOENT: no such file. -EMEDIUMTYPE:
 * it is no volume. -EPROTONOSUPPORT: a newer format. -EUCLEAN: damaged. */
int meta_open(const char *path, enum meta_mode mode, struct meta **out);

/* In a missing or empty file; with path "", in a temporary one. *out is set as by meta_open. */
int meta_create(const char *path, unsigned format, struct meta **out);

unsigned meta_format(const struct meta *meta);

/* Drops whatever was not saved. Takes NULL. */
void meta_close(struct meta *meta);

const char *meta_error(const struct meta *meta);
bool meta_failed(const struct meta *meta);

/* If it failed for want of permission, descriptors, memory or room, that negative errno: the file
 * itself may well be sound. Otherwise 0. Takes NULL. */
int meta_host_error(const struct meta *meta);

/* Let a META_READ volume be changed, though never saved. The pages that change stay in memory. */
int meta_make_private(struct meta *meta);

/* Before that, if much is going to change: go on in a temporary copy of the whole file. With no
 * temporary directory to write in, the copy is held in memory. */
int meta_move_to_copy(struct meta *meta);

/* Make the root directory of a new volume. */
int meta_seed(struct meta *meta, uint32_t uid, uint32_t gid, struct timespec now);

/* Whether the path has stopped leading to the file that is open for writing. Other threads may read
 * rows meanwhile. */
bool meta_moved(struct meta *meta);

/* Copy what was saved to a new file. Nothing may be unsaved. */
int meta_copy_to(struct meta *meta, const char *path);

/* Roughly the bytes that the rows and their indexes take. */
int meta_size(struct meta *meta, uint64_t *bytes);

/* Check every page in use, and SQLite's trees and indexes: -EUCLEAN if any is damaged. */
int meta_check_integrity(struct meta *meta);

#endif
