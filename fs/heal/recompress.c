/* A segment keeps its id and its plain bytes, so no extent changes, and what snapshots and clones
 * share stays shared. Its layout says how it was compressed, so the work can stop anywhere, and a
 * second run finds only what is left. */
#include "fs/heal/recompress.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/engine.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/repair.h"
#include "fs/heal/walk.h"
#include "fs/segment/plain.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <inttypes.h>

/* Compaction may meanwhile copy an old segment into one that has its compression. Another turn
 * finds that. */
#define TURNS_MAX 4

struct backlog {
    unsigned level;
    uint64_t segments;
    uint64_t saved_bytes; /* By their compression. */
};

static int add_to_backlog(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct backlog *backlog = arg;

    if (segment && plan_needs_recompressing(row, segment, backlog->level)) {
        backlog->segments++;
        backlog->saved_bytes += sub_or_0(row->length, segment->length);
    }
    return 0;
}

/* A copy that the background has begun has no row yet, so this holds `mover`. */
static int count_backlog(struct heal *heal, struct backlog *out)
{
    *out = (struct backlog){.level = plain_level(heal->segments)};
    engine_take_mover(heal);
    int err = walk_segments(heal, 0, add_to_backlog, out);
    engine_give_mover(heal);
    return err;
}

int recompress_check_room(struct heal *heal)
{
    struct store_space space;
    struct backlog backlog;

    if (plain_level(heal->segments) > 0)
        return 0;
    int err = count_backlog(heal, &backlog);
    if (!err)
        err = store_space(heal->store, &space);
    if (!err && backlog.saved_bytes > space.available)
        return log_fail(-ENOSPC,
                        "without compression the data would take %" PRIu64 " MiB more, and %" PRIu64
                        " MiB are free: add a node or delete files first",
                        div_up(backlog.saved_bytes, MIB), space.available / MIB);
    return err;
}

int recompress_segments(struct heal *heal, const struct heal_progress *progress)
{
    struct backlog left = {.segments = UINT64_MAX};

    /* Segments in memory may be getting the former compression at this moment. */
    store_lock(heal->store);
    int err = store_seal(heal->store, true);
    store_unlock(heal->store);
    if (err)
        return log_errno(err, "cannot write the data that is in memory");

    for (unsigned turn = 0; turn < TURNS_MAX && !err && left.segments > 0; turn++) {
        err = repair_everything(heal, GOAL_REPAIR | GOAL_RECOMPRESS, "recompressing", progress);
        if (!err)
            err = count_backlog(heal, &left);
    }
    if (!err && left.segments > 0)
        return log_fail(-EIO,
                        "%" PRIu64 " segments could not be read or found no room, and keep their "
                        "old compression: see piggyfs status, and run this again",
                        left.segments);
    return err;
}
