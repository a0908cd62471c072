/* ChaCha20-Poly1305 as in RFC 8439, by OpenSSL. For this folder, which chooses the keys. */
#ifndef FS_CRYPT_AEAD_H
#define FS_CRYPT_AEAD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define AEAD_KEY_BYTES 32
#define AEAD_TAG_BYTES 16

enum aead_direction {
    AEAD_DECRYPT,
    AEAD_ENCRYPT,
};

/* One key, for one direction and one thread at a time. */
struct aead;

/* -EOPNOTSUPP, with a message, if OpenSSL does not offer the cipher, as in FIPS mode. It must have
 * succeeded before the others are called. */
int aead_prepare(void);

/* The key is copied, and aead_free wipes the copy. */
struct aead *aead_new(const uint8_t key[AEAD_KEY_BYTES], enum aead_direction direction);
void aead_free(struct aead *aead);

/* Bytes that stay clear, and that the tag covers too. */
struct aead_clear {
    const uint8_t *data;
    size_t len;
};

/* `out` gets `len` bytes and then the tag. It is `plain`, or does not overlap it. The nonce is
 * `number`, which must be higher at each call: the process dies rather than use one twice. */
void aead_encrypt(struct aead *aead, uint64_t number, struct aead_clear clear, const uint8_t *plain,
                  size_t len, uint8_t *out);

/* The reverse: `stored` is `len` bytes and then the tag. If that fails, `out` is zeroed. */
bool aead_decrypt(struct aead *aead, uint64_t number, struct aead_clear clear,
                  const uint8_t *stored, size_t len, uint8_t *out)
    __attribute__((warn_unused_result));

#endif
