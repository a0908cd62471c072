/* 1. A member leaves the root only once no durable row names it and no journal file depends on it.
 * 2. Its files are deleted only once a root without it is confirmed. */
#include "fs/heal/retire.h"

#include "fs/base/log.h"
#include "fs/heal/survey.h"
#include "fs/store/attach.h"
#include "fs/store/checkpoint.h"
#include "fs/store/enlist.h"
#include "fs/store/journal.h"
#include "fs/store/publish.h"
#include "fs/store/segments.h"
#include "fs/store/shape.h"
#include "fs/store/unsealed.h"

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

static int take_out(struct store *store, unsigned id)
{
    mutex_lock(&store->admin);
    struct node *node = member_get(store, id).node;
    mutex_lock(&store->state);
    struct root_member entry = store->root.members[id];
    store->root.members[id] = (struct root_member){0};
    store->up &= ~BIT(id);
    mutex_unlock(&store->state);

    int err = publish(store);
    int left = !err && node ? enlist_dismiss(store, node, entry.uuid) : 0;
    if (left == -EEXIST)
        log_warn("%s has another node's label, so it is not emptied", entry.location);
    else if (left)
        log_warn("cannot empty %s: the volume does not need what is left there", entry.location);
    int reset = attach_reset(store, id);
    mutex_unlock(&store->admin);
    if (!err)
        log_info("node %s has left the volume", entry.location);
    free(entry.location);
    free(entry.mount_point);
    return err ? err : reset;
}

/* With `mover` held. Segments that were placed before the drain began may still be on their way. */
static int retire(struct heal *heal, uint64_t *members)
{
    struct store *store = heal->store;
    unsigned fewest;

    store_lock(store);
    int err = unsealed_flush(store, false);
    store_unlock(store);
    if (!err)
        err = checkpoint_take(store);
    if (!err && (err = segments_reap(store)) > 0)
        err = 0;
    if (!err)
        err = find_empty(heal, members);
    if (!err)
        err = store_commit(store);
    if (journal_short_files(store, &fewest) ||
        bit_count(members_sets(store).usable) <= shape_of_volume(store).r)
        *members = 0;
    FOR_EACH_BIT (id, *members)
        if (!err)
            err = take_out(store, id);
    return err;
}

int retire_drained(struct heal *heal)
{
    if (!members_sets(heal->store).draining)
        return 0;
    engine_take_mover(heal);
    uint64_t members = members_sets(heal->store).draining;
    int err = segments_reap(heal->store);
    if (err >= 0)
        err = find_empty(heal, &members);
    if (!err && members)
        err = retire(heal, &members);
    engine_give_mover(heal);
    return err ? err : members != 0;
}
