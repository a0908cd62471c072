/* Writing and checking frames. docs/format.md gives their bytes. */
#include "fs/format/frame.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/crypt/cipher.h"

#include <assert.h>
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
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

/* All of a frame but its body and its checksum. */
static struct slice frame_begin(const char *magic, unsigned version, uint64_t volume,
                                size_t body_len)
{
    size_t len = FRAME_HEAD_BYTES + body_len, padded = round_up(len, BUF_ALIGN);
    struct buf *buf = buf_new(padded);

    assert(version > 0);
    memcpy(buf->data, magic, CRC_AT);
    bytes_store(buf->data + VERSION_AT, version, 4);
    bytes_store(buf->data + VOLUME_AT, volume, 8);
    bytes_store(buf->data + LENGTH_AT, body_len, 8);
    memset(buf->data + len, 0, padded - len);
    return (struct slice){buf, 0, padded};
}

struct slice frame_wrap(const char *magic, unsigned version, uint64_t volume,
                        const struct writer *body)
{
    struct slice frame = frame_begin(magic, version, volume, body->len);
    uint8_t *data = slice_data(frame);

    memcpy(data + FRAME_HEAD_BYTES, body->data, body->len);
    bytes_store(data + CRC_AT, frame_crc(data, body->len), 4);
    return frame;
}

static struct aead_clear clear_part(const uint8_t *frame, size_t clear_len)
{
    return (struct aead_clear){frame + VERSION_AT, FRAME_HEAD_BYTES - VERSION_AT + clear_len};
}

struct slice frame_wrap_encrypted(const char *magic, unsigned version, uint64_t volume,
                                  const struct writer *body, struct frame_encryption how)
{
    size_t stored_len = body->len + CIPHER_TRAILER_BYTES;
    struct slice frame = frame_begin(magic, version, volume, stored_len);
    uint8_t *data = slice_data(frame);

    assert(version >= FORMAT_2 && how.clear_len <= body->len);
    memcpy(data + FRAME_HEAD_BYTES, body->data, how.clear_len);
    cipher_encrypt(how.key, how.object, clear_part(data, how.clear_len), body->data + how.clear_len,
                   body->len - how.clear_len, data + FRAME_HEAD_BYTES + how.clear_len);
    bytes_store(data + CRC_AT, frame_crc(data, stored_len), 4);
    return frame;
}

uint8_t *frame_decrypt(const uint8_t *data, struct frame_encryption how, struct frame *frame)
{
    const uint8_t *stored = data + FRAME_HEAD_BYTES;
    size_t stored_len = bytes_load(data + LENGTH_AT, 8);

    if (stored_len < how.clear_len + CIPHER_TRAILER_BYTES || stored_len > INT_MAX)
        return NULL;
    size_t len = stored_len - CIPHER_TRAILER_BYTES;
    uint8_t *plain = mem_resize(NULL, len, 1);
    memcpy(plain, stored, how.clear_len);
    if (!cipher_decrypt(how.key, how.object, clear_part(data, how.clear_len),
                        stored + how.clear_len, len - how.clear_len, plain + how.clear_len)) {
        free(plain);
        return NULL;
    }
    frame->body = (struct reader){plain, len, false};
    return plain;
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
