/* The wrapping that labels, roots and journal records share: a magic word, a version, the volume,
 * a length and a checksum. Pure. */
#ifndef FS_FORMAT_FRAME_H
#define FS_FORMAT_FRAME_H

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/crypt/cipher.h"

/* The formats of a volume. Its root, its volume file and the records that it writes carry that
 * number as their version. Labels and shards have versions of their own. */
enum {
    FORMAT_1 = 1,
    FORMAT_2 = 2,
    FORMAT_NEWEST = FORMAT_2,
};

#define FRAME_HEAD_BYTES 32
#define FRAME_LABEL "PIGGYLBL"
#define FRAME_ROOT "PIGGYROT"
#define FRAME_RECORD "PIGGYREC"
#define FRAME_FILE_HEAD "PIGGYKEY"
#define LABEL_VERSION 1

struct frame {
    unsigned version;
    uint64_t volume;
    struct reader body;
    size_t padded_len; /* Of the whole frame, in whole blocks. */
};

/* Wrap `body`, and pad it with zeros to whole blocks. The caller unrefs the result. */
struct slice frame_wrap(const char *magic, unsigned version, uint64_t volume,
                        const struct writer *body);
size_t frame_unpadded_len(struct slice frame); /* Of what frame_wrap gave. */

/* -EBADMSG unless `data` starts with a whole, sound frame; -EPROTONOSUPPORT for a sound one of a
 * version that is too new for its kind, whose `version` and `volume` are still set. */
int frame_open(const char *magic, const uint8_t *data, size_t len, struct frame *out);

/* How a frame is encrypted. The first `clear_len` bytes of its body stay clear. The tag covers
 * those too, and the version, the volume and the length. */
struct frame_encryption {
    const struct master_key *key;
    struct cipher_object object;
    size_t clear_len;
};

/* As frame_wrap. Each call takes a new seed. */
struct slice frame_wrap_encrypted(const char *magic, unsigned version, uint64_t volume,
                                  const struct writer *body, struct frame_encryption how);

/* For a frame that frame_open has just found at `data`: point its body at a plain copy, which is
 * returned for the caller to free. NULL if it fails its tag. */
uint8_t *frame_decrypt(const uint8_t *data, struct frame_encryption how, struct frame *frame);

#endif
