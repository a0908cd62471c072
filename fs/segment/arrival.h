/* Getting the bytes of new chunks, and waiting for them. Call these without the cache's lock. */
#ifndef FS_SEGMENT_ARRIVAL_H
#define FS_SEGMENT_ARRIVAL_H

#include "fs/base/lock.h"
#include "fs/members/table.h"
#include "fs/segment/chunks.h"
#include "fs/segment/ranges.h"

struct arrivals;

/* `lock` is the cache's, and guards `chunks`. With `inline_work` no thread is ever started. */
struct arrivals *arrivals_new(struct members *members, struct mutex *lock, struct chunks *chunks,
                              bool inline_work);

/* Reads that have not begun never will. */
void arrivals_free(struct arrivals *arrivals);

enum urgency {
    URGENCY_AWAITED,
    URGENCY_AHEAD,
};

/* Read the new chunks, one for each range, and take over the caller's hold on them. Those that are
 * to be decoded are left alone. */
void arrivals_start(struct arrivals *arrivals, const struct ranges *ranges, struct chunk **chunks,
                    enum urgency urgency);

/* Tell the members of reads ahead that have failed, whether or not anybody has asked for their
 * bytes. */
void arrivals_notice_failures(struct arrivals *arrivals);

/* Takes over `file`, which is NULL after a failure, and the caller's hold. */
void arrivals_end_decoding(struct arrivals *arrivals, struct chunk *chunk, struct buf *file);

/* The caller holds the chunk. -EBADMSG if the shard's file is too short. */
int arrivals_wait(struct arrivals *arrivals, struct chunk *chunk);

#endif
