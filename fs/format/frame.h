/* The wrapping that labels, roots and journal records share: a magic word, the format version, the
 * volume, a length and a checksum. Pure. */
#ifndef FS_FORMAT_FRAME_H
#define FS_FORMAT_FRAME_H

#include "fs/base/buf.h"
#include "fs/base/bytes.h"

#define FRAME_HEAD_BYTES 32
#define FRAME_LABEL "PIGGYLBL"
#define FRAME_ROOT "PIGGYROT"
#define FRAME_RECORD "PIGGYREC"

struct frame {
    uint64_t volume;
    struct reader body;
    size_t padded_len; /* Of the whole frame, in whole blocks. */
};

/* Wrap `body`, and pad it with zeros to whole blocks. The caller unrefs the result. */
struct slice frame_wrap(const char *magic, uint64_t volume, const struct writer *body);
size_t frame_unpadded_len(struct slice frame); /* Of what frame_wrap gave. */

/* -EBADMSG unless `data` starts with a whole, sound frame; -EPROTONOSUPPORT for a sound one of a
 * newer format, whose `volume` is still set. */
int frame_open(const char *magic, const uint8_t *data, size_t len, struct frame *out);

#endif
