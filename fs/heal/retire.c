/* 1. A member leaves the root only once no durable row names it and no journal file depends on it.
 * 2. Its files are deleted only once a root without it is confirmed. */
#include "fs/heal/retire.h"

#include "fs/base/util.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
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

static int find_empty(struct heal *heal, uint64_t *empty)
{
    struct survey survey;

    int err = survey_take(heal, &survey, NULL);
    FOR_EACH_BIT (id, *empty)
        if (err || survey.used_bytes[id])
            *empty &= ~BIT(id);
    return err;
}

/* With `mover` held. Segments that were placed before the drain began may still be on their way. */
static int retire(struct heal *heal, uint64_t *slots)
{
    unsigned fewest;

    store_lock(heal->store);
    int err = store_seal(heal->store, false);
    store_unlock(heal->store);
    if (!err)
        err = checkpoint_take(heal->checkpointer);
    if (!err && (err = collect_garbage(heal->store)) > 0)
        err = 0;
    if (!err)
        err = find_empty(heal, slots);
    if (!err)
        err = store_commit(heal->store);
    if (journal_short_files(heal->journal, &fewest) ||
        bit_count(members_sets(heal->members).usable) <= members_shape(heal->members).r)
        *slots = 0;
    FOR_EACH_BIT (id, *slots)
        if (!err)
            err = members_take_out(heal->members, id);
    return err;
}

int retire_drained(struct heal *heal)
{
    if (!members_sets(heal->members).draining)
        return 0;
    engine_take_mover(heal);
    uint64_t slots = members_sets(heal->members).draining;
    int err = collect_garbage(heal->store);
    if (err >= 0)
        err = find_empty(heal, &slots);
    if (!err && slots)
        err = retire(heal, &slots);
    engine_give_mover(heal);
    return err ? err : slots != 0;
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
    FOR_EACH_BIT (id, failing)
        if (survey->used_bytes[id])
            failing &= ~BIT(id);
    members_release(heal->members, failing);
}
