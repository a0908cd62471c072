/* Asking the members how much room they have. */
#ifndef FS_MEMBERS_REFRESH_H
#define FS_MEMBERS_REFRESH_H

#include "fs/members/table.h"

void space_refresh(struct members *members);

/* Ask the local members how much is free: now, or only if the last look is too old to trust for a
 * write of `bytes`. */
void space_refresh_for(struct members *members, size_t bytes);

#endif
