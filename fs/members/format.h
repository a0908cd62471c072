/* Which format the volume has. Format 1 is written as 0.1.0 wrote it, so whatever that release
 * could not read has to ask here first. */
#ifndef FS_MEMBERS_FORMAT_H
#define FS_MEMBERS_FORMAT_H

#include "fs/format/frame.h"
#include "fs/members/table.h"

/* FORMAT_1 or FORMAT_2. These take no lock: the format changes only while the volume is being
 * opened or upgraded, when there is one thread. */
unsigned members_format(const struct members *members);

/* On format 1, fail with -EOPNOTSUPP and a message that names piggyfs upgrade. `what` is the
 * subject of "needs format 2", such as "a journal node". */
int members_need_format2(const struct members *members, const char *what);

#endif
