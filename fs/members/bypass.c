/* Setting the flag. flags.c drops it, and table.c says what follows from it. */
#include "fs/members/bypass.h"

#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/table.h"

int members_bypass(struct members *members, struct member_sets seen)
{
    bool flagged_any = false;

    mutex_lock(&members->admin);
    uint64_t unflagged = root_journal_members(&members->root) & ~root_bypassed(&members->root);

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, unflagged & seen.away & ~members->up) {
        /* One that has been up meanwhile may have taken a record. */
        if (members->in_slot[slot].attached > seen.attaches)
            continue;
        members->root.members[slot].flags |= MEMBER_BYPASSED;
        flagged_any = true;
    }
    mutex_unlock(&members->state);

    int err = flagged_any ? publish_root(members) : 0;
    mutex_unlock(&members->admin);
    if (err)
        return err;
    return flagged_any ? 1 : 0;
}
