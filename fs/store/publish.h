/* Writing the root to the members. These are called with `admin` held. */
#ifndef FS_STORE_PUBLISH_H
#define FS_STORE_PUBLISH_H

#include "fs/store/volume.h"

/* Write the root, as a new generation, to every member that is up. It has succeeded, and confirms
 * the root, once r + 1 of them have it, or all that work if those are fewer. Otherwise some members
 * may still have it. */
int publish(struct store *store);

/* Publish if the root has changed, or a member failed to take it. Failures are logged. */
void publish_if_behind(struct store *store);

/* Write the root as it is to a node that is not up yet. */
int publish_to(struct store *store, struct node *node);

#endif
