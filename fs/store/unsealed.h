/* Segments whose bytes are still in memory: the open one, and those on their way to the nodes. All
 * of these are called locked. */
#ifndef FS_STORE_UNSEALED_H
#define FS_STORE_UNSEALED_H

#include "fs/store/volume.h"

struct unsealed *unsealed_find(struct store *store, uint64_t id);

/* Add an empty one, which is closed and waits for unsealed_seal. Replay fills it. */
struct unsealed *unsealed_add(struct store *store, uint64_t id, size_t capacity);
void unsealed_remove(struct store *store, struct unsealed *unsealed);
void unsealed_unref(struct unsealed *unsealed);

/* Close it if it is open, and have it written, again if that failed. store_unlock starts the work.
 */
void unsealed_seal(struct store *store, struct unsealed *unsealed);

/* Have those written again that failed. One whose bytes are all in the journal holds up no commit,
 * so nothing else would. */
void unsealed_retry(struct store *store);

/* Wait, with the lock released, until that has ended. */
int unsealed_wait(struct store *store, struct unsealed *unsealed);

/* Seal them all, the open one only if `open_too`, and wait. */
int unsealed_flush(struct store *store, bool open_too);

/* Give up what has been deleted from the segments that could not be written: their ends, or all of
 * them with their rows. Returns 1 if there was any. A cut that lists them must list them anew
 * before it goes on, and so must not have built its record. */
int unsealed_shed(struct store *store);

/* Record `seq` is going to hold bytes of segments that were opened after it was cut. */
int unsealed_backdate(struct store *store, uint64_t seq);

#endif
