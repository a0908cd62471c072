/* Checking locations that are to become members, and entering them in the root. */
#ifndef FS_MEMBERS_ENLIST_H
#define FS_MEMBERS_ENLIST_H

#include "fs/format/root.h"
#include "fs/members/identify.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* Make the locations canonical and identify them, writing nothing. Refuses two that are the same or
 * nested, and one that holds the volume file. Free *out even after a failure. */
int enlist_identify(struct members *members, const char *const *locations, unsigned count,
                    struct candidate **out);
void enlist_free(struct candidate *candidates, unsigned count);

/* Refuse one that is not empty, overlaps a member, or lies inside a node of another volume. With
 * `admin` held, unless the volume is being created. */
int enlist_check(struct members *members, const struct candidate *candidate);

/* Make its directory and take hold of it for a moment, to learn before it is entered that it can be
 * made. */
int enlist_try_making(struct members *members, const struct candidate *candidate);

/* After a refusal, remove the directories that were made for them since they were identified. */
void enlist_remove_directories(const struct candidate *candidates, unsigned count);

/* Enter it in `root`, which has a free slot, and return that slot. */
unsigned enlist_enter(struct root *root, const struct candidate *candidate);

/* Delete what the volume keeps on a node that is held, its label last. */
int enlist_erase(struct node *node);

/* The same for a member that the published root no longer has. With `admin` held. -EEXIST, and
 * nothing is touched, if its label is another node's. */
int enlist_erase_former(struct members *members, struct node *node, uint64_t uuid);

#endif
