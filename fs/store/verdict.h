/* Deciding whether a volume that has been replayed may be written, and saying why not. */
#ifndef FS_STORE_VERDICT_H
#define FS_STORE_VERDICT_H

#include "fs/store/replay.h"
#include "fs/store/store.h"

/* Before anything is opened. If the volume file's disk is read-only, the store is only read. */
void verdict_check_volume_disk(struct store *store);

/* Sets *writes if an epoch may be started. Fails if the volume should not be opened at all. */
int verdict_reach(struct store *store, const struct replay *replay, bool *writes);

/* Keep the first such reason for store_read_only_reason, and log it if writing was asked for. It
 * follows "it is read-only, because". Only while opening. */
void verdict_read_only(struct store *store, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

#endif
