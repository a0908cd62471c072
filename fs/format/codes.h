/* The erasure codes that an open volume uses. Opening one is slow, so each is kept. */
#ifndef FS_FORMAT_CODES_H
#define FS_FORMAT_CODES_H

#include "codec/piggyback.h"
#include "fs/format/shape.h"

struct codes;

struct codes *codes_new(void);
void codes_free(struct codes *codes);

/* The code stays open until codes_free. -EUCLEAN if there is no such code. */
int codes_get(struct codes *codes, const struct store_shape *shape, pb_code **out);

/* What the volume's shape becomes with only `k` data shards: the same code if it has that shape,
 * else the default one. */
struct store_shape codes_narrow(struct codes *codes, const struct store_shape *full, unsigned k);

#endif
