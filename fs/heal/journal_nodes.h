/* Nodes that hold only the journal: checking new ones, and doing without old ones. */
#ifndef FS_HEAL_JOURNAL_NODES_H
#define FS_HEAL_JOURNAL_NODES_H

#include "fs/heal/heal.h"

/* Refuse locations that cannot be journal nodes of this volume, without looking at them. */
int journal_nodes_check_locations(struct heal *heal, const char *const *locations, unsigned count);

/* Whether the journal could have all its copies without the member. */
bool journal_nodes_can_spare(struct heal *heal, unsigned slot);

/* Stop counting on the journal members that are down, if the others have all that they held.
 * Returns 1 if there were any. */
int journal_nodes_bypass_lost(struct heal *heal);

#endif
