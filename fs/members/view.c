/* The copy is made in one hold of `state`, so that its parts agree with each other. */
#include "fs/members/view.h"

#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"

#include <stdlib.h>
#include <string.h>

static void describe_locked(const struct members *members, unsigned slot, struct member_view *out)
{
    const struct root_member *entry = &members->root.members[slot];
    const struct member *member = &members->in_slot[slot];

    assert_held(&members->state);
    *out = (struct member_view){
        .location = mem_printf("%s", entry->location),
        .node = member->node,
        .successor = root_find_uuid(&members->root, entry->successor),
        .unlabelled = member->unlabelled,
        .disk_failed = member->disk_failed,
        .write_denied = member->write_denied,
        .write_err = member->write_err,
        .disk = member->disk,
        .drive = member->drive,
        .free_bytes = member->free_bytes,
        .journal_bytes = member->journal_bytes,
        .has_journal_room =
            (members->up & BIT(slot)) && space_has_journal_room_locked(members, slot),
        .io_errors = member->io_errors,
        .checksum_errors = member->checksum_errors,
    };
    memcpy(out->why_down, member->why, MEMBER_WHY_BYTES);
    memcpy(out->last_error, member->last_error, MEMBER_WHY_BYTES);
    memcpy(out->why_unlistable, member->unlistable.why, MEMBER_WHY_BYTES);
}

struct members_view *members_describe(struct members *members)
{
    struct members_view *view = mem_zalloc(1, sizeof *view);

    mutex_lock(&members->state);
    view->sets = members_sets_locked(members);
    view->shape = members->root.shape;
    view->shard_bytes = members->root.shard_bytes;
    FOR_EACH_BIT (slot, view->sets.all)
        describe_locked(members, slot, &view->in_slot[slot]);
    mutex_unlock(&members->state);
    return view;
}

void members_view_free(struct members_view *view)
{
    FOR_EACH_BIT (slot, view->sets.all)
        free(view->in_slot[slot].location);
    free(view);
}
