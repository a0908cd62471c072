#include "fs/base/budget.h"

#include "fs/base/clock.h"

#include <assert.h>
#include <stdatomic.h>

#define AT_WORK_MS 2000 /* A part keeps its whole share for this long after it last asked. */

static const uint64_t shares[BUDGET_PARTS] = {
    [BUDGET_WRITES] = 176 * MIB,
    [BUDGET_READS] = 96 * MIB,
    [BUDGET_HEALING] = 160 * MIB,
};

static _Atomic uint64_t held[BUDGET_PARTS];
static _Atomic uint64_t at_work_until_ms[BUDGET_PARTS];

void budget_take(enum budget_part part, uint64_t bytes)
{
    held[part] += bytes;
}

void budget_give(enum budget_part part, uint64_t bytes)
{
    uint64_t before = atomic_fetch_sub(&held[part], bytes);

    assert(before >= bytes);
    (void)before;
}

uint64_t budget_held(enum budget_part part)
{
    return held[part];
}

uint64_t budget_limit(enum budget_part part)
{
    uint64_t now = clock_ms(), of_others = 0;

    at_work_until_ms[part] = now + AT_WORK_MS;
    for (enum budget_part other = 0; other < BUDGET_PARTS; other++) {
        if (other == part)
            continue;
        if (now < at_work_until_ms[other])
            of_others += max_u64(held[other], shares[other]);
        else
            of_others += held[other];
    }
    return sub_or_0(BUDGET_BYTES, of_others);
}
