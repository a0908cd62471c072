/* Bringing a volume to the newest format. upgrade.c has the steps and the invariants. */
#ifndef FS_STORE_UPGRADE_H
#define FS_STORE_UPGRADE_H

#include "fs/store/store.h"

/* store_close for a writable store of an earlier format, which it leaves durably in the newest.
 * Frees the store even if that fails. */
int store_upgrade_and_close(struct store *store);

#endif
