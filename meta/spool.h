/* The spool: SQLite's writes to the volume file and its log, kept in memory so that they can be
 * made later, by another thread, while the rows are in use.
 *
 * 1. Writes, truncations and syncs reach the disk in the order in which SQLite made them. So a
 *    crash leaves what a crash of SQLite itself, a moment earlier, would have left.
 * 2. Our own connections read the files as they will be.
 * 3. The log's index is shared memory, and tells of frames that are only in the spool. So nothing
 *    is spooled while another process has the file open, and none can open it until the spool is
 *    empty. SQLite waits for that by itself.
 * 4. What the disk refuses stays in the spool, and nothing overtakes it.
 *
 * Any thread may call these. */
#ifndef META_SPOOL_H
#define META_SPOOL_H

#include "meta/meta.h"

/* Once the spool holds this much, SQLite has to wait for the disk after all. */
#define SPOOL_BYTES_MAX ((size_t)32 << 20)

/* Put these around meta_save, in the same thread, to have it spool what it can. The spool must be
 * empty at the beginning. */
void meta_spool_begin(struct meta *meta);
void meta_spool_end(struct meta *meta);

/* The memory that the spool takes, which is 0 only if it is empty. */
size_t meta_spool_bytes(struct meta *meta);

/* Empty the spool onto the disk. After a negative errno, the next call tries the rest again. */
int meta_spool_write(struct meta *meta);

#endif
