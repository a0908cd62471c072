/* The upgrade command, which opens the volume itself. */
#ifndef FS_HEAL_UPGRADE_H
#define FS_HEAL_UPGRADE_H

#include "fs/store/store.h"

enum upgrade_outcome {
    UPGRADE_DONE, /* Now, or by finishing one that was cut short. */
    UPGRADE_NOT_NEEDED,
};

/* Bring a volume that is not in use to the newest format, durably. Refuses with -EAGAIN unless it
 * is healthy, and with -EEXIST if its root directory holds the name that format 2 reserves. The
 * mode in `options` is ignored. */
int heal_upgrade(const char *path, const struct store_options *options, enum upgrade_outcome *out);

#endif
