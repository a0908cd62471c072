/* The master key, and the keys that libsodium's BLAKE2b derives from it. cipher.h has the
 * invariants, and docs/format.md the bytes. */
#include "fs/crypt/cipher.h"

#include "fs/base/bytes.h"
#include "fs/base/die.h"
#include "fs/base/rng.h"
#include "fs/crypt/private.h"
#include "fs/crypt/secret.h"

#include <sodium.h>
#include <string.h>

/* What is hashed. Every field has a fixed length, so no two objects give the same bytes. */
enum {
    KIND_AT = CIPHER_SEED_BYTES,
    VOLUME_AT = KIND_AT + 8,
    PLACE_AT = VOLUME_AT + 8,
    INPUT_BYTES = PLACE_AT + 16,
};

int master_key_generate(uint64_t volume, struct master_key **out)
{
    int err = aead_prepare();
    if (err)
        return err;

    struct master_key *key = secret_new(sizeof *key);
    key->volume = volume;
    rng_bytes(key->bytes, sizeof key->bytes);
    *out = key;
    return 0;
}

void master_key_free(struct master_key *key)
{
    secret_free(key);
}

static struct aead *derive(const struct master_key *key, struct cipher_object object,
                           const uint8_t seed[CIPHER_SEED_BYTES], enum aead_direction direction)
{
    uint8_t input[INPUT_BYTES], derived[AEAD_KEY_BYTES];

    memcpy(input, seed, CIPHER_SEED_BYTES);
    bytes_store(input + KIND_AT, object.kind, 8);
    bytes_store(input + VOLUME_AT, key->volume, 8);
    bytes_store(input + PLACE_AT, object.place[0], 8);
    bytes_store(input + PLACE_AT + 8, object.place[1], 8);
    if (crypto_generichash_blake2b(derived, sizeof derived, input, sizeof input, key->bytes,
                                   sizeof key->bytes) != 0)
        die("libsodium has failed");
    struct aead *aead = aead_new(derived, direction);
    sodium_memzero(derived, sizeof derived);
    return aead;
}

struct aead *cipher_for_writing(const struct master_key *key, struct cipher_object object,
                                uint8_t new_seed[CIPHER_SEED_BYTES])
{
    rng_bytes(new_seed, CIPHER_SEED_BYTES);
    return derive(key, object, new_seed, AEAD_ENCRYPT);
}

struct aead *cipher_for_reading(const struct master_key *key, struct cipher_object object,
                                const uint8_t seed[CIPHER_SEED_BYTES])
{
    return derive(key, object, seed, AEAD_DECRYPT);
}

void cipher_encrypt(const struct master_key *key, struct cipher_object object,
                    struct aead_clear clear, const uint8_t *plain, size_t len, uint8_t *stored)
{
    struct aead *aead = cipher_for_writing(key, object, stored + len + CIPHER_TAG_BYTES);

    aead_encrypt(aead, 0, clear, plain, len, stored);
    aead_free(aead);
}

bool cipher_decrypt(const struct master_key *key, struct cipher_object object,
                    struct aead_clear clear, const uint8_t *stored, size_t len, uint8_t *plain)
{
    struct aead *aead = cipher_for_reading(key, object, stored + len + CIPHER_TAG_BYTES);
    bool sound = aead_decrypt(aead, 0, clear, stored, len, plain);

    aead_free(aead);
    return sound;
}
