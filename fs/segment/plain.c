/* Fetching stored frames and unpacking them, and remembering the segments in which that failed. */
#include "fs/segment/plain.h"

#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/segment/private.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <string.h>

void plain_set_level(struct segment_io *segments, unsigned level)
{
    assert(level <= COMPRESSION_LEVEL_MAX);
    segments->level = level;
}

unsigned plain_level(struct segment_io *segments)
{
    return segments->level;
}

uint64_t plain_packing_bytes(unsigned level, uint64_t length)
{
    return level > 0 ? length : 0;
}

/* Returns whether it was marked before. */
static bool mark_bad(struct segment_io *segments, uint64_t segment, bool bad)
{
    mutex_lock(&segments->bad_frames_lock);
    bool was_bad = map_get(&segments->bad_frames, segment) != 0;
    map_set(&segments->bad_frames, segment, bad ? 1 : 0);
    mutex_unlock(&segments->bad_frames_lock);
    return was_bad;
}

void plain_forget_bad_frames(struct segment_io *segments, uint64_t segment)
{
    (void)mark_bad(segments, segment, false);
}

bool plain_has_bad_frame(struct segment_io *segments, uint64_t segment)
{
    mutex_lock(&segments->bad_frames_lock);
    bool bad = map_get(&segments->bad_frames, segment) != 0;
    mutex_unlock(&segments->bad_frames_lock);
    return bad;
}

void plain_find_bad_frames(struct segment_io *segments, struct id_ranges *out)
{
    struct map_entry entry;

    mutex_lock(&segments->bad_frames_lock);
    for (size_t cursor = 0; map_next(&segments->bad_frames, &cursor, &entry);)
        id_ranges_add(out, entry.key, entry.key);
    mutex_unlock(&segments->bad_frames_lock);
}

int plain_unpack(struct segment_io *segments, const struct segment *segment,
                 const struct frame_place *place, const uint8_t *stored, uint8_t *plain)
{
    int err = unpack_frame(place, stored, plain);

    if (err && !mark_bad(segments, segment->id, true))
        log_error("frame %" PRIu32 " of segment %" PRIx64 " does not decompress to the bytes that "
                  "were written: piggyfs status names the files",
                  place->index, segment->id);
    return err;
}

/* Stored bytes in memory, from which runs are being taken in order. */
struct stretch {
    struct segment_io *segments;
    const struct segment *segment;
    const struct frame_table *table;
    const uint8_t *stored;
    uint64_t stored_start;

    struct buf *frame; /* The last of which only a part was wanted, or NULL. */
    uint32_t frame_index;
};

static int unpack_from(const struct stretch *stretch, const struct frame_place *place, uint8_t *out)
{
    const uint8_t *stored = stretch->stored + (place->stored_start - stretch->stored_start);

    return plain_unpack(stretch->segments, stretch->segment, place, stored, out);
}

static int keep_frame(struct stretch *stretch, const struct frame_place *place)
{
    if (stretch->frame && stretch->frame_index == place->index)
        return 0;
    if (!stretch->frame)
        stretch->frame = buf_new(FRAME_BYTES_MAX);
    stretch->frame_index = place->index;
    return unpack_from(stretch, place, stretch->frame->data);
}

static int take_run(struct stretch *stretch, const struct plain_run *run)
{
    const struct framing *framing = &stretch->segment->framing;
    int err = 0;

    if (framing_is_verbatim(framing)) {
        memcpy(run->out, stretch->stored + (run->start - stretch->stored_start), run->len);
        return 0;
    }
    for (uint64_t done = 0; done < run->len && !err;) {
        struct frame_place place = framing_find(framing, stretch->table, run->start + done);
        uint64_t skip = run->start + done - place.plain_start;
        uint64_t len = min_u64(place.plain_len - skip, run->len - done);

        if (len == place.plain_len) {
            err = unpack_from(stretch, &place, run->out + done);
        } else {
            err = keep_frame(stretch, &place);
            if (!err)
                memcpy(run->out + done, stretch->frame->data + skip, len);
        }
        done += len;
    }
    return err;
}

int plain_fetch(struct segment_io *segments, const struct segment *segment,
                const struct frame_table *table, const struct plain_run *runs, size_t count,
                fetcher *fetch)
{
    assert(count > 0);

    const struct plain_run *last = &runs[count - 1];
    struct byte_run plain = {runs->start, last->start + last->len - runs->start};
    assert(plain.start + plain.len <= segment_plain_length(segment));
    if (count == 1 && framing_is_verbatim(&segment->framing))
        return fetch(segments, segment, plain.start, plain.len, runs->out);

    /* Freed buffers are reused only for others of their size. */
    struct byte_run stored = framing_stored_run(&segment->framing, table, plain);
    struct buf *buf = buf_new(max_u64(stored.len, shard_payload_bytes(segment)));
    struct stretch stretch = {segments, segment, table, buf->data, stored.start, NULL, 0};

    int err = fetch(segments, segment, stored.start, stored.len, buf->data);
    for (size_t i = 0; i < count && !err; i++)
        err = take_run(&stretch, &runs[i]);
    buf_unref(stretch.frame);
    buf_unref(buf);
    return err;
}

/* A frame may lie in several shards. */
static void gather_frame(const struct segment *segment, const struct frame_place *place,
                         uint8_t *const payloads[], uint8_t *out)
{
    for (uint64_t done = 0; done < place->stored_len;) {
        struct pb_range range =
            fetch_first_range(segment, place->stored_start + done, place->stored_len - done);

        memcpy(out + done, payloads[range.shard] + range.offset, range.length);
        done += range.length;
    }
}

int plain_check(struct segment_io *segments, const struct segment *segment,
                const struct frame_table *table, uint8_t *const payloads[])
{
    if (framing_is_verbatim(&segment->framing))
        return 0;

    struct buf *stored = buf_new(FRAME_BYTES_MAX), *plain = buf_new(FRAME_BYTES_MAX);
    int err = 0;
    for (uint64_t start = 0; start < segment->framing.plain_length && !err;) {
        struct frame_place place = framing_find(&segment->framing, table, start);

        gather_frame(segment, &place, payloads, stored->data);
        err = plain_unpack(segments, segment, &place, stored->data, plain->data);
        start += place.plain_len;
    }
    buf_unref(stored);
    buf_unref(plain);
    if (!err)
        plain_forget_bad_frames(segments, segment->id);
    return err;
}
