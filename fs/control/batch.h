/* Some changes of a snapshot's diff, gathered so that they share one message. */
#ifndef FS_CONTROL_BATCH_H
#define FS_CONTROL_BATCH_H

#include "fs/snapshots/snapshots.h"

struct batch_change {
    enum snapshot_change change;
    char *path;
    char *old_path; /* NULL except in a rename. */
};

/* It starts zeroed, and owns the paths. */
struct batch {
    struct batch_change *changes;
    size_t count;
    size_t bytes; /* About what batch_add has added to the message. */
};

void batch_add(struct batch *batch, enum snapshot_change change, const char *path,
               const char *old_path);
bool batch_is_full(const struct batch *batch);

/* Give each change to the sink. False if that has said to stop. */
bool batch_deliver(const struct batch *batch, struct snapshot_change_sink sink);

/* Leaves it zeroed. */
void batch_free(struct batch *batch);

#endif
