#include "fs/crypt/cost.h"

/* What libsodium calls moderate: about half a second. */
struct cost cost_of_new_slot(void)
{
    return (struct cost){.passes = 3, .memory_kib = 256 * 1024};
}
