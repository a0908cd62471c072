#include "fs/heal/authentic.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/heal/private.h"
#include "fs/segment/altered.h"
#include "fs/segment/fetch.h"
#include "fs/segment/plain.h"

#include <errno.h>
#include <string.h>

#define READ_BYTES MIB /* Whole frames, and less than makes fetch_bytes rebuild a long shard. */

uint64_t authentic_memory(const struct segment *segment)
{
    return segment->framing.encrypted ? segment->shape.r * shard_file_bytes(segment) : 0;
}

/* No tag covers the zeros after the last frame, but the parity does. */
static uint64_t find_altered_padding(const struct segment *segment, uint8_t *const payloads[])
{
    uint64_t payload = shard_payload_bytes(segment), altered = 0;

    for (unsigned shard = 0; shard < segment->shape.k; shard++)
        for (uint64_t at = sub_or_0(segment->length, shard * payload); at < payload; at++)
            if (payloads[shard][at] != 0)
                altered |= BIT(shard);
    return altered;
}

/* The bytes themselves are compared, since a change can be made to keep any CRC. */
static int find_wrong_parity(struct heal *heal, const struct segment *segment,
                             uint8_t *const payloads[], uint64_t *wrong)
{
    uint64_t payload = shard_payload_bytes(segment);
    uint64_t parities = low_bits(segment_width(segment)) & ~low_bits(segment->shape.k);
    struct shards fresh = {0};
    uint8_t *codeword[PB_MAX_SHARDS];
    pb_code *code;

    memcpy(codeword, payloads, segment->shape.k * sizeof *codeword);
    FOR_EACH_BIT (shard, parities) {
        fresh.files[shard] = buf_new(shard_file_bytes(segment));
        codeword[shard] = fresh.files[shard]->data;
    }
    int err = codes_get(heal->codes, &segment->shape, &code);
    if (!err)
        err = pb_encode(code, codeword, payload);
    FOR_EACH_BIT (shard, err ? 0 : parities)
        if (memcmp(codeword[shard], payloads[shard], payload) != 0)
            *wrong |= BIT(shard);
    shards_release(&fresh);
    return err;
}

int authentic_check_shards(struct heal *heal, const struct segment *segment,
                           uint8_t *const payloads[])
{
    /* The parity can be judged only by data that is right. */
    uint64_t wrong = find_altered_padding(segment, payloads);

    int err = wrong ? 0 : find_wrong_parity(heal, segment, payloads, &wrong);
    if (err || !wrong)
        return err;
    FOR_EACH_BIT (shard, wrong)
        altered_note(heal->segments, segment, shard);
    return -EDOM;
}

int authentic_check_incomplete(struct heal *heal, const struct segment *segment,
                               const struct frame_table *table)
{
    uint64_t length = segment_plain_length(segment);
    struct buf *scratch = buf_new(READ_BYTES);
    int result = 0;

    for (uint64_t start = 0; start < length; start += READ_BYTES) {
        struct plain_run run = {start, min_u64(READ_BYTES, length - start), scratch->data};

        if (plain_fetch(heal->segments, segment, table, &run, 1, fetch_bytes) == -EBADMSG)
            result = -EBADMSG;
    }
    buf_unref(scratch);
    return result;
}
