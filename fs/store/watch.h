/* Finding out which members are there, and bringing them up. Callers hold `admin`.
 *
 * 1. A member is known by its label, not by its location.
 * 2. A location is written to only if it has this volume's label, holds only this volume's files,
 * or is empty and lies on the mount point that its member was labelled on.
 * 3. A member is given the root before anything else is written to it. */
#ifndef FS_STORE_WATCH_H
#define FS_STORE_WATCH_H

#include "fs/store/volume.h"

#define WATCH_BRIEF_MS 500

enum watch_scope {
    WATCH_DUE,
    WATCH_ALL,
    WATCH_BRIEFLY, /* All, but for those that are down and have hung, or take long to list. */
};

/* Probe the members. -EBUSY if another process holds one, and -EPROTONOSUPPORT if one is of a newer
 * format; those stay down. */
int watch_members(struct store *store, enum watch_scope scope);

/* Probe only the members that are up. This one does not need `admin`. */
void watch_those_up(struct store *store);

/* Label a blank member and bring it up, empty. -EAGAIN if what it holds has changed, or has not
 * been still for quiet_ms: someone may still be deleting it. */
int watch_remake(struct store *store, unsigned id, uint64_t quiet_ms);

/* Write a member's label again. */
int watch_relabel(struct store *store, unsigned id);

/* Give slot `id` a node for its location in the root, or none if it is unused. It starts down. */
int watch_reset(struct store *store, unsigned id);

#endif
