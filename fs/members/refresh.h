/* Asking the members how much room they have. */
#ifndef FS_MEMBERS_REFRESH_H
#define FS_MEMBERS_REFRESH_H

#include "fs/members/table.h"

/* Probe the local members that are up, and wait for them. */
void space_refresh(struct members *members);

/* The same, but only if the last probe is too old to trust for a write of `bytes`. */
void space_refresh_for(struct members *members, size_t bytes);

#endif
