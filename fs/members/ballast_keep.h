/* Having the members take their ballasts, and shrink them. ballast.h says what those are for. */
#ifndef FS_MEMBERS_BALLAST_KEEP_H
#define FS_MEMBERS_BALLAST_KEEP_H

#include "fs/members/table.h"

enum ballast_occasion {
    /* Members that are full are tried soon after a deletion, and otherwise seldom: their disks may
     * be asleep. */
    BALLAST_ROUTINE,
    /* They are tried, unless that was done a moment ago and nothing has been deleted since. */
    BALLAST_WRITER_REFUSED,
};

/* Have the members that should hold a ballast take it, and wait for them. Call it with no lock
 * held. */
void ballast_keep(struct members *members, enum ballast_occasion occasion);

/* Leave only a small one on each disk, for a volume that is being closed. */
void ballast_shrink(struct members *members);

#endif
