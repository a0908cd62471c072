/* Foreground reads: from an unsealed segment, the cache, a data shard, or around it, in that order.
 */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/cache.h"
#include "fs/store/damage.h"
#include "fs/store/fetch.h"
#include "fs/store/patience.h"
#include "fs/store/segments.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define PIECES_AT_ONCE 64
#define LOSS_LOG_MS 60000
#define PREFETCH_RUN_BYTES (256 * KIB) /* A shorter run does not pay for its whole shard. */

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

static uint64_t first_block_at(const struct piece *piece)
{
    return piece->range.offset / BLOCK_BYTES * BLOCK_BYTES;
}

static uint64_t block_bytes(const struct piece *piece)
{
    return round_up(piece->range.offset + piece->range.length, BLOCK_BYTES) - first_block_at(piece);
}

static void start_piece(struct store *store, struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    unsigned index = piece->range.shard;
    char name[NODE_NAME_BYTES];

    piece->file = cache_get(store->cache, segment, index, CACHED_FILE, false);
    if (piece->file)
        return;

    /* Small files that were written together are often read together. */
    piece->head = cache_get(store->cache, segment, index, CACHED_HEAD, true);
    if (cache_streak(store->cache, piece->head, piece->range.offset, piece->range.length)) {
        piece->file = cache_get(store->cache, segment, index, CACHED_FILE, true);
        return;
    }
    piece->ref = member_get(store, segment->node[index]);
    if (!piece->ref.node || (damage_of(store, segment).missing & BIT(index)))
        return;
    piece->blocks = (struct slice){buf_new(block_bytes(piece)), 0, block_bytes(piece)};
    shard_name(shard_id_of(segment, index), name);
    piece->io = node_read(piece->ref.node, name, shard_head_bytes(segment) + first_block_at(piece),
                          piece->blocks);
}

static int take_bytes(struct store *store, struct piece *piece)
{
    const uint8_t *head, *blocks;
    bool rebuilt;

    int err = cache_wait(store->cache, piece->file ? piece->file : piece->head, &head, &rebuilt);
    if (err)
        return err;
    if (piece->file) {
        blocks = head + shard_head_bytes(&piece->segment) + first_block_at(piece);
    } else if (!piece->blocks.buf) {
        return -ENODEV;
    } else {
        err = member_wait(store, piece->ref, piece->io, MEMBER_READ);
        if (err || node_io_len(piece->io) < piece->blocks.len)
            return err ? err : -EBADMSG;
        blocks = slice_data(piece->blocks);
    }
    if (!rebuilt && !shard_verify(store->volume, &piece->segment, piece->range.shard, head,
                                  first_block_at(piece), blocks, block_bytes(piece)))
        return -EBADMSG;
    memcpy(piece->out, blocks + piece->range.offset % BLOCK_BYTES, piece->range.length);
    return 0;
}

/* What the cache holds may be out of date, so only the fresh read here can declare damage. */
static int take_bytes_afresh(struct store *store, struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    struct damage damage = damage_of(store, segment);

    if (piece->file || !((damage.away | damage.missing) & BIT(piece->range.shard)))
        cache_forget(store->cache, segment->id);
    uint64_t start = piece->range.shard * shard_payload_bytes(segment) + piece->range.offset;
    return fetch_bytes(store, segment, start, piece->range.length, piece->out) ? -EIO : 0;
}

/* *failed gets the piece that could not be read. */
static int read_pieces(struct store *store, struct piece *pieces, size_t count,
                       const struct piece **failed)
{
    int err = 0;

    for (size_t i = 0; i < count; i++)
        start_piece(store, &pieces[i]);
    for (struct piece *piece = pieces; piece < pieces + count; piece++) {
        if (!err && take_bytes(store, piece) && (err = take_bytes_afresh(store, piece)))
            *failed = piece;
        cache_put(store->cache, piece->file);
        cache_put(store->cache, piece->head);
        node_io_free(piece->io);
        buf_unref(piece->blocks.buf);
    }
    return err;
}

static bool run_fits(const struct store_run *run, uint64_t length)
{
    return run->start <= length && run->length <= length - run->start;
}

