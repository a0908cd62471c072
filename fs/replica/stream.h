/* A stream's bytes, in numbered pieces with checksums. docs/format.md has the layout, and item.h
 * what the bytes mean.
 *
 * On both sides the first failure sticks: later calls do nothing, and a reader's give zeros. So it
 * is enough to look at `err` before acting. Nothing here logs. */
#ifndef FS_REPLICA_STREAM_H
#define FS_REPLICA_STREAM_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define STREAM_PIECE_MAX (UINT32_C(1) << 20)

/* `take` returns 0 or a negative errno. */
struct stream_sink {
    int (*take)(void *arg, const void *data, size_t len);
    void *arg;
};

/* `give` sets *done to at least 1, or to 0 at the end, and returns 0 or a negative errno. */
struct stream_source {
    int (*give)(void *arg, void *data, size_t len, size_t *done);
    void *arg;
};

struct stream_piece {
    uint8_t *frame; /* Its head, its bytes and its checksum. */
    size_t len;     /* Of its bytes. */
    uint64_t number;
    uint32_t crc; /* Of the one before. */
};

struct stream_out {
    struct stream_sink sink;
    struct stream_piece piece;
    int err;
};

void stream_out_open(struct stream_out *out, struct stream_sink sink);
void stream_out_close(struct stream_out *out); /* Drops what has not been flushed. */

void stream_put(struct stream_out *out, const void *data, size_t len);
void stream_put_uint(struct stream_out *out, uint64_t value, unsigned width);

/* Instead of stream_put, to save a copy: where the next bytes go, and then that they are there.
 * *len is lowered to what fits, which is at least 1. */
void *stream_room(struct stream_out *out, size_t *len);
void stream_filled(struct stream_out *out, size_t len);

void stream_flush(struct stream_out *out); /* End the piece. */

/* The errors of a reader, beside those of its source. */
#define STREAM_CUT (-ENODATA)
#define STREAM_DAMAGED (-EBADMSG)
#define STREAM_FOREIGN (-EMEDIUMTYPE)
#define STREAM_NEWER (-EPROTONOSUPPORT)
#define STREAM_INVALID (-EPROTO) /* Its checksums hold, but no sender writes such a thing. */

struct stream_in {
    struct stream_source source;
    struct stream_piece piece;
    size_t used; /* Of the piece's bytes. */
    int err;
    const char *why; /* Of STREAM_INVALID. */
};

/* This reads the stream's first bytes. */
void stream_in_open(struct stream_in *in, struct stream_source source);
void stream_in_close(struct stream_in *in);

/* These give only bytes whose piece has been checked. */
void stream_get(struct stream_in *in, void *data, size_t len);
uint64_t stream_get_uint(struct stream_in *in, unsigned width);

/* The same without a copy. *len is lowered to what lies together, which is 0 after a failure. They
 * last until the next call. */
const void *stream_take(struct stream_in *in, size_t *len);

/* Fail with STREAM_INVALID unless `valid`. */
void stream_require(struct stream_in *in, bool valid, const char *why);

/* Fail unless the source has ended here. */
void stream_expect_end(struct stream_in *in);

#endif
