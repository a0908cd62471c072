/* The steps of closing a volume, for an upgrade, which has work to do between them. */
#ifndef FS_STORE_CLOSE_H
#define FS_STORE_CLOSE_H

#include "fs/store/store.h"

/* Stop the threads, make everything durable, and tidy up. Only an error means that changes of the
 * user's may be lost. *at_rest is set if the rows end with the last record, and none will follow.
 */
int close_finish_journal(struct store *store, bool *at_rest);

/* Once it is at rest: have the volume file say so. Failures are logged. */
int close_mark_volume_file(struct store *store);

#endif
