/* Runs are cut into what is wanted of each shard. A lost shard is decoded if enough of it is. */
#include "fs/segment/prefetch.h"

#include "fs/base/util.h"
#include "fs/members/damage.h"
#include "fs/segment/degraded.h"
#include "fs/segment/fetch.h"
#include "fs/segment/medium.h"
#include "fs/segment/private.h"

#include <stdlib.h>

/* Decoding a shard reads k others. For less than one part in this many of it, the read had better
 * decode just its own columns. */
#define DECODED_FRACTION 16

/* With a shard lost, the window spans this many segments: one being read, one being decoded, and
 * one whose helpers are on their way. */
#define DEGRADED_SEGMENTS 3

/* Compressed bytes do not keep step with a file's, so their place in it is worked out this often.
 */
#define FRAMED_STEP_BYTES MIB

static uint64_t lost_shards(struct segment_io *segments, const struct segment *segment)
{
    struct damage damage = damage_of(segments->members, segment);

    return damage.away | damage.missing;
}

static int by_shard(const void *a, const void *b)
{
    const struct want *x = a, *y = b;

    if (x->segment->id != y->segment->id)
        return x->segment->id < y->segment->id ? -1 : 1;
    return (int)x->range.shard - (int)y->range.shard;
}

/* All of these are of one shard. */
static void choose_source(struct segment_io *segments, struct want *wants, size_t count)
{
    const struct segment *segment = wants->segment;
    enum source source = SOURCE_MEMBER;
    uint64_t bytes = 0;

    for (size_t i = 0; i < count; i++)
        bytes += wants[i].range.length;
    if (lost_shards(segments, segment) & BIT(wants->range.shard)) {
        bool pays = bytes >= shard_payload_bytes(segment) / DECODED_FRACTION;

        source = pays ? SOURCE_DECODER : SOURCE_NONE;
    }
    for (size_t i = 0; i < count; i++)
        wants[i].source = source;
}

/* Add what is wanted of each shard for some of a run's plain bytes. */
static struct want *add_wants(struct want *wants, size_t *made, const struct prefetch_run *run,
                              struct byte_run plain)
{
    struct byte_run stored = framing_stored_run(&run->segment->framing, run->table, plain);

    for (uint64_t done = 0; done < stored.len; done += wants[(*made)++].range.length) {
        wants = mem_grow(wants, *made, sizeof *wants);
        wants[*made] = (struct want){
            .segment = run->segment,
            .range = fetch_first_range(run->segment, stored.start + done, stored.len - done),
            .stream = run->stream,
            .position = run->position + (plain.start - run->start) + min_u64(done, plain.len - 1),
            .saved = sub_or_0(plain.len, stored.len),
            .optional = run->optional,
        };
    }
    return wants;
}

uint64_t prefetch_start(struct segment_io *segments, const struct prefetch_run *runs, size_t count)
{
    struct want *wants = NULL;
    size_t made = 0;

    for (const struct prefetch_run *run = runs; run < runs + count; run++) {
        bool verbatim = framing_is_verbatim(&run->segment->framing);
        uint64_t end = run->start + run->length;

        for (uint64_t at = run->start; at < end;) {
            uint64_t stop = verbatim ? end : min_u64(end, round_up(at + 1, FRAMED_STEP_BYTES));

            wants = add_wants(wants, &made, run, (struct byte_run){at, stop - at});
            at = stop;
        }
    }
    if (made == 0)
        return UINT64_MAX;

    qsort(wants, made, sizeof *wants, by_shard);
    for (size_t first = 0, end = 0; first < made; first = end) {
        while (end < made && by_shard(&wants[first], &wants[end]) == 0)
            end++;
        choose_source(segments, wants + first, end - first);
    }
    uint64_t no_room_at = cache_prefetch(segments->cache, wants, made, degraded_decoder(segments));
    free(wants);
    return no_room_at;
}

void prefetch_heads(struct segment_io *segments, const struct segment *segment)
{
    uint64_t rotating = members_sets(segments->members).rotating & segment_slots(segment);
    uint64_t known = rotating ? cache_heads_of(segments->cache, segment) : 0;
    struct want wants[PB_MAX_SHARDS];
    size_t count = 0;

    if (!known)
        return;
    FOR_EACH_BIT (index, low_bits(segment->shape.k) & ~known & ~lost_shards(segments, segment))
        if (rotating & BIT(segment->slot[index]))
            wants[count++] = (struct want){
                .segment = segment,
                .range = {.shard = index},
                .source = SOURCE_MEMBER,
                .stream = CACHE_NO_STREAM,
            };
    if (count > 0)
        (void)cache_prefetch(segments->cache, wants, count, degraded_decoder(segments));
}

struct prefetch_advice prefetch_advise(struct segment_io *segments, const struct segment *segment)
{
    /* A whole segment has a shard on each of k members, which can then work at once. */
    struct prefetch_advice advice = {.window_bytes = segment_plain_length(segment)};

    FOR_EACH_BIT (slot, segment_slots(segment)) {
        const struct medium *medium = medium_of(segments->members, slot);

        advice.window_bytes = max_u64(advice.window_bytes, medium->window_bytes);
        if (medium->slow_to_start)
            advice.slow_to_start = true;
    }
    if (lost_shards(segments, segment) & low_bits(segment->shape.k)) {
        advice.window_bytes =
            max_u64(advice.window_bytes, DEGRADED_SEGMENTS * segment_plain_length(segment));
        advice.decoder_bytes = segment->length;
    }
    return advice;
}

uint64_t prefetch_limit(struct segment_io *segments)
{
    return cache_limit(segments->cache);
}

void prefetch_advance(struct segment_io *segments, unsigned stream, uint64_t position)
{
    cache_advance(segments->cache, stream, position);
}
