/* Each piece's checksum continues from the one before, so pieces of two streams cannot be mixed. */
#include "fs/replica/stream.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MAGIC "PIGGYSND"
#define STREAM_VERSION 1

enum {
    MAGIC_BYTES = 8,
    OPENING_BYTES = MAGIC_BYTES + 4,
    AT_LENGTH = 8, /* After a piece's number. */
    HEAD_BYTES = AT_LENGTH + 4,
    CRC_BYTES = 4,
};

static struct stream_piece first_piece(void)
{
    return (struct stream_piece){
        .frame = mem_resize(NULL, HEAD_BYTES + STREAM_PIECE_MAX + CRC_BYTES, 1)};
}

static uint32_t sum_of(const struct stream_piece *piece)
{
    return crc32c(piece->crc, piece->frame, HEAD_BYTES + piece->len);
}

void stream_out_open(struct stream_out *out, struct stream_sink sink)
{
    uint8_t opening[OPENING_BYTES] = MAGIC;

    *out = (struct stream_out){.sink = sink, .piece = first_piece()};
    bytes_store(opening + MAGIC_BYTES, STREAM_VERSION, 4);
    out->err = sink.take(sink.arg, opening, sizeof opening);
}

void stream_out_close(struct stream_out *out)
{
    free(out->piece.frame);
}

void stream_flush(struct stream_out *out)
{
    struct stream_piece *piece = &out->piece;

    if (piece->len > 0 && !out->err) {
        bytes_store(piece->frame, piece->number++, 8);
        bytes_store(piece->frame + AT_LENGTH, piece->len, 4);
        piece->crc = sum_of(piece);
        bytes_store(piece->frame + HEAD_BYTES + piece->len, piece->crc, CRC_BYTES);
        out->err = out->sink.take(out->sink.arg, piece->frame, HEAD_BYTES + piece->len + CRC_BYTES);
    }
    piece->len = 0;
}

void *stream_room(struct stream_out *out, size_t *len)
{
    if (out->piece.len == STREAM_PIECE_MAX)
        stream_flush(out);
    *len = min_u64(*len, STREAM_PIECE_MAX - out->piece.len);
    return out->piece.frame + HEAD_BYTES + out->piece.len;
}

void stream_filled(struct stream_out *out, size_t len)
{
    assert(len <= STREAM_PIECE_MAX - out->piece.len);
    out->piece.len += len;
}

void stream_put(struct stream_out *out, const void *data, size_t len)
{
    for (size_t done = 0, part; done < len; done += part) {
        part = len - done;
        void *room = stream_room(out, &part);

        memcpy(room, (const uint8_t *)data + done, part);
        stream_filled(out, part);
    }
}

void stream_put_uint(struct stream_out *out, uint64_t value, unsigned width)
{
    uint8_t bytes[8];

    bytes_store(bytes, value, width);
    stream_put(out, bytes, width);
}

static int read_exactly(struct stream_in *in, uint8_t *data, size_t len)
{
    for (size_t done = 0, got = 0; done < len; done += got) {
        int err = in->source.give(in->source.arg, data + done, len - done, &got);
        if (err || got == 0)
            return err ? err : STREAM_CUT;
    }
    return 0;
}

void stream_in_open(struct stream_in *in, struct stream_source source)
{
    uint8_t opening[OPENING_BYTES];

    *in = (struct stream_in){.source = source, .piece = first_piece()};
    in->err = read_exactly(in, opening, sizeof opening);
    if (in->err)
        return;
    uint64_t version = bytes_load(opening + MAGIC_BYTES, 4);
    if (memcmp(opening, MAGIC, MAGIC_BYTES) != 0 || version == 0)
        in->err = STREAM_FOREIGN;
    else if (version > STREAM_VERSION)
        in->err = STREAM_NEWER;
}

void stream_in_close(struct stream_in *in)
{
    free(in->piece.frame);
}

static int read_piece(struct stream_in *in)
{
    struct stream_piece *piece = &in->piece;

    int err = read_exactly(in, piece->frame, HEAD_BYTES);
    if (err)
        return err;
    piece->len = bytes_load(piece->frame + AT_LENGTH, 4);
    if (bytes_load(piece->frame, 8) != piece->number || piece->len == 0 ||
        piece->len > STREAM_PIECE_MAX)
        return STREAM_DAMAGED;
    err = read_exactly(in, piece->frame + HEAD_BYTES, piece->len + CRC_BYTES);
    if (err)
        return err;
    piece->crc = sum_of(piece);
    if (bytes_load(piece->frame + HEAD_BYTES + piece->len, CRC_BYTES) != piece->crc)
        return STREAM_DAMAGED;
    piece->number++;
    in->used = 0;
    return 0;
}

const void *stream_take(struct stream_in *in, size_t *len)
{
    if (!in->err && in->used == in->piece.len)
        in->err = read_piece(in);
    *len = in->err ? 0 : min_u64(*len, in->piece.len - in->used);

    const uint8_t *bytes = in->piece.frame + HEAD_BYTES + in->used;
    in->used += *len;
    return bytes;
}

void stream_get(struct stream_in *in, void *data, size_t len)
{
    for (size_t done = 0, part; done < len && !in->err; done += part) {
        part = len - done;
        const void *bytes = stream_take(in, &part);

        memcpy((uint8_t *)data + done, bytes, part);
    }
    if (in->err)
        memset(data, 0, len);
}

uint64_t stream_get_uint(struct stream_in *in, unsigned width)
{
    uint8_t bytes[8];

    stream_get(in, bytes, width);
    return bytes_load(bytes, width);
}

void stream_require(struct stream_in *in, bool valid, const char *why)
{
    if (valid || in->err)
        return;
    in->err = STREAM_INVALID;
    in->why = why;
}

void stream_expect_end(struct stream_in *in)
{
    size_t got = 0;
    uint8_t byte;

    stream_require(in, in->used == in->piece.len, "it goes on after its end");
    if (!in->err)
        in->err = in->source.give(in->source.arg, &byte, 1, &got);
    if (!in->err && got > 0)
        in->err = STREAM_DAMAGED;
}
