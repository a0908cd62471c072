/* The last step of removing or replacing a node, after repair has moved its shards away.
 *
 * 1. A member leaves the root only once no durable row names it and no journal file depends on it.
 * 2. Its files are deleted only once a root without it is confirmed. */
#include "fs/heal/retire.h"

#include "fs/base/util.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/journal_nodes.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/journal/journal.h"
#include "fs/members/change.h"
#include "fs/members/presence.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>

/* Take the members that still hold shards out of *empty; all of them on failure. */
static int keep_only_empty(struct heal *heal, enum survey_way way, uint64_t *empty)
{
    struct survey survey;

    int err = survey_take(heal, way, &survey, NULL);
    FOR_EACH_BIT (slot, *empty)
        if (err || survey.used_bytes[slot])
            *empty &= ~BIT(slot);
    return err;
}

/* An empty segment names its members until it is deleted. */
static int collect_all(struct heal *heal)
{
    int err;

    do
        err = heal->cancelled ? -ECANCELED : collect_garbage(heal->store);
    while (err > 0 && collect_is_behind(heal->store));
    return err < 0 ? err : 0;
}

/* Those of the draining members without which every segment and record still has r + 1 members. */
static uint64_t dispensable_members(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t dispensable = 0;

    if (bit_count(sets.usable) > members_shape(heal->members).r)
        return sets.draining;
    FOR_EACH_BIT (slot, sets.draining & sets.journal_only)
        if (journal_nodes_can_spare(heal, slot))
            dispensable |= BIT(slot);
    return dispensable;
}

/* Take the members in *slots, which seemed empty, out of the volume. Those that have to stay are
 * dropped from *slots. */
static int retire(struct heal *heal, uint64_t *slots)
{
    unsigned fewest;

    engine_assert_mover(heal);

    /* Segments that were placed before the drain began may still be on their way. A checkpoint then
     * makes the journal files on those members needless. */
    store_lock(heal->store);
    int err = store_seal(heal->store, false);
    store_unlock(heal->store);
    if (!err)
        err = checkpoint_take(heal->checkpointer);
    if (!err)
        err = collect_all(heal);
    /* Their files are about to be deleted, which is not done on the word of a sum. */
    if (!err)
        err = keep_only_empty(heal, SURVEY_EVERY_ROW, slots);
    if (!err)
        err = store_commit(heal->store);

    /* The journal must have all its copies, and enough members to go on having them. */
    if (journal_short_files(heal->journal, &fewest))
        *slots = 0;
    *slots &= dispensable_members(heal);
    FOR_EACH_BIT (slot, *slots)
        if (!err)
            err = members_take_out(heal->members, slot);
    return err;
}

int retire_drained(struct heal *heal)
{
    if (!members_sets(heal->members).draining)
        return 0;
    engine_take_mover(heal);
    uint64_t slots = members_sets(heal->members).draining;
    int err = collect_all(heal);
    if (!err)
        err = keep_only_empty(heal, SURVEY_QUICK, &slots);
    if (!err && slots)
        err = retire(heal, &slots);
    engine_give_mover(heal);
    if (err)
        return err;
    return slots ? 1 : 0;
}

void retire_release_emptied(struct heal *heal, const struct survey *survey)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t failing = sets.failing & sets.up & ~sets.draining & ~sets.working;
    unsigned fewest;

    if (!failing || bit_count(sets.usable) <= members_shape(heal->members).r ||
        journal_short_files(heal->journal, &fewest))
        return;
    /* Until the moves are durable, a crash would bring back rows that name those members. */
    if (store_commit(heal->store))
        return;
    FOR_EACH_BIT (slot, failing)
        if (survey->used_bytes[slot])
            failing &= ~BIT(slot);
    members_release(heal->members, failing);
    (void)journal_nodes_bypass_lost(heal); /* It logs a failure, and is tried again. */
}
