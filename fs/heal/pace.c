/* Each disk shares its own time between users and healing: see fs/node/turns.h. That is enough
 * where the disks are what is scarce. On SSDs and buckets it is the processor or the network, which
 * no node sees, so there a pass also does less at once while users are busy. */
#include "fs/heal/pace.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/members/damage.h"
#include "fs/members/table.h"
#include "fs/store/parts.h"

#define FOREGROUND_MS 200 /* Users count as busy for this long after a read or a write. */
#define REST_MS_MAX 1000
#define US_PER_S UINT64_C(1000000)

enum urgency pace_urgency(struct heal *heal, const struct segment *segment)
{
    struct damage damage = damage_of(heal->members, segment);

    if (!damage_all(damage))
        return damage.unverified || damage.on_faulty ? URGENCY_REPAIR : URGENCY_CHORE;
    int margin = survey_margin(heal, segment, damage);
    if (margin <= 0)
        return URGENCY_LAST_CALL;
    return margin == 1 ? URGENCY_PRESSING : URGENCY_REPAIR;
}

unsigned pace_share(enum urgency urgency)
{
    static const unsigned percent[] = {
        [URGENCY_CHORE] = 10,
        [URGENCY_REPAIR] = 25,
        [URGENCY_PRESSING] = 35,
        [URGENCY_LAST_CALL] = 75,
    };

    return percent[urgency];
}

static bool users_are_busy(const struct heal *heal)
{
    uint64_t last_ms = store_foreground_ms(heal->store);

    return last_ms && clock_ms() < last_ms + FOREGROUND_MS;
}

bool pace_runs_alone(struct heal *heal, enum urgency urgency, const struct segment *segment)
{
    if (urgency == URGENCY_LAST_CALL || !users_are_busy(heal))
        return false;
    if (urgency == URGENCY_CHORE)
        return true;
    return (segment_slots(segment) & members_sets(heal->members).rotating) == 0;
}

uint64_t pace_rest_ms(enum urgency urgency, uint64_t ms)
{
    return urgency == URGENCY_CHORE ? min_u64(3 * ms / 2, REST_MS_MAX) : 0;
}

struct pace pace_begin(void)
{
    return (struct pace){.due_us = clock_us()};
}

static uint64_t cost_us(const struct heal *heal, uint64_t bytes)
{
    return heal->options.repair_rate ? bytes * US_PER_S / heal->options.repair_rate : 0;
}

void pace_charge(const struct heal *heal, struct pace *pace, uint64_t bytes)
{
    /* A slow spell may be made up for, but not with more than a second at full speed. */
    pace->due_us = max_u64(pace->due_us, sub_or_0(clock_us(), US_PER_S)) + cost_us(heal, bytes);
}

void pace_refund(const struct heal *heal, struct pace *pace, uint64_t bytes)
{
    pace->due_us = sub_or_0(pace->due_us, cost_us(heal, bytes));
}

uint64_t pace_wait_ms(const struct pace *pace)
{
    return sub_or_0(pace->due_us, clock_us()) / 1000;
}
