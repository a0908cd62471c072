/* Encrypting a volume's objects, each with a key of its own.
 *
 * 1. No key or nonce comes from a stored counter: ids and numbers repeat after a crash, a split, a
 *    recovery or a copy of the nodes. Whatever is encrypted gets a seed of fresh random bytes, and
 *    its key is derived from that. No call here encrypts under a seed that the caller gives.
 * 2. The key also takes in the volume, the object's kind and its place. So an object that has been
 *    moved to any other fails its tag.
 * 3. Bytes that fail their tag are never handed out. */
#ifndef FS_CRYPT_CIPHER_H
#define FS_CRYPT_CIPHER_H

#include "fs/crypt/aead.h"

#define CIPHER_NAME "chacha20-poly1305"
#define CIPHER_SEED_BYTES 24
#define CIPHER_TAG_BYTES AEAD_TAG_BYTES
#define CIPHER_TRAILER_BYTES (CIPHER_TAG_BYTES + CIPHER_SEED_BYTES)

/* The values go into the keys, and so are part of the format. */
enum cipher_kind {
    CIPHER_SEGMENT = 1,
    CIPHER_RECORD = 2,
    CIPHER_ROOT = 3,
    CIPHER_PAGE = 4,
    CIPHER_LOG_FRAME = 5,
    CIPHER_TEMPORARY_PAGE = 6,
    CIPHER_KEY_CHANGE = 7,
};

struct cipher_object {
    enum cipher_kind kind;
    uint64_t place[2];
};

/* The one random key of a volume. The key slots hold it. Any thread may use it. */
struct master_key;

int master_key_generate(uint64_t volume, struct master_key **out); /* Fails as aead_prepare does. */
void master_key_free(struct master_key *key);                      /* Takes NULL. */

/* For an object of many frames, whose numbers are the nonces. The first makes up a seed, which the
 * caller stores, and is for aead_encrypt. The second is for aead_decrypt. Call aead_free. */
struct aead *cipher_for_writing(const struct master_key *key, struct cipher_object object,
                                uint8_t new_seed[CIPHER_SEED_BYTES]);
struct aead *cipher_for_reading(const struct master_key *key, struct cipher_object object,
                                const uint8_t seed[CIPHER_SEED_BYTES]);

/* For an object in one piece, whose `len` bytes are stored with a trailer: the tag, and the seed.
 * The two buffers are the same, or do not overlap. */
void cipher_encrypt(const struct master_key *key, struct cipher_object object,
                    struct aead_clear clear, const uint8_t *plain, size_t len, uint8_t *stored);
bool cipher_decrypt(const struct master_key *key, struct cipher_object object,
                    struct aead_clear clear, const uint8_t *stored, size_t len, uint8_t *plain)
    __attribute__((warn_unused_result));

#endif
