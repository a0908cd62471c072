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
        members->bypassed_by_all = members->bypassed_by_any = root_bypassed(root);
}

/* Those that are flagged as absent, and have since been given a root of this epoch. Until the epoch
 * is settled, the flags still speak of the one before. */
static uint64_t no_longer_absent_locked(const struct members *members)
{
    assert_held(&members->admin);
    assert_held(&members->state);

    uint64_t back = 0;

    if (!members->writable)
        return 0;
    FOR_EACH_BIT (slot, members->up & root_members_with(&members->root, MEMBER_ABSENT))
        if (!members->in_slot[slot].root_stale)
            back |= BIT(slot);
    return back;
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
    FOR_EACH_BIT (slot, no_longer_absent_locked(members))
        members->root.members[slot].flags &= ~(unsigned)MEMBER_ABSENT;
}

bool members_flags_changed(struct members *members)
{
    const struct root *root = &members->root;

    mutex_lock(&members->state);
    uint64_t all = root_members(root);
    bool changed = (members->faulty & all) != root_members_with(root, MEMBER_FAULTY) ||
                   (members->suspect & all) != root_members_with(root, MEMBER_SUSPECT) ||
                   (members->offline & all) != root_members_with(root, MEMBER_OFFLINE) ||
                   (members->up & root_bypassed(root)) || no_longer_absent_locked(members);
    mutex_unlock(&members->state);
    return changed;
}
