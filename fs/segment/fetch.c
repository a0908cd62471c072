/* There are three ways to a shard's bytes, each tried when the one before cannot work. They are
 * read from the shard itself. Or the whole shard is rebuilt from sound ones, and checked against
 * its sum. Or, for a short read or where too many shards are damaged, just the wanted columns are
 * decoded, from whichever shards have good blocks there. */
#include "fs/segment/fetch.h"

#include "fs/base/util.h"
#include "fs/members/damage.h"
#include "fs/segment/columns.h"
#include "fs/segment/gather.h"
#include "fs/segment/private.h"

#include <errno.h>
#include <string.h>

/* A run that is no longer than this is read all at once, however few parities there are. */
#define AT_ONCE_BYTES_MIN (32 * MIB)

/* How to get bytes whose shard cannot be read. */
enum recovery {
    RECOVER_NOTHING,
    RECOVER_COLUMNS,      /* Decode only those bytes. */
    RECOVER_WHOLE_SHARDS, /* Rebuild the shard if that can be done, so that its sum is checked. */
};

/* A run of a segment's bytes that is being read. Each array goes by the shard's index. */
struct reading {
    struct segment_io *segments;
    const struct segment *segment;
    uint64_t touched;                       /* The shards that hold some of it. */
    struct pb_range ranges[PB_MAX_SHARDS];  /* Each one's part, */
    uint8_t *outs[PB_MAX_SHARDS];           /* and where that goes. */
    const uint8_t *payloads[PB_MAX_SHARDS]; /* The same, once a whole payload has been read. */
};

uint64_t fetch_whole(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                     struct shards *into)
{
    struct gather gather = {.segments = segments, .segment = segment};

    gather_want_files(&gather, wanted);
    uint64_t failed = gather_finish_files(&gather);
    FOR_EACH_BIT (index, wanted & ~failed) {
        buf_unref(into->files[index]);
        into->files[index] = buf_ref(gather_file(&gather, index));
    }
    gather_release(&gather);
    return failed;
}

struct pb_range fetch_first_range(const struct segment *segment, uint64_t start, uint64_t len)
{
    uint64_t payload = shard_payload_bytes(segment), offset = start % payload;

    return (struct pb_range){(unsigned)(start / payload), offset, min_u64(len, payload - offset)};
}

/* A few shards are read at a time, so that a segment that is encoded again is not held twice. */
static uint64_t shards_at_once(const struct segment *segment)
{
    uint64_t count = max_u64(segment->shape.r, AT_ONCE_BYTES_MIN / shard_file_bytes(segment));

    return min_u64(count, segment->shape.k);
}

/* Read these shards' parts from the shards themselves. Returns those that fail to give them. */
static uint64_t read_directly(struct reading *reading, uint64_t shards)
{
    const struct segment *segment = reading->segment;
    struct gather gather = {.segments = reading->segments, .segment = segment};
    uint64_t failed = 0;

    while (shards) {
        uint64_t group = 0;
        while (shards && bit_count(group) < shards_at_once(segment)) {
            unsigned index = lowest_bit(shards);
            gather_want_head(&gather, index);
            gather_want(&gather, reading->ranges[index]);
            group |= BIT(index);
            shards &= ~BIT(index);
        }
        failed |= gather_finish(&gather);
        FOR_EACH_BIT (index, group & ~failed) {
            struct pb_range range = reading->ranges[index];
            memcpy(reading->outs[index], gather_range(&gather, range), range.length);
            if (range.length == shard_payload_bytes(segment))
                reading->payloads[index] = reading->outs[index];
        }
        gather_release(&gather);
    }
    return failed;
}

/* Get these shards' parts by rebuilding them whole. What has been read serves as helpers. */
static int read_rebuilt(const struct reading *reading, uint64_t bad)
{
    uint64_t head = shard_head_bytes(reading->segment);
    struct shards rebuilt = {0};
    struct rebuild rebuild;
    int err = 0;

    rebuild_plan(&rebuild, reading->segments, reading->segment, bad, reading->payloads);
    if (!rebuild_as_planned(&rebuild, &rebuilt))
        err = rebuild_around_damage(&rebuild, &rebuilt);
    rebuild_release(&rebuild);
    FOR_EACH_BIT (index, err ? 0 : bad) {
        struct pb_range range = reading->ranges[index];
        memcpy(reading->outs[index], rebuilt.files[index]->data + head + range.offset,
               range.length);
    }
    shards_release(&rebuilt);
    return err;
}

/* Read a run of the segment's bytes from its data shards, and recover those that they fail to give.
 */
static int read_or_recover(struct segment_io *segments, const struct segment *segment,
                           uint64_t start, uint64_t len, uint8_t *out, enum recovery recovery)
{
    struct reading reading = {.segments = segments, .segment = segment};
    struct damage damage = damage_of(segments->members, segment);
    uint64_t read_bytes = 0;

    if (start > segment->length || len > segment->length - start)
        return -EIO;
    for (uint64_t done = 0; done < len;) {
        struct pb_range range = fetch_first_range(segment, start + done, len - done);
        reading.touched |= BIT(range.shard);
        reading.ranges[range.shard] = range;
        reading.outs[range.shard] = out + done;
        done += range.length;
    }
    uint64_t bad = reading.touched & (damage.away | damage.missing);
    bad |= read_directly(&reading, reading.touched & ~bad);

    if (bad && recovery == RECOVER_NOTHING)
        return -EIO;
    if (bad && recovery == RECOVER_WHOLE_SHARDS) {
        int err = read_rebuilt(&reading, bad);
        if (!err)
            return 0;
        /* Decoding it in pieces would give the same wrong bytes, which only a tag could tell. */
        if (err == -EDOM && !segment->framing.encrypted)
            return -EIO;
    }
    FOR_EACH_BIT (index, bad) {
        int err = columns_recover(segments, segment, reading.ranges[index], reading.outs[index],
                                  &read_bytes);
        if (err)
            return err;
    }
    return 0;
}

uint64_t fetch_memory(struct segment_io *segments, const struct segment *segment)
{
    uint64_t bad = damage_all(damage_of(segments->members, segment)) & low_bits(segment->shape.k);

    /* Each shard that is rebuilt takes its own room and a parity's. The last data shard, which may
     * be padded, is read again. */
    uint64_t to_rebuild = bad ? 2 * bit_count(bad) + 1 : 0;
    return max_u64(shards_at_once(segment), to_rebuild) * shard_file_bytes(segment);
}

int fetch_bytes(struct segment_io *segments, const struct segment *segment, uint64_t start,
                uint64_t len, uint8_t *out)
{
    /* For less than a shard's worth, rebuilding whole shards would read far more than is wanted. */
    enum recovery recovery =
        len >= shard_payload_bytes(segment) ? RECOVER_WHOLE_SHARDS : RECOVER_COLUMNS;

    return read_or_recover(segments, segment, start, len, out, recovery);
}

int fetch_bytes_to_encode(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out)
{
    return read_or_recover(segments, segment, start, len, out, RECOVER_WHOLE_SHARDS);
}

int fetch_bytes_as_stored(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out)
{
    return read_or_recover(segments, segment, start, len, out, RECOVER_NOTHING);
}
