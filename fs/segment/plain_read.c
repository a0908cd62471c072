/* A read of a scattered file may want a few bytes of very many frames, and several runs of one. So
 * the parts are sorted by frame, each frame is read once, and only so many are held at a time. */
#include "fs/segment/plain_read.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/segment/frame_cache.h"
#include "fs/segment/private.h"

#include <stdlib.h>
#include <string.h>

#define FRAMES_AT_ONCE 64

/* The part of a run that lies in one frame. */
struct frame_part {
    struct segment segment;
    struct frame_place place;
    uint32_t skip, len; /* Within the frame's plain bytes. */
    uint8_t *out;
    bool wanted; /* It is the first part of a frame that is being read. */
};

void plain_read_add(struct plain_read *reading, const struct segment *segment,
                    const struct frame_table *table, struct plain_run run)
{
    if (framing_is_verbatim(&segment->framing)) {
        pieces_add(&reading->pieces, segment, run.start, run.len, run.out);
        return;
    }
    for (uint64_t done = 0; done < run.len;) {
        struct frame_place place = framing_find(&segment->framing, table, run.start + done);
        uint32_t skip = (uint32_t)(run.start + done - place.plain_start);
        uint32_t len = (uint32_t)min_u64(place.plain_len - skip, run.len - done);

        reading->parts = mem_grow(reading->parts, reading->count, sizeof *reading->parts);
        reading->parts[reading->count++] =
            (struct frame_part){*segment, place, skip, len, run.out + done, false};
        done += len;
    }
}

static int by_frame(const void *a, const void *b)
{
    const struct frame_part *x = a, *y = b;

    if (x->segment.id != y->segment.id)
        return x->segment.id < y->segment.id ? -1 : 1;
    return (int)x->place.index - (int)y->place.index;
}

/* How many parts, from that one on, lie in its frame. */
static size_t parts_of_frame(const struct plain_read *reading, size_t first)
{
    size_t end = first + 1;

    while (end < reading->count && by_frame(&reading->parts[first], &reading->parts[end]) == 0)
        end++;
    return end - first;
}

static void copy_parts(const struct frame_part *parts, size_t count, const struct buf *plain)
{
    for (const struct frame_part *part = parts; part < parts + count; part++)
        memcpy(part->out, plain->data + part->skip, part->len);
}

/* Frames that follow one another in a segment are read as one run. */
static void add_pieces(struct plain_read *reading)
{
    const struct frame_part *first = NULL;
    uint8_t *out = reading->stored->data;
    uint32_t len = 0;

    for (size_t i = reading->first; i < reading->end; i++) {
        const struct frame_part *part = &reading->parts[i];

        if (!part->wanted)
            continue;
        if (first && (first->segment.id != part->segment.id ||
                      first->place.stored_start + len != part->place.stored_start)) {
            pieces_add(&reading->pieces, &first->segment, first->place.stored_start, len, out);
            out += len;
            len = 0;
        }
        if (len == 0)
            first = part;
        len += part->place.stored_len;
    }
    if (first)
        pieces_add(&reading->pieces, &first->segment, first->place.stored_start, len, out);
}

/* Serve the next parts from the cache, or start reading their frames. */
static void start_frames(struct segment_io *segments, struct plain_read *reading)
{
    size_t stored_bytes = 0;

    reading->first = reading->end;
    for (unsigned started = 0; started < FRAMES_AT_ONCE && reading->end < reading->count;) {
        struct frame_part *part = &reading->parts[reading->end];
        size_t count = parts_of_frame(reading, reading->end);
        struct buf *plain = frame_cache_get(segments->frames, &part->segment, part->place.index);

        if (plain) {
            copy_parts(part, count, plain);
            buf_unref(plain);
        } else {
            part->wanted = true;
            stored_bytes += part->place.stored_len;
            started++;
        }
        reading->end += count;
    }
    if (stored_bytes > 0) {
        reading->stored = buf_new(stored_bytes);
        add_pieces(reading);
    }
    pieces_start(segments, &reading->pieces);
}

/* The parts are all of one frame, which has been read. */
static int unpack_parts(struct segment_io *segments, struct frame_key *key, const uint8_t *stored,
                        const struct frame_part *parts, size_t count)
{
    if (count == 1 && parts->len == parts->place.plain_len)
        return plain_unpack(segments, &parts->segment, key, &parts->place, stored, parts->out);

    struct buf *plain = buf_new(parts->place.plain_len);
    int err = plain_unpack(segments, &parts->segment, key, &parts->place, stored, plain->data);
    if (!err) {
        copy_parts(parts, count, plain);
        frame_cache_put(segments->frames, &parts->segment, parts->place.index, plain);
    }
    buf_unref(plain);
    return err;
}

static int finish_frames(struct segment_io *segments, struct plain_read *reading,
                         struct pieces_failure *failure)
{
    int err = pieces_finish(segments, &reading->pieces, failure);

    pieces_free(&reading->pieces);
    for (size_t i = reading->first, at = 0; i < reading->end && !err; i++) {
        const struct frame_part *part = &reading->parts[i];

        if (!part->wanted)
            continue;
        err = unpack_parts(segments, &reading->key, reading->stored->data + at, part,
                           parts_of_frame(reading, i));
        at += part->place.stored_len;
    }
    buf_unref(reading->stored);
    reading->stored = NULL;
    return err;
}

void plain_read_start(struct segment_io *segments, struct plain_read *reading)
{
    if (reading->count > 1)
        qsort(reading->parts, reading->count, sizeof *reading->parts, by_frame);
    start_frames(segments, reading);
}

int plain_read_finish(struct segment_io *segments, struct plain_read *reading,
                      struct pieces_failure *failure)
{
    int err = finish_frames(segments, reading, failure);

    while (!err && reading->end < reading->count) {
        start_frames(segments, reading);
        err = finish_frames(segments, reading, failure);
    }
    return err;
}

void plain_read_free(struct plain_read *reading)
{
    pieces_free(&reading->pieces);
    frame_key_release(&reading->key);
    buf_unref(reading->stored);
    free(reading->parts);
    *reading = (struct plain_read){0};
}
