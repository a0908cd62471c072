/* Fetching stored frames and unpacking them, and remembering the segments in which that failed. */
#include "fs/segment/plain.h"

#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/members/keys.h"
#include "fs/segment/altered.h"
#include "fs/segment/private.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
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

void plain_pack(struct segment_io *segments, uint64_t id, struct buf *plain, uint64_t length,
                unsigned level, struct packed *out)
{
    const struct master_key *key = members_key(segments->members);

    pack_frames(plain, length, level, out);
    if (key)
        encrypt_frames(key, id, out);
}

uint64_t plain_packing_bytes(struct segment_io *segments, unsigned level, uint64_t length)
{
    uint64_t compressing = level > 0 ? length : 0;

    return compressing + (members_key(segments->members) ? framing_encrypted_length(length) : 0);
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

static int note_bad_frame(struct segment_io *segments, const struct segment *segment,
                          const struct frame_place *place, const char *fault)
{
    if (!mark_bad(segments, segment->id, true))
        log_error("frame %" PRIu32 " of segment %" PRIx64 " %s: piggyfs status names the files",
                  place->index, segment->id, fault);
    return -EBADMSG;
}

/* As decrypt_frame. If `stored` fails its tag, and `mended` is not NULL, that gets the true bytes.
 */
static int decrypt_or_recover(struct segment_io *segments, const struct segment *segment,
                              struct frame_key *key, const struct frame_place *place,
                              const uint8_t *stored, uint8_t *packed, uint8_t *mended)
{
    const struct master_key *master = members_key(segments->members);

    if (!master)
        return note_bad_frame(segments, segment, place, "is encrypted, and the volume is not");
    frame_key_choose(key, master, segment->id, &segment->framing);
    if (decrypt_frame(key, place, stored, packed))
        return 0;

    key->tag_failed = true;
    uint8_t *found = mem_resize(NULL, place->stored_len, 1);
    int err = altered_recover(segments, segment, key, place, found, packed);
    if (!err && mended)
        memcpy(mended, found, place->stored_len);
    free(found);
    if (err)
        return note_bad_frame(segments, segment, place,
                              "has been altered, and too few shards are sound to undo that");
    return 0;
}

static int unpack_or_note(struct segment_io *segments, const struct segment *segment,
                          const struct frame_place *place, const uint8_t *packed, uint8_t *plain)
{
    if (unpack_frame(place, packed, plain) == 0)
        return 0;
    return note_bad_frame(segments, segment, place,
                          "does not decompress to the bytes that were written");
}

int plain_unpack(struct segment_io *segments, const struct segment *segment, struct frame_key *key,
                 const struct frame_place *place, const uint8_t *stored, uint8_t *plain)
{
    if (!segment->framing.encrypted)
        return unpack_or_note(segments, segment, place, stored, plain);
    if (!place->compressed)
        return decrypt_or_recover(segments, segment, key, place, stored, plain, NULL);

    struct frame_place untagged = *place;
    untagged.stored_len -= CIPHER_TAG_BYTES;
    uint8_t *packed = mem_resize(NULL, untagged.stored_len, 1);
    int err = decrypt_or_recover(segments, segment, key, place, stored, packed, NULL);
    if (!err)
        err = unpack_or_note(segments, segment, &untagged, packed, plain);
    free(packed);
    return err;
}

int plain_mend_stored(struct segment_io *segments, const struct segment *segment,
                      const struct frame_table *table, uint8_t *stored)
{
    struct frame_key key = {0};
    int err = 0;

    if (!segment->framing.encrypted)
        return 0;
    struct buf *packed = buf_new(FRAME_BYTES_MAX);
    for (uint64_t start = 0; start < segment->framing.plain_length && !err;) {
        struct frame_place place = framing_find(&segment->framing, table, start);
        uint8_t *frame = stored + place.stored_start;

        err = decrypt_or_recover(segments, segment, &key, &place, frame, packed->data, frame);
        start += place.plain_len;
    }
    frame_key_release(&key);
    buf_unref(packed);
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
    struct frame_key key;
};

static int unpack_from(struct stretch *stretch, const struct frame_place *place, uint8_t *out)
{
    const uint8_t *stored = stretch->stored + (place->stored_start - stretch->stored_start);

    return plain_unpack(stretch->segments, stretch->segment, &stretch->key, place, stored, out);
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
    struct stretch stretch = {segments, segment, table, buf->data, stored.start, NULL, 0, {0}};

    int err = fetch(segments, segment, stored.start, stored.len, buf->data);
    for (size_t i = 0; i < count && !err; i++)
        err = take_run(&stretch, &runs[i]);
    frame_key_release(&stretch.key);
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

    struct buf *stored = buf_new(FRAME_STORED_BYTES_MAX), *plain = buf_new(FRAME_BYTES_MAX);
    struct frame_key key = {0};
    int err = 0;
    for (uint64_t start = 0; start < segment->framing.plain_length && !err;) {
        struct frame_place place = framing_find(&segment->framing, table, start);

        gather_frame(segment, &place, payloads, stored->data);
        err = plain_unpack(segments, segment, &key, &place, stored->data, plain->data);
        start += place.plain_len;
    }
    frame_key_release(&key);
    buf_unref(stored);
    buf_unref(plain);
    if (!err)
        plain_forget_bad_frames(segments, segment->id);
    return !err && key.tag_failed ? -EDOM : err;
}
