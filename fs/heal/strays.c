/* Deleting a file for being in no row. Users go on writing meanwhile, and owners copy nodes about,
 * so each is looked at twice. */
#include "fs/heal/strays.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/store.h"

#include <errno.h>

int strays_read_volume(struct heal *heal, struct shard_id shard, uint64_t *volume)
{
    struct member_ref ref = member_get(heal->members, shard.slot);
    struct slice block = {buf_new(BLOCK_BYTES), 0, BLOCK_BYTES};
    char name[NODE_NAME_BYTES];

    shard_name(shard, name);
    struct node_io *io = ref.node ? node_read(ref.node, name, 0, block) : NULL;
    int err = member_wait(heal->members, ref, io, MEMBER_READ);
    *volume = err ? 0 : shard_volume(slice_data(block), node_io_len(io));
    node_io_free(io);
    buf_unref(block.buf);
    return err;
}

/* Whether no row needs the shard. A misplaced shard of a segment that lacks some may yet be of use
 * to a person, so it does not count. */
static bool is_stray(struct heal *heal, struct shard_id shard)
{
    struct segment segment;

    store_assert_locked(heal->store);
    int err = catalog_get(heal->catalog, shard.segment, &segment);
    if (catalog_is_writing(heal->catalog, shard.segment))
        return false;
    if (err)
        return err == -ENOENT;
    return !segment_holds(&segment, shard) && !damage_all(damage_of(heal->members, &segment));
}

/* Somebody may be copying or moving another node's files here. A shard of another volume is not
 * ours to delete, and one that belongs on another member may be gone from there. */
static bool may_delete(struct heal *heal, struct shard_id stray)
{
    struct segment segment;
    uint64_t volume;

    int err = strays_read_volume(heal, stray, &volume);
    if (err == -ENODEV || node_error_is_shortage(err) ||
        (volume && volume != members_volume(heal->members)))
        return false;

    store_lock(heal->store);
    bool in_use = !catalog_get(heal->catalog, stray.segment, &segment) &&
                  segment.salt == stray.salt && stray.index < segment_width(&segment);
    store_unlock(heal->store);
    if (!in_use)
        return true;

    /* It is a second copy only if the first can be read where the row puts it. */
    err = strays_read_volume(heal, shard_id_of(&segment, stray.index), &volume);
    return !err && volume == members_volume(heal->members);
}

int strays_discard(struct heal *heal, const struct strays *strays, struct inventory_counts *counts)
{
    assert_held(&heal->inventory_lock);

    /* If two disks have been swapped, all their shards look like strays. The probe takes a member
     * down that has another's label by now. */
    if (strays->count)
        members_probe_those_up(heal->members);
    for (size_t i = 0; i < strays->count; i++) {
        struct shard_id shard = strays->at[i];

        if (heal->cancelled)
            return -ECANCELED;
        store_lock(heal->store);
        bool stray = is_stray(heal, shard);
        store_unlock(heal->store);
        if (!stray)
            continue;
        if (!may_delete(heal, shard)) {
            counts->unknown++;
            continue;
        }

        /* The lock was given up for the reads, so the row is checked once more. */
        counts->strays++;
        store_lock(heal->store);
        if (store_writable(heal->store) && is_stray(heal, shard))
            catalog_add_garbage(heal->catalog, shard);
        store_unlock(heal->store);
    }
    return 0;
}