/* Locked. Copy what is in memory, and add a piece for each shard that holds the rest. */
static int resolve(struct store *store, const struct store_run *run, uint8_t *out,
                   struct piece **pieces, size_t *count)
{
    const struct unsealed *unsealed = run->segment ? unsealed_find(store, run->segment) : NULL;
    struct segment segment;

    if (!run->segment) {
        memset(out, 0, run->length);
        return 0;
    }
    if (unsealed && run_fits(run, unsealed->len)) {
        memcpy(out, unsealed->buf->data + run->start, run->length);
        return 0;
    }
    if (segments_get(store, run->segment, &segment) || !run_fits(run, segment.length))
        return log_fail(-EIO, "bytes of segment %" PRIx64 " are lost: piggyfs fsck names the files",
                        run->segment);
    for (uint64_t done = 0; done < run->length;) {
        struct pb_range range = fetch_first_range(&segment, run->start + done, run->length - done);
        *pieces = mem_grow(*pieces, *count, sizeof **pieces);
        (*pieces)[(*count)++] =
            (struct piece){.segment = segment, .range = range, .out = out + done};
        done += range.length;
    }
    return 0;
}

/* The members whose return could make the piece readable. With more than r shards gone for good,
 * nothing can be decoded, and only the one that holds the piece itself is of use. */
static uint64_t members_worth_waiting_for(struct store *store, const struct piece *piece)
{
    const struct segment *segment = &piece->segment;
    uint64_t silent = members_sets(store).silent;
    struct damage damage = damage_of(store, segment);
    uint64_t gone = damage.missing;

    FOR_EACH_BIT (index, damage.away)
        if (!(silent & BIT(segment->node[index])))
            gone |= BIT(index);
    if (bit_count(gone) > segment->shape.r)
        return BIT(segment->node[piece->range.shard]);
    return segment_nodes(segment);
}

/* The caller holds no pin, which would keep repair waiting too. */
static int wait_or_give_up(struct store *store, struct patience *patience,
                           const struct piece *failed)
{
    int err = patience_wait(store, patience, members_worth_waiting_for(store, failed), -EIO);

    if (err == -EIO && log_is_due(&store->loss_logged_ms, LOSS_LOG_MS))
        log_error("too many shards of segment %" PRIx64
                  " are lost to read it: piggyfs status names the files",
                  failed->segment.id);
    return err ? err : -EAGAIN;
}

int store_read_unlock(struct store *store, const struct store_run *runs, size_t count, void *out)
{
    const struct piece *failed = NULL;
    struct piece *pieces = NULL;
    size_t piece_count = 0;
    uint8_t *at = out;
    int err = 0;

    for (size_t i = 0; i < count && !err; at += runs[i++].length)
        err = resolve(store, &runs[i], at, &pieces, &piece_count);
    unsigned pin = segments_pin(store);
    store_unlock(store);

    struct patience patience = patience_begin(store);
    store->foreground_ms = clock_ms();
    for (size_t done = 0; done < piece_count && !err; done += PIECES_AT_ONCE)
        err =
            read_pieces(store, pieces + done, min_u64(piece_count - done, PIECES_AT_ONCE), &failed);
    segments_unpin(store, pin);
    if (failed)
        err = wait_or_give_up(store, &patience, failed);
    free(pieces);
    return err;
}

void store_prefetch(struct store *store, const struct store_run *runs, size_t count)
{
    uint64_t budget = cache_is_backlogged(store->cache) ? 0 : 2 * STORE_PREFETCH_BYTES;
    struct segment segment;

    for (const struct store_run *run = runs; run < runs + count && budget; run++) {
        if (!run->segment || run->length < PREFETCH_RUN_BYTES)
            continue;
        store_lock(store);
        int err = segments_get(store, run->segment, &segment);
        store_unlock(store);
        if (err || !run_fits(run, segment.length))
            continue;
        for (uint64_t done = 0; done < run->length && budget;) {
            struct pb_range range =
                fetch_first_range(&segment, run->start + done, run->length - done);
            cache_put(store->cache,
                      cache_get(store->cache, &segment, range.shard, CACHED_FILE, true));
            budget = sub_or_0(budget, shard_payload_bytes(&segment));
            done += range.length;
        }
    }
}
