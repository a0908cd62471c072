/* What it costs to read bytes that do not lie together, on these members. */
#ifndef FS_MEMBERS_SEEK_H
#define FS_MEMBERS_SEEK_H

#include "fs/members/table.h"

/* The data members that are up and are buckets, where each request costs money. */
uint64_t seek_remote_members(struct members *members);

/* About how many bytes could be read for the price of going elsewhere. Never more than a quarter
 * of a segment. */
uint64_t seek_cost_bytes(struct members *members);

#endif
