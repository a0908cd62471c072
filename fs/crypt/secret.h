/* Memory for keys and passphrases. */
#ifndef FS_CRYPT_SECRET_H
#define FS_CRYPT_SECRET_H

#include <stddef.h>

/* Zeroed, between guard pages, and kept out of swap as far as RLIMIT_MEMLOCK allows. `size` is that
 * of a struct, so that the result is aligned for it.
 *
 * From the first call on, this process dumps no core and cannot be traced by its own user: its
 * other memory is about to hold plain bytes, and keys that are derived from this one. */
void *secret_new(size_t size) __attribute__((returns_nonnull));

void secret_free(void *secret); /* Wipes it first. Takes NULL. */

#endif
