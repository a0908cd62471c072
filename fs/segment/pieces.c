/* A read is cut into pieces that each lie in one shard. The requests for many pieces are started
 * before any is waited for, so that the disks work at once. A piece that fails on this quick way is
 * read again through fetch.c, which notes damage and decodes around it. */
#include "fs/segment/pieces.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/cache.h"
#include "fs/segment/fetch.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define PIECES_AT_ONCE 64 /* This bounds the requests and buffers that one read has in flight. */

/* The part of a read that lies in one shard. */
struct piece {
    struct segment segment;
    struct pb_range range;
    uint8_t *out;

    struct cached *file; /* Either the whole file, */
    struct cached *head; /* or its head and the blocks around the range. */
    struct slice blocks;
    struct member_ref ref;
    struct node_io *io;
};

/* Checksums cover whole blocks, so a piece is read widened to them: from here, for block_bytes. */
static uint64_t first_block_at(const struct piece *piece)
{
    return piece->range.offset / BLOCK_BYTES * BLOCK_BYTES;
}

static uint64_t block_bytes(const struct piece *piece)
{
    return round_up(piece->range.offset + piece->range.length, BLOCK_BYTES) - first_block_at(piece);
}

/* Start the requests that the piece needs, unless its shard is in the cache. If the shard is known
 * to be away or missing, its blocks are not asked for, and take_bytes fails. */
static void start_piece(struct segment_io *segments, struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    unsigned index = piece->range.shard;
    char name[NODE_NAME_BYTES];

    piece->file = cache_find(segments->cache, segment, index, CACHED_FILE);
    if (piece->file)
        return;

    /* Small files that were written together are often read together. So once reads of a shard
     * follow each other, all of it is fetched. */
    piece->head = cache_fetch(segments->cache, segment, index, CACHED_HEAD);
    if (cache_note_read(segments->cache, piece->head, piece->range.offset, piece->range.length)) {
        piece->file = cache_fetch(segments->cache, segment, index, CACHED_FILE);
        return;
    }
    piece->ref = member_get(segments->members, segment->slot[index]);
    if (!piece->ref.node || (damage_of(segments->members, segment).missing & BIT(index)))
        return;
    piece->blocks = (struct slice){buf_new(block_bytes(piece)), 0, block_bytes(piece)};
    shard_name(shard_id_of(segment, index), name);
    piece->io = node_read(piece->ref.node, name, shard_head_bytes(segment) + first_block_at(piece),
                          piece->blocks);
}

/* Wait for what start_piece began, verify the blocks, and copy the piece out. A shard that was
 * rebuilt has been checked whole against its sum already. */
static int take_bytes(struct segment_io *segments, struct piece *piece)
{
    const uint8_t *head, *blocks;
    bool rebuilt;

    int err = cache_wait(segments->cache, piece->file ? piece->file : piece->head, &head, &rebuilt);
    if (err)
        return err;
    if (piece->file) {
        blocks = head + shard_head_bytes(&piece->segment) + first_block_at(piece);
    } else if (!piece->blocks.buf) {
        return -ENODEV;
    } else {
        err = member_wait(segments->members, piece->ref, piece->io, MEMBER_READ);
        if (err)
            return err;
        if (node_io_len(piece->io) < piece->blocks.len)
            return -EBADMSG;
        blocks = slice_data(piece->blocks);
    }
    if (!rebuilt &&
        !shard_verify(members_volume(segments->members), &piece->segment, piece->range.shard, head,
                      first_block_at(piece), blocks, block_bytes(piece)))
        return -EBADMSG;
    memcpy(piece->out, blocks + piece->range.offset % BLOCK_BYTES, piece->range.length);
    return 0;
}

/* The quick way has failed. What the cache holds may be out of date, so only the fresh read here
 * can declare damage. */
static int take_bytes_afresh(struct segment_io *segments, struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    struct damage damage = damage_of(segments->members, segment);

    /* Drop what may have given the bad bytes, unless the shard's absence explains the failure. */
    if (piece->file || !((damage.away | damage.missing) & BIT(piece->range.shard)))
        cache_forget(segments->cache, segment->id);
    uint64_t start = piece->range.shard * shard_payload_bytes(segment) + piece->range.offset;
    return fetch_bytes(segments, segment, start, piece->range.length, piece->out) ? -EIO : 0;
}

/* *failed gets the first piece that could not be read. Those after it are only released. */
static int read_pieces(struct segment_io *segments, struct piece *pieces, size_t count,
                       const struct piece **failed)
{
    int err = 0;

    for (size_t i = 0; i < count; i++)
        start_piece(segments, &pieces[i]);
    for (struct piece *piece = pieces; piece < pieces + count; piece++) {
        if (!err && take_bytes(segments, piece) != 0) {
            err = take_bytes_afresh(segments, piece);
            if (err)
                *failed = piece;
        }
        cache_put(segments->cache, piece->file);
        cache_put(segments->cache, piece->head);
        node_io_free(piece->io);
        buf_unref(piece->blocks.buf);
    }
    return err;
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

int pieces_read(struct segment_io *segments, const struct pieces *pieces,
                struct pieces_failure *failure)
{
    for (size_t done = 0; done < pieces->count; done += PIECES_AT_ONCE) {
        const struct piece *failed = NULL;

        int err = read_pieces(segments, pieces->at + done,
                              min_u64(pieces->count - done, PIECES_AT_ONCE), &failed);
        if (failed) {
            failure->segment = failed->segment.id;
            failure->worth_waiting_for = worth_waiting_for(segments, failed);
            return err;
        }
    }
    return 0;
}

void pieces_free(struct pieces *pieces)
{
    free(pieces->at);
    *pieces = (struct pieces){0};
}

void pieces_prefetch(struct segment_io *segments, const struct segment *segment, uint64_t start,
                     uint64_t len, uint64_t *budget)
{
    uint64_t done = 0;

    while (done < len && *budget != 0) {
        struct pb_range range = fetch_first_range(segment, start + done, len - done);

        cache_put(segments->cache, cache_fetch(segments->cache, segment, range.shard, CACHED_FILE));
        *budget = sub_or_0(*budget, shard_payload_bytes(segment));
        done += range.length;
    }
}

bool pieces_prefetch_is_backlogged(struct segment_io *segments)
{
    return cache_is_backlogged(segments->cache);
}
