/* Copying the lasting flags between the root and the sets in memory. */
#include "fs/members/flags.h"

#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/private.h"
#include "fs/members/table.h"

void members_load_flags_locked(struct members *members, uint64_t slots)
{
    assert_held(&members->state);

    const struct root *root = &members->root;

    members->faulty = (members->faulty & ~slots) | (root_members_with(root, MEMBER_FAULTY) & slots);
    members->offline =
        (members->offline & ~slots) | (root_members_with(root, MEMBER_OFFLINE) & slots);

    /* An opening may have brought a member up before it read the root that calls it offline. */
    members->offline &= ~members->up;

    /* Errors that were met before this root was read still count. */
    members->suspect |= root_members_with(root, MEMBER_SUSPECT) & slots;
    members->unverified |= members->suspect & slots;

    /* This may not be a confirmed root. But an opening confirms one before it writes a record. */
    if (members->opening)
        members->bypassed_when_confirmed = root_bypassed(root);
}

void members_save_flags_locked(struct members *members)
{
    assert_held(&members->admin);
    assert_held(&members->state);

    FOR_EACH_BIT (slot, root_members(&members->root)) {
        unsigned *flags = &members->root.members[slot].flags;

        *flags &= ~(unsigned)(MEMBER_FAULTY | MEMBER_SUSPECT | MEMBER_OFFLINE);
        if (members->faulty & BIT(slot))
            *flags |= MEMBER_FAULTY;
        if (members->suspect & BIT(slot))
            *flags |= MEMBER_SUSPECT;
        if (members->offline & BIT(slot))
            *flags |= MEMBER_OFFLINE;
        if (members->up & BIT(slot))
            *flags &= ~(unsigned)MEMBER_BYPASSED;
    }
}

bool members_flags_changed(struct members *members)
{
    const struct root *root = &members->root;

    mutex_lock(&members->state);
    uint64_t all = root_members(root);
    bool changed = (members->faulty & all) != root_members_with(root, MEMBER_FAULTY) ||
                   (members->suspect & all) != root_members_with(root, MEMBER_SUSPECT) ||
                   (members->offline & all) != root_members_with(root, MEMBER_OFFLINE) ||
                   (members->up & root_bypassed(root));
    mutex_unlock(&members->state);
    return changed;
}
