/* Encrypting the frames of a segment once they are packed, and decrypting them before they are
 * unpacked. Each packing has a key of its own, and a frame's nonce is its number. No I/O and no
 * locks. */
#ifndef FS_FORMAT_FRAME_CIPHER_H
#define FS_FORMAT_FRAME_CIPHER_H

#include "fs/crypt/cipher.h"
#include "fs/format/framing.h"
#include "fs/format/packing.h"

/* Replace what pack_frames gave for the segment with this id. Each call takes a new seed, and a new
 * buffer of framing_encrypted_length. */
void encrypt_frames(const struct master_key *key, uint64_t id, struct packed *packed);

/* Keeps the key of the last segment, for its next frame. It starts zeroed, and is for one thread.
 */
struct frame_key {
    struct aead *aead;
    uint64_t id;
    uint8_t seed[CIPHER_SEED_BYTES];
    bool tag_failed; /* For its user to set. */
};

/* Make it the key of that segment, which is encrypted. */
void frame_key_choose(struct frame_key *frame_key, const struct master_key *key, uint64_t id,
                      const struct framing *framing);
void frame_key_release(struct frame_key *frame_key);

/* Whether `stored`, which may be any bytes, passes that frame's tag. If so, `packed` has what
 * unpack_frame takes, which is shorter by the tag; if not, zeros. They do not overlap. */
bool decrypt_frame(const struct frame_key *frame_key, const struct frame_place *place,
                   const uint8_t *stored, uint8_t *packed) __attribute__((warn_unused_result));

#endif
