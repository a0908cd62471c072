/* Making changes durable, and keeping the volume file close behind. */
#ifndef FS_STORE_COMMIT_H
#define FS_STORE_COMMIT_H

#include "fs/store/volume.h"
#include "meta/image.h"

/* Commit so that no segment needs an earlier record, with the record at the start of a journal
 * file, and freeze an image of the rows as of that record. */
int commit_for_checkpoint(struct store *store, uint64_t *seq, struct meta_image **image);

/* What the timer does: commit, and once all is quiet, save the volume file. */
int commit_tick(struct store *store);

/* Locked, with nothing dirty and no cut. Save the volume file and sync it. -EAGAIN, which has been
 * logged, if its disk refuses. */
int commit_save_synced(struct store *store, bool clean);

/* Locked. Set room aside on the volume file's disk; false if that is too full. */
bool commit_take_ballast(struct store *store);

void commit_discard(struct store *store);

#endif
