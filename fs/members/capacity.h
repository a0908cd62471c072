/* How much data fits on nodes of unequal size. */
#ifndef FS_MEMBERS_CAPACITY_H
#define FS_MEMBERS_CAPACITY_H

#include "fs/format/shape.h"

#include <stdint.h>

/* The user bytes that nodes with this much room hold, when each segment is as wide as it can be. */
uint64_t space_capacity(const uint64_t room[STORE_MAX_NODES], unsigned k, unsigned r);

#endif
