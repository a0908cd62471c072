/* Segments whose bytes are still in memory: the open one, and those on their way to the nodes.
 *
 *   first append   +------+  unsealed_seal  +--------+  unsealed_unlock  +---------+
 *  --------------->| OPEN |---------------->| CLOSED |------------------>| WRITING |
 *                  +------+                 +--------+                   +---------+
 *                                               ^ unsealed_seal             |   |
 *   replay finds its tails                  +--------+   its shards or its  |   | its shards are
 *  ---------------------------------------->| FAILED |<---------------------+   | durable, and its
 *                                           +--------+   row were refused       v row names them
 *            unsealed_shed finds all of it      |                           +------+
 *            deleted, or replay finds it        v                           | DONE |
 *            sealed or deleted                 gone                         +------+
 *
 * The open segment is closed when it is full or longer than the ballasts allow, when a commit will
 * not put its new bytes in the journal, to shed its end, and by unsealed_flush. No other one grows,
 * except during replay, and only a FAILED one shrinks.
 *
 * A full segment that nobody waits for may go from WRITING to STAGED: the nodes have its shards,
 * and their sync is put off, to be shared by a group of segments. When the group ends it is CLOSED
 * again, and a sealer takes it from there.
 *
 * Until DONE its row says "unsealed", reads are served from memory, and what has been committed of
 * it lies in the journal, in pieces called tails. At DONE it leaves the set, though its struct
 * lasts while a cut or a waiter refers to it. catalog.h goes on from there.
 *
 * Unless they say otherwise, these are called with the rows' lock held. */
#ifndef FS_STORE_UNSEALED_H
#define FS_STORE_UNSEALED_H

#include "fs/format/record.h"
#include "fs/members/table.h"
#include "fs/store/catalog.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"

struct unsealed_set;
struct unsealed;

/* These three are called without the lock. With `inline_work` there are no threads. *out is set
 * even on failure. Closing waits for the seals that have been started, and forgets the rest. */
int unsealed_open(struct rows *rows, struct members *members, struct segment_io *segments,
                  struct catalog *catalog, bool inline_work, struct unsealed_set **out);
void unsealed_wait_for_sealers(struct unsealed_set *set);
void unsealed_close(struct unsealed_set *set);

/* Give up the lock, and have the segments written that were closed under it. With inline_work, that
 * I/O is done before this returns. */
void unsealed_unlock(struct unsealed_set *set);

/* Oldest first; NULL after the last. */
struct unsealed *unsealed_first(struct unsealed_set *set);
struct unsealed *unsealed_next(struct unsealed *unsealed);

uint64_t unsealed_bytes(struct unsealed_set *set);
const struct unsealed *unsealed_open_segment(struct unsealed_set *set); /* Or NULL. */

/* As store_append. `born` is the next record's number, in case a segment has to be opened. */
int unsealed_append(struct unsealed_set *set, uint64_t born, const void *data, size_t len,
                    struct store_run *out);

/* For replay: take in a record's bytes of a segment. It is FAILED until unsealed_seal. */
void unsealed_restore_tail(struct unsealed_set *set, const struct record_entry *entry);

/* Close the open segment if it is longer than the ballasts now have room for. */
void unsealed_close_if_uncovered(struct unsealed_set *set);

/* The error of a seal that is still to be made good, or 0. */
int unsealed_first_error(struct unsealed_set *set);

/* NULL if the segment is not in memory. */
struct unsealed *unsealed_find(struct unsealed_set *set, uint64_t id);

/* Take it out of the set, and drop the set's reference. Its row is left alone. */
void unsealed_remove(struct unsealed_set *set, struct unsealed *unsealed);

/* The last reference frees it. */
void unsealed_unref(struct unsealed *unsealed);

/* Close it if it is open, and have it made durable at once, again if that failed. The work does
 * not start until unsealed_unlock. */
void unsealed_seal(struct unsealed_set *set, struct unsealed *unsealed);

/* Segments that are staged from now on form a new group. */
void unsealed_start_group(struct unsealed_set *set);

/* Have the segments of that group made durable at once. No more join it. */
void unsealed_end_group(struct unsealed_set *set, uint64_t group);

/* Have those written again that failed, and those synced that have long been staged. One whose
 * bytes are all in the journal holds up no commit, so nothing else would. Also give back the
 * memory of a stream that has ended. */
void unsealed_retry(struct unsealed_set *set);

/* After unsealed_seal: wait, with the lock released, until it is DONE or FAILED, and return the
 * seal's result. The caller holds a reference. */
int unsealed_wait(struct unsealed_set *set, struct unsealed *unsealed);

/* Wait, with the lock released, for news of a closed segment or of any other. If it is not on its
 * way, it is sealed first. Returns its error if it has failed. The caller holds a reference, and
 * calls unsealed_unlock before asking again. */
int unsealed_await_change(struct unsealed_set *set, struct unsealed *unsealed);

/* Seal them all, the open one only if `open_too`, and wait. */
int unsealed_flush(struct unsealed_set *set, bool open_too);

/* Give up what has been deleted from the segments that could not be written: their ends, or all of
 * them with their rows. Returns 1 if there was any. A cut that lists them must list them anew
 * before it goes on, and so must not have built its record. */
int unsealed_shed(struct unsealed_set *set);

/* The open segment, if it ends in deleted bytes that no record has; otherwise NULL. */
int unsealed_find_open_with_deleted_end(struct unsealed_set *set, struct unsealed **out);

/* Record `seq` is going to hold bytes of segments that were opened after it was cut. Lower
 * `born` in their rows to match. */
int unsealed_backdate(struct unsealed_set *set, uint64_t seq);

#endif
