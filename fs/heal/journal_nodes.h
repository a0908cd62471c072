/* Nodes that hold only the journal: checking new ones, and moving the journal on and off them. */
#ifndef FS_HEAL_JOURNAL_NODES_H
#define FS_HEAL_JOURNAL_NODES_H

#include "fs/heal/heal.h"

/* Refuse locations that cannot be journal nodes of this volume, without looking at them. */
int journal_nodes_check_locations(struct heal *heal, const char *const *locations, unsigned count);

/* Whether the journal could have all its copies without the member. */
bool journal_nodes_can_spare(struct heal *heal, unsigned slot);

/* Move the journal to the members that it now prefers, and say if some copies stay on data nodes.
 */
int journal_nodes_take_over(struct heal *heal);

/* Stop counting on the journal members that are down, if the others have all that they held.
 * Returns 1 if there were any. */
int journal_nodes_bypass_lost(struct heal *heal);

#endif
