/* Following the setting `snapshots` in a writable mount. A snapshot that cannot be taken or deleted
 * is logged and tried again later, and fails none of these calls. */
#ifndef FS_SNAPSHOTS_SCHEDULER_H
#define FS_SNAPSHOTS_SCHEDULER_H

#include "fs/store/store.h"

struct scheduler;

/* Does what is due before it returns, and goes on in a thread. */
int scheduler_open(struct store *store, struct scheduler **out);

/* The settings have changed. Does what is due before it returns. Call it with no lock held. */
void scheduler_reload(struct scheduler *scheduler);

bool scheduler_is_on(struct scheduler *scheduler);

/* Give up waiting for silent nodes, and start nothing more. These two take NULL. */
void scheduler_cancel(struct scheduler *scheduler);
void scheduler_close(struct scheduler *scheduler);

#endif
