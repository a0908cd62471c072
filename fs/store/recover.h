/* Making the volume file again from the nodes. */
#ifndef FS_STORE_RECOVER_H
#define FS_STORE_RECOVER_H

#include "fs/store/store.h"

/* store_recover for a volume file that is damaged, from the nodes that its lock file lists. */
int recover_damaged(const char *path, const struct store_options *options);

#endif
