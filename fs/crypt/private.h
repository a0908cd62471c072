/* The master key's bytes, which nothing outside this folder sees. */
#ifndef FS_CRYPT_PRIVATE_H
#define FS_CRYPT_PRIVATE_H

#include "fs/crypt/aead.h"

/* In memory from secret_new. It never changes, so any thread may use it. */
struct master_key {
    uint64_t volume;
    uint8_t bytes[AEAD_KEY_BYTES];
};

#endif
