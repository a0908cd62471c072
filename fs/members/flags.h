/* The marks on a member that last across mounts: faulty, suspect and offline. They are set in
 * memory at once, under `state` alone, and reach the root when that is next published. */
#ifndef FS_MEMBERS_FLAGS_H
#define FS_MEMBERS_FLAGS_H

#include "fs/members/table.h"

/* Take over the root's flags for these slots. */
void members_load_flags_locked(struct members *members, uint64_t slots);

/* Copy every member's flags into the root, and cease to bypass those that are up. This changes the
 * root, so it needs `admin` too. */
void members_save_flags_locked(struct members *members);

/* Whether the root's flags are out of date. It needs `admin`. */
bool members_flags_changed(struct members *members);

#endif
