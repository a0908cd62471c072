/* See claim.h. */
#include "fs/heal/claim.h"

#include "fs/base/budget.h"
#include "fs/base/util.h"
#include "fs/heal/private.h"

#include <assert.h>

/* Enough to keep a request waiting behind the running one on every disk. */
#define READING_MAX 4

/* Three codewords of 4+2. What is borrowed comes back only as tasks end, and a writer who starts
 * meanwhile must still find room for a segment. */
#define CLAIMED_BYTES_MAX (292 * MIB)

static void resize_locked(struct heal *heal, struct claim *claim, uint64_t bytes)
{
    assert_held(&heal->lock);
    budget_take(BUDGET_HEALING, bytes);
    budget_give(BUDGET_HEALING, claim->bytes);
    claim->bytes = bytes;
}

static bool has_room_locked(struct heal *heal, uint64_t bytes)
{
    uint64_t limit = min_u64(budget_limit(BUDGET_HEALING), CLAIMED_BYTES_MAX);

    assert_held(&heal->lock);
    if (heal->claims.held == 0)
        return true;
    return heal->claims.reading < READING_MAX && budget_held(BUDGET_HEALING) + bytes <= limit;
}

void claim_take(struct heal *heal, struct claim *claim, uint64_t bytes)
{
    if (claim->held) {
        claim_widen(heal, claim, bytes);
        return;
    }
    mutex_lock(&heal->lock);
    while (!has_room_locked(heal, bytes))
        cond_wait(&heal->changed, &heal->lock);
    heal->claims.held++;
    heal->claims.reading++;
    claim->held = true;
    claim->reading = true;
    resize_locked(heal, claim, bytes);
    mutex_unlock(&heal->lock);
}

void claim_widen(struct heal *heal, struct claim *claim, uint64_t bytes)
{
    assert(claim->reading);
    mutex_lock(&heal->lock);
    if (bytes > claim->bytes) {
        while (heal->claims.widened && !claim->widened)
            cond_wait(&heal->changed, &heal->lock);
        heal->claims.widened = true;
        claim->widened = true;
        resize_locked(heal, claim, bytes);
    }
    mutex_unlock(&heal->lock);
}

static void end_reading_locked(struct heal *heal, struct claim *claim, uint64_t bytes)
{
    assert_held(&heal->lock);
    if (claim->reading)
        heal->claims.reading--;
    if (claim->widened)
        heal->claims.widened = false;
    claim->reading = false;
    claim->widened = false;
    resize_locked(heal, claim, bytes);
    cond_wake(&heal->changed);
}

void claim_end_reading(struct heal *heal, struct claim *claim, uint64_t bytes)
{
    mutex_lock(&heal->lock);
    end_reading_locked(heal, claim, bytes);
    mutex_unlock(&heal->lock);
}

void claim_give(struct heal *heal, struct claim *claim)
{
    mutex_lock(&heal->lock);
    end_reading_locked(heal, claim, 0);
    if (claim->held)
        heal->claims.held--;
    claim->held = false;
    mutex_unlock(&heal->lock);
}
