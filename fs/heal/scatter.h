/* Judging whether a range of a file is scattered enough to be worth copying, and which of its
 * extents that copy should take. */
#ifndef FS_HEAL_SCATTER_H
#define FS_HEAL_SCATTER_H

#include "fs/base/map.h"
#include "fs/heal/copy.h"
#include "fs/heal/heal.h"

#define SCATTER_SEEKS_MIN 3 /* A copy that saves fewer is not worth a segment and a commit. */

struct scatter_query {
    uint64_t ino, from, to;
    uint64_t allowance; /* The most bytes that may be copied. */
    const struct copy_terms *terms;
};

enum scatter_verdict {
    SCATTER_LEAVE,
    SCATTER_LATER, /* Much of it is not sealed yet, or some is on disks that may be asleep. */
    SCATTER_COPY,
};

/* The caller holds `mover`. With SCATTER_COPY, the extents are added to `list`. -ECANCELED if the
 * terms say to stop. */
int scatter_judge(struct heal *heal, const struct scatter_query *query,
                  enum scatter_verdict *verdict, struct copy_list *list);

#endif
