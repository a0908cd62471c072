/* Shapes, and the codes that they name. */
#ifndef FS_STORE_SHAPE_H
#define FS_STORE_SHAPE_H

#include "fs/store/volume.h"

/* The code stays open until the store closes. Takes `state`. -EUCLEAN if there is no such code. */
int shape_code(struct store *store, const struct store_shape *shape, pb_code **out);
void shape_close_codes(struct store *store);

/* The shape of the volume as it is now. Takes `state`. */
struct store_shape shape_of_volume(struct store *store);

/* What the volume's shape becomes with only `k` data shards: the same code if it has that shape,
 * else the default one. Takes `state`. */
struct store_shape shape_narrowed(struct store *store, const struct store_shape *full, unsigned k);

/* How many nodes hold each journal record, when that many are up. Takes `state`. */
unsigned shape_journal_copies(struct store *store);

#endif
