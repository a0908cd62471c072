/* Linked in place of fs/crypt/cost.c, so that a key slot takes microseconds. A slot stores its
 * cost, so the real program opens these just as quickly. */
#include "fs/crypt/cost.h"

struct cost cost_of_new_slot(void)
{
    return (struct cost){.passes = 1, .memory_kib = COST_MEMORY_KIB_MIN};
}
