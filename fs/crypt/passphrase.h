/* A passphrase, and the keys that Argon2id makes of it. For one thread at a time. */
#ifndef FS_CRYPT_PASSPHRASE_H
#define FS_CRYPT_PASSPHRASE_H

#include "fs/crypt/aead.h"
#include "fs/crypt/cost.h"

#define PASSPHRASE_BYTES_MAX ((size_t)1 << 20)
#define PASSPHRASE_SALT_BYTES 16

struct passphrase;

/* The bytes are copied. There are 1 to PASSPHRASE_BYTES_MAX of them. */
struct passphrase *passphrase_new(const void *bytes, size_t len);
void passphrase_free(struct passphrase *passphrase); /* Takes NULL. */
bool passphrase_equal(const struct passphrase *a, const struct passphrase *b);

struct stretching {
    struct cost cost;
    uint8_t salt[PASSPHRASE_SALT_BYTES];
};

/* *key lasts until the next call. -ENOMEM, with a message, if Argon2id cannot have its memory. One
 * command may open a volume several times, so the last results are remembered. */
int passphrase_stretch(struct passphrase *passphrase, const struct stretching *how,
                       const uint8_t **key);

/* Whether that would cost nothing. */
bool passphrase_remembers(const struct passphrase *passphrase, const struct stretching *how);

#endif
