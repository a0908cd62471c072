/* What verifying an encrypted segment adds. Its checksums prove nothing against someone who alters
 * a shard on purpose, and its tags cover only the data. */
#ifndef FS_HEAL_AUTHENTIC_H
#define FS_HEAL_AUTHENTIC_H

#include "fs/format/layout.h"
#include "fs/heal/heal.h"

/* What these two hold beside the segment's shards; 0 for one that is not encrypted. */
uint64_t authentic_memory(const struct segment *segment);

/* For the payloads of all its shards, once plain_check has passed them. -EDOM unless they are the
 * very bytes that encoding its frames gives, and then it should be encoded again. */
int authentic_check_shards(struct heal *heal, const struct segment *segment,
                           uint8_t *const payloads[]);

/* For one that lacks shards: read its frames as a program would, which notes the shards that have
 * been altered. -EBADMSG if that cannot be undone. Frames that are simply lost are passed over. */
int authentic_check_incomplete(struct heal *heal, const struct segment *segment,
                               const struct frame_table *table);

#endif
