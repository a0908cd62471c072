/* Checking locations that are to become members, and entering them in the root. */
#ifndef FS_STORE_ENLIST_H
#define FS_STORE_ENLIST_H

#include "fs/store/examine.h"
#include "fs/store/volume.h"

struct recruit {
    char *location; /* Canonical. */
    struct finding found;
};

/* Make the locations canonical and examine them, writing nothing. Refuses two that are the same or
 * nested, and one that holds the volume file. Free *out even after a failure. */
int enlist_examine(struct store *store, const char *const *locations, unsigned count,
                   struct recruit **out);
void enlist_free(struct recruit *recruits, unsigned count);

/* Refuse one that is not empty, overlaps a member, or lies inside a node of another volume. With
 * `admin` held. */
int enlist_check(struct store *store, const struct recruit *recruit);

/* Make its directory and take hold of it for a moment, to learn before it is entered that it can be
 * made. */
int enlist_try(struct store *store, const struct recruit *recruit);

/* After a refusal, remove the directories that were made for them since they were examined. */
void enlist_remove_directories(const struct recruit *recruits, unsigned count);

/* Enter it in `root`, which has a free slot, and return that slot. */
unsigned enlist_enter(struct root *root, const struct recruit *recruit);

/* Delete what the volume keeps on a node that is held, its label last. */
int enlist_erase(struct node *node);

/* The same for a member that the published root no longer has. With `admin` held. -EEXIST, and
 * nothing is touched, if its label is another node's. */
int enlist_dismiss(struct store *store, struct node *node, uint64_t uuid);

#endif
