/* The files beside the volume file. VOLUME.lock is locked by whoever has the volume open, and lists
 * the nodes in case the volume file is damaged. VOLUME.ballast holds room on its disk.
 * Each is made with the owner, group and mode of the volume file, whoever makes it. */
#ifndef FS_STORE_SIDECAR_H
#define FS_STORE_SIDECAR_H

#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/store/store.h"

#include <sys/types.h>

/* These get deleted unasked, so they are not names that a person would give a backup. */
#define SIDECAR_NEW ".piggyfs-new"
#define SIDECAR_OLD ".piggyfs-old"

/* *fd is -1 where nothing has to be kept locked. -EBUSY if it stays in use for wait_ms. */
int sidecar_lock(const char *path, enum store_mode mode, unsigned wait_ms, int *fd);

/* Where there is no volume file, the lock file's owner stands for its owner. Failure is logged. */
void sidecar_give_lock(const char *path, uid_t uid, gid_t gid);

/* Give VOLUME + SIDECAR_NEW the owner, group and mode of the volume file. Failure is logged. */
void sidecar_pass_on_owner(const char *path, int lock_fd);

/* Whether a former volume file is being kept. */
bool sidecar_has_old(const char *path);

/* fsck hands this list to a recovery, so it omits the members that an earlier one left out. */
void sidecar_save_locations(int fd, const struct root *root);

/* The caller frees each location. Returns how many there are: none if the list is unreadable. */
unsigned sidecar_load_locations(const char *path, char *locations[STORE_MAX_NODES]);

bool sidecar_take_ballast(const char *path); /* False if the disk is too full. */
void sidecar_drop_ballast(const char *path);

/* Delete VOLUME + suffix, with its SQLite logs. */
int sidecar_remove_database(const char *path, const char *suffix);

enum sidecar_former {
    SIDECAR_DISCARD_FORMER,
    SIDECAR_KEEP_FORMER, /* As VOLUME + SIDECAR_OLD, in place of any that was kept before. */
};

/* Put VOLUME + SIDECAR_NEW, which is closed, in the volume file's place. */
int sidecar_swap_in(const char *path, enum sidecar_former former);

/* Delete the volume file and all beside it, after a failed creation. */
void sidecar_remove_all(const char *path);

#endif
