/* The work on labels and roots that checking, opening and creating a volume do. It holds `admin`
 * throughout, so that no root is published in the meantime. */
#include "fs/members/labels.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/attach.h"
#include "fs/members/enlist.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/search.h"
#include "fs/members/table.h"

#include <errno.h>

/* Read the label. One that cannot be read is bad too. */
static bool label_is_bad(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    struct label label;

    return identify_label(members->in_slot[slot].node, &label) || label.volume != members->volume ||
           label.uuid != members->root.members[slot].uuid;
}

enum root_demand {
    ANY_SOUND_ROOT,
    CURRENT_ROOT,
};

static bool root_is_bad(struct members *members, unsigned slot, enum root_demand demand)
{
    assert_held(&members->admin);

    struct root root;

    bool bad = identify_root(members, members->in_slot[slot].node, &root) ||
               root.volume != members->volume ||
               (demand == CURRENT_ROOT && root_compare(&root, &members->root) != ROOT_SAME);
    root_free(&root);
    return bad;
}

uint64_t members_count_faults(struct members *members, bool strict, bool quiet)
{
    uint64_t faults = 0;

    mutex_lock(&members->admin);
    struct member_sets sets = members_sets(members);

    /* A member that fails is emptied and let go, and gets no new roots from then on. Status tells
     * of it; the volume itself has no fault for that. */
    FOR_EACH_BIT (slot, sets.all & ~sets.released) {
        const char *location = members->root.members[slot].location;
        enum root_demand demand = ANY_SOUND_ROOT;
        if (strict && !(sets.failing & BIT(slot)))
            demand = CURRENT_ROOT;

        bool up = members_sets(members).up & BIT(slot);
        const char *fault = NULL;
        if (!up)
            fault = "is missing";
        else if (label_is_bad(members, slot))
            fault = "has a damaged label";
        else if (root_is_bad(members, slot, demand))
            fault = "has a damaged or outdated root";
        if (fault)
            faults++;
        mutex_lock(&members->state);
        if (fault && !quiet)
            log_error("node %s %s%s%s", location, fault, up ? "" : ": ",
                      up ? "" : members->in_slot[slot].why);
        mutex_unlock(&members->state);
    }
    mutex_unlock(&members->admin);
    return faults;
}

void members_fix(struct members *members)
{
    bool publishing = false;

    /* These log what fails, and the count that follows finds it again. */
    mutex_lock(&members->admin);
    FOR_EACH_BIT (slot, members_sets(members).up) {
        if (label_is_bad(members, slot))
            (void)attach_relabel(members, slot);
        if (root_is_bad(members, slot, CURRENT_ROOT))
            publishing = true;
    }

    /* Publishing stops retrying once enough members have the root. Try the others once more. */
    if (publishing && publish_root(members) == 0) {
        FOR_EACH_BIT (slot, members_sets(members).up) {
            struct member *member = &members->in_slot[slot];

            if (member->root_stale && publish_to_node(members, member->node) == 0)
                member->root_stale = false;
        }
    }
    mutex_unlock(&members->admin);
}

unsigned members_fix_missing_labels(struct members *members)
{
    unsigned fixed = 0;

    mutex_lock(&members->admin);
    FOR_EACH_BIT (slot, members_sets(members).up) {
        if (!members->in_slot[slot].unlabelled)
            continue;
        if (attach_relabel(members, slot))
            member_mark_down(members, member_get(members, slot), "its label cannot be written");
        else
            fixed++;
    }
    mutex_unlock(&members->admin);
    return fixed;
}

int members_label_all(struct members *members)
{
    int err = 0;

    mutex_lock(&members->admin);
    FOR_EACH_BIT (slot, root_members(&members->root)) {
        err = search_and_remake(members, slot, 0);
        if (err == -ENODEV)
            log_error("cannot make node %s: %s", members->root.members[slot].location,
                      members->in_slot[slot].why);
        if (err)
            break;
    }
    mutex_unlock(&members->admin);
    return err;
}

void members_erase_all(struct members *members)
{
    mutex_lock(&members->admin);
    FOR_EACH_BIT (slot, members_sets(members).up)
        if (enlist_erase(members->in_slot[slot].node))
            log_warn("cannot empty %s again", members->root.members[slot].location);
    mutex_unlock(&members->admin);
}
