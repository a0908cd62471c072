#include "fs/crypt/secret.h"

#include "fs/base/die.h"

#include <sodium.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>

/* The limit alone does not stop a dump that goes to a program, and the flag alone does not outlast
 * an exec or a change of user. */
static void forbid_core_dumps(void)
{
    if (setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) != 0 ||
        prctl(PR_SET_DUMPABLE, 0UL, 0UL, 0UL, 0UL) != 0)
        die("cannot turn core dumps off, so no key can be held");
}

void *secret_new(size_t size)
{
    forbid_core_dumps();

    /* It may be called again and again, and from any thread. Every other use of libsodium works on
     * a secret, and so comes after this. */
    if (sodium_init() < 0)
        die("cannot start libsodium");
    void *secret = sodium_malloc(size);
    if (!secret)
        die("out of memory");
    return memset(secret, 0, size);
}

void secret_free(void *secret)
{
    if (secret)
        sodium_free(secret);
}
