/* Putting off work that has failed on a segment. Without that, a segment that cannot be rebuilt or
 * moved would be read again in every pass. Delays are kept in memory only. */
#include "fs/heal/delay.h"

#include "fs/base/clock.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/table.h"

/* A map's value holds two numbers: how often the delay has doubled in its lowest bits, and the time
 * at which it ends in the rest. */
#define DOUBLING_BITS 4
#define DOUBLINGS_MAX 13 /* To at most 23 hours. */
#define FIRST_MS UINT64_C(5000)

/* If the work has not failed again this long after a delay's end, the next one is short again. */
#define FORGOTTEN_MS (UINT64_C(3600) * 1000)

static uint64_t end_of(uint64_t value)
{
    return value >> DOUBLING_BITS;
}

static void note_end(struct heal *heal, uint64_t end_ms)
{
    struct delays *delays = &heal->delays;

    assert_held(&heal->lock);
    if (delays->next_end_ms == 0 || end_ms < delays->next_end_ms)
        delays->next_end_ms = end_ms;
}

void delay_start(struct heal *heal, enum chore chore, uint64_t segment)
{
    struct map *map = &heal->delays.segments[chore];
    uint64_t now = clock_ms();

    mutex_lock(&heal->lock);
    uint64_t last = map_get(map, segment), doublings = 0;
    if (last && now < end_of(last) + FORGOTTEN_MS)
        doublings = min_u64((last & low_bits(DOUBLING_BITS)) + 1, DOUBLINGS_MAX);
    /* Every end costs a pass of repair, so delays of one length end together. */
    uint64_t end_ms = round_up(now + (FIRST_MS << doublings), FIRST_MS << doublings);
    map_set(map, segment, end_ms << DOUBLING_BITS | doublings);
    note_end(heal, end_ms);
    mutex_unlock(&heal->lock);
}

void delay_note_helpers(struct heal *heal, uint64_t segment, uint64_t bad)
{
    if (!bad)
        return;
    mutex_lock(&heal->lock);
    uint64_t before = map_get(&heal->delays.bad_helpers, segment);
    map_set(&heal->delays.bad_helpers, segment, before | bad);
    mutex_unlock(&heal->lock);
    if (before & bad)
        delay_start(heal, CHORE_REPAIR, segment);
}

bool delay_is_running(struct heal *heal, enum chore chore, uint64_t segment)
{
    mutex_lock(&heal->lock);
    uint64_t value = map_get(&heal->delays.segments[chore], segment);
    mutex_unlock(&heal->lock);
    return clock_ms() < end_of(value);
}

bool delay_is_remembered(struct heal *heal, enum chore chore, uint64_t segment)
{
    mutex_lock(&heal->lock);
    uint64_t value = map_get(&heal->delays.segments[chore], segment);
    mutex_unlock(&heal->lock);
    return value != 0;
}

uint64_t delay_count(struct heal *heal, enum chore chore)
{
    mutex_lock(&heal->lock);
    uint64_t count = heal->delays.segments[chore].count;
    mutex_unlock(&heal->lock);
    return count;
}

/* Drop the delays that ended long ago, and note when the others end. */
static void forget_old_delays(struct heal *heal, struct map *map, uint64_t now)
{
    struct map kept = {0};
    struct map_entry entry;
    size_t cursor = 0;

    assert_held(&heal->lock);
    while (map_next(map, &cursor, &entry)) {
        if (now < end_of(entry.value) + FORGOTTEN_MS)
            map_set(&kept, entry.key, entry.value);
        if (now < end_of(entry.value))
            note_end(heal, end_of(entry.value));
    }
    map_clear(map);
    *map = kept;
}

void delay_review(struct heal *heal, bool all)
{
    uint64_t attaches = members_sets(heal->members).attaches, now = clock_ms();
    struct delays *delays = &heal->delays;

    mutex_lock(&heal->lock);
    /* A member that has come up may have the shards or the room that the work lacked. */
    if (attaches != delays->attaches)
        all = true;
    delays->attaches = attaches;
    bool ended = delays->next_end_ms && (all || now >= delays->next_end_ms);
    if (ended)
        delays->next_end_ms = 0;
    if (all)
        map_clear(&delays->bad_helpers);
    for (enum chore chore = 0; chore < CHORE_COUNT; chore++) {
        if (all)
            map_clear(&delays->segments[chore]);
        else if (ended)
            forget_old_delays(heal, &delays->segments[chore], now);
    }
    mutex_unlock(&heal->lock);
    if (ended)
        members_note_change(heal->members);
}
