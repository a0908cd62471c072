/* Each round of those threads costs little, but fifteen of them a second, with their probes, keep
 * an idle machine from its deeper sleep states. */
#include "fs/heal/rest.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/members/table.h"
#include "fs/store/census.h"
#include "fs/store/parts.h"

#include <errno.h>

#define QUIET_MS 15000
#define REST_MS 3000 /* A disk that dies meanwhile is noticed this much later. */

static bool has_been_quiet(struct heal *heal, struct rest *rest)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t activity = store_foreground_ms(heal->store) + members_counts(heal->members).changes +
                        census_changes(heal->census);

    /* A member that is down is watched for as closely as ever. */
    if (activity != rest->activity || !rest->since_ms || (sets.all & ~sets.up & ~sets.offline))
        *rest = (struct rest){activity, clock_ms()};
    return clock_ms() >= rest->since_ms + QUIET_MS;
}

int rest_sleep(struct heal *heal, struct rest *rest, uint64_t ms)
{
    mutex_lock(&heal->lock);
    uint64_t wakeups = heal->wakeups;
    mutex_unlock(&heal->lock);
    if (!has_been_quiet(heal, rest))
        return engine_sleep(heal, ms);

    uint64_t until_ms = clock_ms() + max_u64(ms, REST_MS);
    mutex_lock(&heal->lock);
    while (!heal->cancelled && heal->wakeups == wakeups && clock_ms() < until_ms)
        cond_wait_ms(&heal->changed, &heal->lock, sub_or_0(until_ms, clock_ms()));
    mutex_unlock(&heal->lock);
    return heal->cancelled ? -ECANCELED : 0;
}

void rest_interrupt(struct heal *heal)
{
    mutex_lock(&heal->lock);
    heal->wakeups++;
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
}
