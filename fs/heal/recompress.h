/* Bringing stored data to the present compression, for `recode --recompress`. */
#ifndef FS_HEAL_RECOMPRESS_H
#define FS_HEAL_RECOMPRESS_H

#include "fs/heal/heal.h"

/* -ENOSPC, with a message, if compression is off and the data would not fit without it. */
int recompress_check_room(struct heal *heal);

/* Pack and encode again each segment that was written with other compression. It also gets the
 * volume's present code. Fails, with the cause, unless all were. */
int recompress_segments(struct heal *heal, const struct heal_progress *progress);

#endif
