/* What a guess at a passphrase costs, behind a seam that tests replace at link time. */
#ifndef FS_CRYPT_COST_H
#define FS_CRYPT_COST_H

#include <stdint.h>

/* Argon2id's parameters. It has one lane. */
struct cost {
    uint32_t passes, memory_kib;
};

/* A stored cost is read before any tag can be checked, so one outside these is taken for damage. */
#define COST_PASSES_MAX 16
#define COST_MEMORY_KIB_MIN 8
#define COST_MEMORY_KIB_MAX (1024 * 1024)

struct cost cost_of_new_slot(void);

#endif
