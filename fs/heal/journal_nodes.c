/* What the commands and repair do for journal members alone. Such a member has no shards, so it is
 * made again, drained and let go like any other that is empty. */
#include "fs/heal/journal_nodes.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/journal/journal.h"
#include "fs/members/bypass.h"
#include "fs/members/format.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"

#include <errno.h>

int journal_nodes_check_locations(struct heal *heal, const char *const *locations, unsigned count)
{
    int err = members_need_format2(heal->members, "a journal node");

    for (unsigned i = 0; i < count && !err; i++)
        if (locations[i][0] != '/')
            err = log_fail(-EINVAL,
                           "%s cannot be a journal node: a bucket cannot append, and every fsync "
                           "would wait for the network. Give a directory on an SSD",
                           locations[i]);
    return err;
}

bool journal_nodes_can_spare(struct heal *heal, unsigned slot)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t others = sets.takes_records & ~sets.draining & ~BIT(slot);

    return bit_count(others) >= members_journal_copies(heal->members);
}

int journal_nodes_bypass_lost(struct heal *heal)
{
    struct member_sets seen = members_sets(heal->members);

    if (!(seen.away & seen.journal_only))
        return 0;

    /* Records that are on none of the members that are up are in no file that we know of. Only a
     * checkpoint makes them needless. */
    if (checkpoint_is_wanted(heal->checkpointer) ||
        checkpoint_journal_is_broken(heal->checkpointer))
        return 0;
    return journal_has_all_copies(heal->journal) ? members_bypass(heal->members, seen) : 0;
}
