/* Other programs write to the same disks, so our own count of free space drifts. Writers call here
 * to correct it. */
#include "fs/members/refresh.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/members/health.h"
#include "fs/members/io.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* A probe is trusted for this long, and where room is tight only for this many bytes of writes. */
#define PROBE_AGE_MS 50
#define PROBE_CLAIM_BYTES (4 * MIB)

/* A bucket is not probed for its room, since a request is slow and costs money. */
static void note_known_free(struct members *members, struct member_ref ref)
{
    uint64_t bytes;

    if (!ref.node || !node_known_free(ref.node, &bytes))
        return;
    mutex_lock(&members->state);
    members->in_slot[ref.slot].free_bytes = bytes;
    space_update_locked(members);
    mutex_unlock(&members->state);
}

static uint64_t members_without_room(struct members *members)
{
    int64_t spare[STORE_MAX_NODES];
    uint64_t full = 0, up = members_sets(members).up;

    space_spare(members, spare);
    FOR_EACH_BIT (slot, up)
        if (spare[slot] <= 0)
            full |= BIT(slot);
    return full;
}

static void take_in_probe(struct members *members, struct member_ref ref, struct node_io *io)
{
    int err = member_wait(members, ref, io, MEMBER_READ);

    if (!err && node_io_probe(io)->attached)
        space_note_probe(members, ref.slot, node_io_probe(io));

    /* The watcher will take a dead disk down in a moment. Until then, one that was full when it
     * last answered would have writes refused that the others have room for. */
    if (node_io_disk_failed(io) && (members_without_room(members) & BIT(ref.slot)))
        member_mark_lost(members, ref, io);
}

/* Only the members in `thorough` are also asked whether their disks work. */
static void refresh(struct members *members, uint64_t thorough)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t asked = 0;

    members->probed_ms = clock_ms();
    members->claimed_bytes = 0;
    FOR_EACH_BIT (slot, members_sets(members).up) {
        refs[slot] = member_get(members, slot);
        note_known_free(members, refs[slot]);
        if (refs[slot].node && !node_traits(refs[slot].node).remote) {
            ios[slot] = thorough & BIT(slot) ? node_probe(refs[slot].node)
                                             : node_probe_room(refs[slot].node);
            asked |= BIT(slot);
        }
    }
    FOR_EACH_BIT (slot, asked) {
        take_in_probe(members, refs[slot], ios[slot]);
        node_io_free(ios[slot]);
    }
}

void space_refresh(struct members *members)
{
    refresh(members, UINT64_MAX);
}

/* A writer comes here twenty times a second, and the watcher looks after the disks' health. */
void space_refresh_for(struct members *members, size_t bytes)
{
    uint64_t claimed = atomic_fetch_add(&members->claimed_bytes, bytes) + bytes;

    if (members->probed_ms + PROBE_AGE_MS < clock_ms() ||
        (claimed > PROBE_CLAIM_BYTES && members->room < TIGHT_BYTES))
        refresh(members, members_without_room(members));
}
