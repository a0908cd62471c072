#include "tests/sim/truth.h"

#include "fs/format/record.h"
#include "tests/sim/life.h"
#include "tests/sim/peek.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define GRACE_MS 5000 /* For noticing a disk that fails every call, or is gone. */

static bool fails_every_call(const struct disk *disk)
{
    return disk->unplugged || disk->hung || disk->dead;
}

uint64_t truth_excused_slots(uint64_t now_ms)
{
    uint64_t excused = 0;

    FOR_EACH_BIT (slot, life.members & life_filled_slots()) {
        const struct disk *disk = mounts[slot];

        if (now_ms < disk->failed_ms + GRACE_MS ||
            (disk->damage == DAMAGE_HIDDEN && !fails_every_call(disk)))
            excused |= BIT(slot);
    }
    return excused;
}

/* A file that the user may not open is whole, and comes back with the permission. */
static bool is_unreadable(const struct inode *inode)
{
    const struct flaw *flaw = inode_flaw(inode);

    if (!flaw || flaw->fault == FAULT_DENIED)
        return false;
    return flaw->stops_opening || !inode->is_dir;
}

/* NULL unless the object is in the slot's node, and can be read there. */
static struct inode *find_readable(unsigned slot, const char *name)
{
    const struct disk *disk = mounts[slot];
    char path[NODE_NAME_BYTES];

    if (!disk || fails_every_call(disk) || disk->dead_but_cached)
        return NULL;
    struct inode *at = inode_find(disk->root, "node");

    memcpy(path, name, strlen(name) + 1);
    for (char *rest = path, *part; at && (part = strsep(&rest, "/"));) {
        at = inode_find(at, part);
        if (at && is_unreadable(at))
            return NULL;
    }
    return at;
}

static unsigned home_slot(const struct segment *segment, unsigned index)
{
    const char *location = peek_root(life.store)->members[segment->slot[index]].location;

    return location ? life_slot_of(location) : SLOTS;
}

struct inode *truth_shard_file(const struct segment *segment, unsigned index)
{
    unsigned slot = home_slot(segment, index);
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    return slot < SLOTS ? find_readable(slot, name) : NULL;
}

static bool shard_is_sound(const struct segment *segment, unsigned index)
{
    uint64_t volume = peek_root(life.store)->volume, head_bytes = shard_head_bytes(segment);
    struct inode *file = truth_shard_file(segment, index);

    if (!file || file->now.len < shard_file_bytes(segment))
        return false;
    if (!file->known_sound)
        file->known_sound =
            shard_head_sound(volume, segment, index, file->now.data) &&
            shard_verify(volume, segment, index, file->now.data, 0, file->now.data + head_bytes,
                         shard_file_bytes(segment) - head_bytes);
    return file->known_sound;
}

/* Opening a code is slow, and a run meets only a few. */
static unsigned tolerance_of(const struct store_shape *shape)
{
    static struct known_shape {
        struct store_shape shape;
        unsigned tolerance;
    } * known;
    static size_t count;
    pb_code *code;

    for (size_t i = 0; i < count; i++)
        if (shape_equal(&known[i].shape, shape))
            return known[i].tolerance;
    if (pb_code_open(shape->code, shape->k, shape->r, shape->alpha, &code, NULL, 0))
        fail("there is no code %s %u+%u", shape->code, shape->k, shape->r);
    known = mem_grow(known, count, sizeof *known);
    known[count] = (struct known_shape){*shape, pb_code_tolerance(code)};
    pb_code_close(code);
    return known[count++].tolerance;
}

static void weigh_segment(const struct segment *segment, const char *noun, uint64_t excused,
                          struct weakest *weakest)
{
    int margin = (int)tolerance_of(&segment->shape);
    uint64_t holders = 0;

