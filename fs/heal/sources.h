/* Reading many runs of sealed segments into one buffer, with few and long requests. */
#ifndef FS_HEAL_SOURCES_H
#define FS_HEAL_SOURCES_H

#include "fs/base/map.h"
#include "fs/heal/heal.h"

struct source_run {
    uint64_t segment, start, len;
    uint64_t copy_start; /* Where its bytes go in the buffer. */
};

/* Asked between shards, from any thread. */
typedef bool sources_stop(struct heal *heal);

/* The caller holds `mover`. The runs are sorted by segment and start, and do not overlap. A segment
 * that fails to give some of its runs is added to the set `unread`, which is no error. -ECANCELED
 * if `should_stop`, which may be NULL, says so. */
int sources_read(struct heal *heal, const struct source_run *runs, size_t count, uint8_t *buffer,
                 sources_stop *should_stop, struct map *unread);

#endif
