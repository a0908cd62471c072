/* Writing and checking frames. docs/format.md gives their bytes. */
#include "fs/format/frame.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* Where the head's fields lie. The magic word fills the bytes before the first. */
enum {
    CRC_AT = 8,
    VERSION_AT = 12,
    VOLUME_AT = 16,
    LENGTH_AT = 24
};

/* The checksum covers all that follows it, but not the padding. */
static uint32_t frame_crc(const uint8_t *frame, size_t body_len)
{
    return crc32c(0, frame + VERSION_AT, FRAME_HEAD_BYTES - VERSION_AT + body_len);
}

struct slice frame_wrap(const char *magic, unsigned version, uint64_t volume,
                        const struct writer *body)
{
    size_t len = FRAME_HEAD_BYTES + body->len, padded = round_up(len, BUF_ALIGN);
    struct buf *buf = buf_new(padded);

    assert(version > 0);
    memcpy(buf->data, magic, CRC_AT);
    bytes_store(buf->data + VERSION_AT, version, 4);
    bytes_store(buf->data + VOLUME_AT, volume, 8);
    bytes_store(buf->data + LENGTH_AT, body->len, 8);
    memcpy(buf->data + FRAME_HEAD_BYTES, body->data, body->len);
    memset(buf->data + len, 0, padded - len);
    bytes_store(buf->data + CRC_AT, frame_crc(buf->data, body->len), 4);
    return (struct slice){buf, 0, padded};
}

size_t frame_unpadded_len(struct slice frame)
{
    return FRAME_HEAD_BYTES + bytes_load(slice_data(frame) + LENGTH_AT, 8);
}

static unsigned newest_version(const char *magic)
{
    return strcmp(magic, FRAME_LABEL) == 0 ? LABEL_VERSION : FORMAT_NEWEST;
}

int frame_open(const char *magic, const uint8_t *data, size_t len, struct frame *out)
{
    if (len < FRAME_HEAD_BYTES || memcmp(data, magic, CRC_AT) != 0)
        return -EBADMSG;
    uint64_t body_len = bytes_load(data + LENGTH_AT, 8);
    if (body_len > len - FRAME_HEAD_BYTES ||
        bytes_load(data + CRC_AT, 4) != frame_crc(data, body_len))
        return -EBADMSG;
    out->version = (unsigned)bytes_load(data + VERSION_AT, 4);
    out->volume = bytes_load(data + VOLUME_AT, 8);
    out->body = (struct reader){data + FRAME_HEAD_BYTES, body_len, false};
    out->padded_len = round_up(FRAME_HEAD_BYTES + body_len, BUF_ALIGN);
    /* The version is believed only after the checksum, or damage could pass for a newer format. */
    if (out->version > newest_version(magic))
        return -EPROTONOSUPPORT;
    return out->version == 0 ? -EBADMSG : 0;
}
