/* Looking for a read set where the code has none: when two or more shards are out. */
#ifndef CODEC_SEARCH_H
#define CODEC_SEARCH_H

#include "codec/code.h"

/* Set reads[symbol] for few symbols of the `available` shards that determine the `wanted` ones.
 * The same question always gets the same answer. -ENODATA if none is looked for, because the code
 * is too large, or if there is none. */
int pb__search_reads(const pb_code *code, uint64_t wanted, uint64_t available, bool *reads);

#endif