    for (unsigned index = 0; index < segment_width(segment); index++) {
        if (shard_is_sound(segment, index))
            holders |= BIT(home_slot(segment, index));
        else if (!(excused & BIT(home_slot(segment, index))))
            margin--;
    }
    if (margin >= weakest->margin)
        return;
    *weakest = (struct weakest){.margin = margin, .holders = holders};
    snprintf(weakest->what, sizeof weakest->what, "%s %016" PRIx64 " (%u+%u)", noun, segment->id,
             segment->shape.k, segment->shape.r);
}

static int add_if_live(void *arg, const struct meta_segment *row)
{
    struct segment_list *list = arg;

    if (row->kind != META_SEGMENT_DATA || !row->live)
        return 0;
    list->segments = mem_grow(list->segments, list->count, sizeof *list->segments);
    return segment_from_row(row, &list->segments[list->count++]);
}

struct segment_list truth_live_segments(void)
{
    struct segment_list list = {0};
    int err = meta_segments(store_lock(life.store), 0, add_if_live, &list);

    store_unlock(life.store);
    if (err)
        fail("the segments cannot be listed: %s", strerror(-err));
    return list;
}

/* The shards of a checkpoint may have moved since the root was written. Loading it looks for them
 * on every node, and the row says where they are. */
static struct segment as_placed_now(const struct segment *in_root)
{
    struct meta_segment row;
    struct segment in_row;
    int err = meta_segment_get(store_lock(life.store), in_root->id, &row);

    store_unlock(life.store);
    if (err || segment_from_row(&row, &in_row) || in_row.salt != in_root->salt)
        return *in_root;
    return in_row;
}

/* The records that replay needs. holders[i] is for record `first` + i. */
struct records {
    uint64_t first, count;
    uint64_t *holders;
};

static void note_records(const struct inode *file, unsigned slot, struct records *records)
{
    const struct root *root = peek_root(life.store);
    struct record record;
    uint8_t *plain;

    for (size_t at = 0; at < file->now.len;) {
        int err =
            record_decode_with(root->key, file->now.data + at, file->now.len - at, &record, &plain);

        free(plain);
        if (err || record.offset != at) {
            at += BLOCK_BYTES;
            continue;
        }
        if (record.seq >= records->first && record.seq - records->first < records->count &&
            root_covers(root, record.epoch, record.seq))
            records->holders[record.seq - records->first] |= BIT(slot);
        at += record.padded_len;
    }
}

static void weigh_journal(uint64_t excused, struct weakest *weakest)
{
    uint64_t checkpoint_seq = peek_root(life.store)->checkpoint_seq;
    struct records records = {.first = checkpoint_seq + 1,
                              .count = sub_or_0(peek_durable_seq(life.store), checkpoint_seq)};

    records.holders = mem_zalloc(records.count + 1, sizeof *records.holders);
    FOR_EACH_BIT (slot, life.members) {
        const struct inode *journal = find_readable(slot, "journal");

        for (size_t i = 0; journal && i < journal->entry_count; i++)
            if (journal->entries[i].now)
                note_records(journal->entries[i].now, slot, &records);
    }
    for (uint64_t i = 0; i < records.count; i++) {
        int margin = (int)bit_count(records.holders[i] | excused) - 1;

        if (margin >= weakest->margin)
            continue;
        *weakest = (struct weakest){.margin = margin, .holders = records.holders[i]};
        snprintf(weakest->what, sizeof weakest->what, "journal record %" PRIu64, records.first + i);
    }
    free(records.holders);
}

struct weakest truth_find_weakest(uint64_t excused)
{
    const struct root *root = peek_root(life.store);
    struct segment_list live = truth_live_segments();
    struct weakest weakest = {.margin = SLOTS};

    for (size_t i = 0; i < live.count; i++)
        weigh_segment(&live.segments[i], "segment", excused, &weakest);
    free(live.segments);
    for (size_t i = 0; i < root->checkpoint_count; i++) {
        struct segment segment = as_placed_now(&root->checkpoint[i]);

        weigh_segment(&segment, "checkpoint segment", excused, &weakest);
    }
    weigh_journal(excused, &weakest);
    return weakest;
}
