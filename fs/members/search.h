/* Looking for the members that are down, and deciding what becomes of each. Callers hold `admin`.
 *
 * 1. A member is known by its label, not by its location.
 * 2. A location is written to only if it has this volume's label, holds only this volume's files,
 *    or is empty and lies on the mount point that its member was labelled on. */
#ifndef FS_MEMBERS_SEARCH_H
#define FS_MEMBERS_SEARCH_H

#include "fs/members/table.h"

/* Identify the locations of these members, and bring up those that are found. No listing goes on
 * past until_ms. -EBUSY if another process holds one, and -EPROTONOSUPPORT if one is of a newer
 * format. */
int search_for_members(struct members *members, uint64_t down, uint64_t until_ms);

/* Label a blank member and bring it up. -ENODEV if it is not blank. -EAGAIN if what it holds has
 * changed in the last quiet_ms: someone may still be deleting it. */
int search_and_remake(struct members *members, unsigned slot, uint64_t quiet_ms);

#endif
