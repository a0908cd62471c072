/* The calls follow "AEAD Interface" in EVP_EncryptInit(3). Once the cipher has been fetched, they
 * can fail only for want of memory, or at the last step of decrypting, for a wrong tag. */
#include "fs/crypt/aead.h"

#include "fs/base/bytes.h"
#include "fs/base/log.h"
#include "fs/base/util.h"

#include <assert.h>
#include <errno.h>
#include <limits.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

#define NONCE_BYTES 12

struct aead {
    EVP_CIPHER_CTX *context;
    enum aead_direction direction;
    uint64_t unused_from; /* Nothing has been encrypted with this number or a higher one. */
};

static EVP_CIPHER *algorithm; /* Fetched once, since that costs more than encrypting a page. */

static void fetch_algorithm(void)
{
    algorithm = EVP_CIPHER_fetch(NULL, "ChaCha20-Poly1305", NULL);
}

int aead_prepare(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    if (pthread_once(&once, fetch_algorithm) != 0 || !algorithm)
        return log_fail(-EOPNOTSUPP, "encryption needs ChaCha20-Poly1305, which OpenSSL does not "
                                     "offer as it is configured here");
    return 0;
}

static void must(int result)
{
    if (result <= 0)
        die("OpenSSL has failed");
}

struct aead *aead_new(const uint8_t key[AEAD_KEY_BYTES], enum aead_direction direction)
{
    struct aead *aead = mem_zalloc(1, sizeof *aead);

    assert(algorithm);
    aead->direction = direction;
    aead->context = EVP_CIPHER_CTX_new();
    if (!aead->context)
        die("out of memory");
    must(EVP_CipherInit_ex2(aead->context, algorithm, key, NULL, direction == AEAD_ENCRYPT, NULL));
    return aead;
}

void aead_free(struct aead *aead)
{
    if (aead)
        EVP_CIPHER_CTX_free(aead->context);
    free(aead);
}

/* Pass one message through the cipher, and return what its last step says. */
static int run(struct aead *aead, uint64_t number, struct aead_clear clear, const uint8_t *in,
               size_t len, uint8_t *out)
{
    uint8_t nonce[NONCE_BYTES] = {0};
    int done = 0, rest = 0;

    if (len > INT_MAX || clear.len > INT_MAX)
        die("a message is too long to encrypt");
    bytes_store(nonce, number, sizeof number);
    must(EVP_CipherInit_ex2(aead->context, NULL, NULL, nonce, -1, NULL));
    if (clear.len)
        must(EVP_CipherUpdate(aead->context, NULL, &rest, clear.data, (int)clear.len));
    if (len)
        must(EVP_CipherUpdate(aead->context, out, &done, in, (int)len));
    must((size_t)done == len); /* A stream cipher holds nothing back. */
    return EVP_CipherFinal_ex(aead->context, out + done, &rest);
}

void aead_encrypt(struct aead *aead, uint64_t number, struct aead_clear clear, const uint8_t *plain,
                  size_t len, uint8_t *out)
{
    if (aead->direction != AEAD_ENCRYPT || number < aead->unused_from || number == UINT64_MAX)
        die("a nonce was about to be used twice");
    aead->unused_from = number + 1;
    must(run(aead, number, clear, plain, len, out));
    must(EVP_CIPHER_CTX_ctrl(aead->context, EVP_CTRL_AEAD_GET_TAG, AEAD_TAG_BYTES, out + len));
}

bool aead_decrypt(struct aead *aead, uint64_t number, struct aead_clear clear,
                  const uint8_t *stored, size_t len, uint8_t *out)
{
    uint8_t tag[AEAD_TAG_BYTES];

    assert(aead->direction == AEAD_DECRYPT);
    memcpy(tag, stored + len, sizeof tag);
    must(EVP_CIPHER_CTX_ctrl(aead->context, EVP_CTRL_AEAD_SET_TAG, sizeof tag, tag));
    if (run(aead, number, clear, stored, len, out) > 0)
        return true;
    memset(out, 0, len);
    return false;
}
