#include "fs/crypt/passphrase.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/crypt/secret.h"

#include <assert.h>
#include <errno.h>
#include <sodium.h>
#include <stdalign.h>
#include <string.h>

#define REMEMBERED 32 /* The slots of several roots. */

_Static_assert(PASSPHRASE_SALT_BYTES == crypto_pwhash_argon2id_SALTBYTES, "libsodium fixes it");

struct stretched {
    struct stretching how; /* Its cost is zero while there is no key. */
    uint8_t key[AEAD_KEY_BYTES];
};

/* In memory from secret_new. */
struct passphrase {
    struct stretched stretched[REMEMBERED];
    unsigned next; /* The one to be replaced next. */
    size_t len;
    char bytes[];
};

struct passphrase *passphrase_new(const void *bytes, size_t len)
{
    assert(len > 0 && len <= PASSPHRASE_BYTES_MAX);

    struct passphrase *passphrase =
        secret_new(round_up(sizeof *passphrase + len, alignof(struct passphrase)));
    passphrase->len = len;
    memcpy(passphrase->bytes, bytes, len);
    return passphrase;
}

void passphrase_free(struct passphrase *passphrase)
{
    secret_free(passphrase);
}

bool passphrase_equal(const struct passphrase *a, const struct passphrase *b)
{
    return a->len == b->len && sodium_memcmp(a->bytes, b->bytes, a->len) == 0;
}

static const uint8_t *recall(const struct passphrase *passphrase, const struct stretching *how)
{
    assert(how->cost.passes > 0);
    for (unsigned i = 0; i < REMEMBERED; i++) {
        const struct stretching *known = &passphrase->stretched[i].how;

        if (known->cost.passes == how->cost.passes &&
            known->cost.memory_kib == how->cost.memory_kib &&
            memcmp(known->salt, how->salt, sizeof how->salt) == 0)
            return passphrase->stretched[i].key;
    }
    return NULL;
}

bool passphrase_remembers(const struct passphrase *passphrase, const struct stretching *how)
{
    return recall(passphrase, how) != NULL;
}

int passphrase_stretch(struct passphrase *passphrase, const struct stretching *how,
                       const uint8_t **key)
{
    *key = recall(passphrase, how);
    if (*key)
        return 0;

    struct stretched *result = &passphrase->stretched[passphrase->next];
    result->how = (struct stretching){0};

    /* The parameters are within libsodium's limits, so only the memory can be lacking. */
    if (crypto_pwhash_argon2id(result->key, sizeof result->key, passphrase->bytes, passphrase->len,
                               how->salt, how->cost.passes, (size_t)how->cost.memory_kib * KIB,
                               crypto_pwhash_argon2id_ALG_ARGON2ID13) != 0)
        return log_fail(-ENOMEM, "a passphrase takes %u MiB of memory to use, and that is not free",
                        (unsigned)div_up(how->cost.memory_kib, 1024));
    result->how = *how;
    passphrase->next = (passphrase->next + 1) % REMEMBERED;
    *key = result->key;
    return 0;
}
