/* Comparing a path that the user gave with the members' locations. */
#ifndef FS_MEMBERS_LOOKUP_H
#define FS_MEMBERS_LOOKUP_H

#include "fs/members/table.h"

/* The slot of the member at a canonical location, or -1. */
int members_find_place(struct members *members, const char *location);

/* The same for a location as the user typed it. *slot is -1 if there is none. */
int members_find_typed(struct members *members, const char *location, int *slot);

/* The same, but -ENOENT, with a message, if there is none. */
int members_need_typed(struct members *members, const char *location, unsigned *slot);

/* Refuse, with a message, a directory that lies inside a node or would hide one. */
int members_check_mount_point(struct members *members, const char *dir);

#endif
