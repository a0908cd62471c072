/* Removing the rows that only deleted snapshots have needed. */
#ifndef META_PURGE_H
#define META_PURGE_H

#include "meta/meta.h"

/* Remove a few hundred of them. Returns 1 if it has done anything, and 0 if nothing is left. */
int meta_purge(struct meta *meta);

#endif
