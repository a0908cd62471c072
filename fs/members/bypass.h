/* Doing without a journal member that is down.
 *
 * After a crash a volume is read-only if more than r members are away, since those may hold all
 * copies of a record. A journal member whose copies have been made again elsewhere need not be one
 * of the r. But an opening cannot tell that from the nodes that it finds, so the root says it.
 *
 * 1. A member is flagged as bypassed only while every journal file has r + 1 copies on others. A
 *    new journal member starts so, since it holds nothing.
 * 2. The flag is dropped once the member is up. It gets no record, and no copy on it counts, until
 *    a root without the flag is confirmed.
 * 3. Only data members confirm a root. So an opening that lacks at most r of those sees that the
 *    flag is gone, whichever journal members are away. The exception is a volume with at most r
 *    data members that work, whose roots are confirmed by those alone. Its records have more copies
 *    with the journal members than without, so it uses them all the same. */
#ifndef FS_MEMBERS_BYPASS_H
#define FS_MEMBERS_BYPASS_H

#include "fs/members/table.h"

/* Flag the journal members that were down in `seen`, and have not been up since. The caller has
 * checked (1) after it took `seen`. Publishes the root, and returns 1, if there are any. */
int members_bypass(struct members *members, struct member_sets seen);

#endif
