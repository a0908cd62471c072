/* A read is cut into pieces that each lie in one shard. The requests for many pieces are started
 * before any is waited for, so that the disks work at once. A piece that fails on this quick way is
 * read again through fetch.c, which notes damage and decodes around it. */
#include "fs/segment/pieces.h"

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/table.h"
#include "fs/segment/cache.h"
#include "fs/segment/fetch.h"
#include "fs/segment/prefetch.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define PIECES_AT_ONCE 256 /* This bounds the requests and buffers that one read has in flight. */
#define SMALL_READ_BYTES (64 * KIB)

/* The part of a read that lies in one shard. */
struct piece {
    struct segment segment;
    struct pb_range range;
    uint8_t *out;
};

/* Start the requests for the next pieces, from `first` on. If a shard is known to be away or
 * missing, nothing is asked of it, and take_bytes fails unless it has been decoded. */
static void start_group(struct segment_io *segments, struct pieces *pieces, size_t first)
{
    size_t count = min_u64(pieces->count - first, PIECES_AT_ONCE);

    for (size_t i = 0; i < count; i++) {
        const struct piece *piece = &pieces->at[first + i];
        struct damage damage = damage_of(segments->members, &piece->segment);
        bool lost = (damage.away | damage.missing) & BIT(piece->range.shard);

        pieces->wants[i] = (struct want){
            .segment = &piece->segment,
            .range = piece->range,
            .source = lost ? SOURCE_NONE : SOURCE_MEMBER,
        };
    }
    cache_hold(segments->cache, pieces->wants, count);
}

/* Wait for what start_group began, verify the blocks around the piece, and copy it out. A shard
 * that was decoded has been checked whole against its sum already. */
static int take_bytes(struct segment_io *segments, const struct want *want, uint8_t *out)
{
    uint64_t at = want->range.offset, end = at + want->range.length;
    struct held_bytes head, blocks;

    int err = cache_wait(segments->cache, want, 0, &head);
    while (!err && at < end) {
        uint64_t first = at / BLOCK_BYTES * BLOCK_BYTES;

        err = cache_wait(segments->cache, want, shard_head_bytes(want->segment) + first, &blocks);
        if (err)
            break;
        uint64_t stop = min_u64(first + blocks.len, end);
        if (!blocks.decoded &&
            !shard_verify(members_volume(segments->members), want->segment, want->range.shard,
                          head.data, first, blocks.data, round_up(stop - first, BLOCK_BYTES)))
            return -EBADMSG;
        memcpy(out + (at - want->range.offset), blocks.data + (at - first), stop - at);
        at = stop;
    }
    return err;
}

/* The quick way has failed. What the cache held may have been out of date, so only the fresh read
 * here can declare damage. */
static int take_bytes_afresh(struct segment_io *segments, const struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    uint64_t start = piece->range.shard * shard_payload_bytes(segment) + piece->range.offset;

    return fetch_bytes(segments, segment, start, piece->range.length, piece->out) ? -EIO : 0;
}

/* Returns the first piece that could not be read, or NULL. Those after it are only released. */
static const struct piece *finish_group(struct segment_io *segments, struct pieces *pieces,
                                        size_t first)
{
    const struct piece *failed = NULL;

    for (size_t i = 0; i < min_u64(pieces->count - first, PIECES_AT_ONCE); i++) {
        const struct piece *piece = &pieces->at[first + i];
        struct want *want = &pieces->wants[i];

        if (failed) {
            cache_release(segments->cache, want, OUTCOME_UNREAD);
        } else if (take_bytes(segments, want, piece->out) == 0) {
            cache_release(segments->cache, want, OUTCOME_READ);
        } else {
            cache_release(segments->cache, want, OUTCOME_BAD);
            if (take_bytes_afresh(segments, piece) != 0)
                failed = piece;
        }
    }
    return failed;
}

/* The members whose return could make the piece readable. With more than r shards gone for good,
 * nothing can be decoded, and only the one that holds the piece itself is of use. */
static uint64_t worth_waiting_for(struct segment_io *segments, const struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    uint64_t silent = members_sets(segments->members).silent;
    struct damage damage = damage_of(segments->members, segment);
    uint64_t gone = damage.missing;

    FOR_EACH_BIT (index, damage.away)
        if (!(silent & BIT(segment->slot[index])))
            gone |= BIT(index);
    if (bit_count(gone) > segment->shape.r)
        return BIT(segment->slot[piece->range.shard]);
    return segment_slots(segment);
}

void pieces_add(struct pieces *pieces, const struct segment *segment, uint64_t start, uint64_t len,
                uint8_t *out)
{
    for (uint64_t done = 0; done < len;) {
        struct pb_range range = fetch_first_range(segment, start + done, len - done);

        pieces->at = mem_grow(pieces->at, pieces->count, sizeof *pieces->at);
        pieces->at[pieces->count++] =
            (struct piece){.segment = *segment, .range = range, .out = out + done};
        done += range.length;
    }
}

void pieces_start(struct segment_io *segments, struct pieces *pieces)
{
    if (pieces->count == 0)
        return;
    pieces->wants = mem_zalloc(min_u64(pieces->count, PIECES_AT_ONCE), sizeof *pieces->wants);
    start_group(segments, pieces, 0);

    const struct want *first = &pieces->wants[0];
    if (pieces->count == 1 && !first->head && first->range.length <= SMALL_READ_BYTES)
        prefetch_heads(segments, first->segment);
}

int pieces_finish(struct segment_io *segments, struct pieces *pieces,
                  struct pieces_failure *failure)
{
    for (size_t first = 0; first < pieces->count; first += PIECES_AT_ONCE) {
        if (first > 0)
            start_group(segments, pieces, first);
        const struct piece *failed = finish_group(segments, pieces, first);
        if (failed) {
            failure->segment = failed->segment.id;
            failure->worth_waiting_for = worth_waiting_for(segments, failed);
            return -EIO;
        }
    }
    return 0;
}

void pieces_free(struct pieces *pieces)
{
    free(pieces->at);
    free(pieces->wants);
    *pieces = (struct pieces){0};
}
