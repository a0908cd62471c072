/* Locations as text: spelling and comparing them. None of this needs an open node. */
#ifndef FS_NODE_LOCATION_H
#define FS_NODE_LOCATION_H

#include "fs/node/types.h"

/* The form of a location that is stored and compared: absolute, with no links, dots or final slash,
 * even if its last parts do not exist. The caller frees it. Logs why a location is refused. */
int node_canonical(const char *location, char **out);

/* The same, for a disk that may hang. Past the deadline it gives -ETIMEDOUT, which is not logged,
 * and *out is only a guess that follows no links. */
int node_canonical_in_time(const char *location, const struct node_options *options, char **out);

/* Whether canonical location `inner` is `outer` or lies inside it. */
bool node_contains(const char *outer, const char *inner);

/* Whether two locations are one, but for the size that a bucket is given. */
bool node_same_place(const char *a, const char *b);

/* Undo the making of a location: remove its last `levels` directories, as far as they are empty. */
void node_remove_levels(const char *location, unsigned levels);

#endif
