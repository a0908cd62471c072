/* Keeping, saving and checking the sums of census.h. */
#include "fs/store/census.h"

#include "fs/base/log.h"
#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>

#define CLASSES_MAX 1024 /* Beside the mixed ones. Every save writes them all. */
#define NOTE_VERSION 2

struct census {
    bool assume_large, known;
    struct census_view sums;
    uint64_t digests[STORE_MAX_NODES][SHARD_DIRECTORIES];

    _Atomic bool large;
    _Atomic uint64_t changes;
};

struct census *census_new(bool assume_large)
{
    struct census *census = mem_zalloc(1, sizeof *census);

    census->assume_large = assume_large;
    census->large = assume_large;
    return census;
}

void census_view_free(struct census_view *view)
{
    free(view->classes);
    map_clear(&view->index);
    *view = (struct census_view){0};
}

void census_free(struct census *census)
{
    census_view_free(&census->sums);
    free(census);
}

static void forget_all(struct census *census)
{
    census_view_free(&census->sums);
    memset(census->digests, 0, sizeof census->digests);
    census->known = false;
}

static void note_change(struct census *census)
{
    census->large = census->assume_large || census->sums.totals.sealed >= CENSUS_LARGE_SEGMENTS;
    census->changes++;
}

/* A hash of what makes the class. A map takes no key 0. */
static uint64_t key_of(const struct census_class *class)
{
    const struct store_shape *shape = &class->shape;
    uint64_t key = mix_u64(class->slots);

    key = mix_u64(key ^ ((uint64_t)(unsigned)class->kind << 1 | (class->in_use ? 1 : 0)));
    key = mix_u64(key ^ ((uint64_t)shape->alpha << 32 | shape->k << 16 | shape->r));
    key = mix_u64(key ^ crc32c(0, shape->code, strlen(shape->code)));
    return max_u64(key, 1);
}

static struct census_class class_of(const struct meta_segment *row, const struct segment *segment)
{
    struct census_class class = {
        .kind = row->kind, .in_use = row->live > 0, .ids = {row->id, row->id}};

    if (segment) {
        class.shape = segment->shape;
        class.slots = segment_slots(segment);
    }
    return class;
}

static struct census_class *find_exactly(const struct census_view *view,
                                         const struct census_class *like)
{
    uint64_t place = map_get(&view->index, key_of(like));

    return place ? &view->classes[place - 1] : NULL;
}

/* No class is begun while there is a mixed one that could hold rows of it. So a row is in the mixed
 * class just if its own does not exist. */
struct census_class *census_view_find(const struct census_view *view,
                                      const struct meta_segment *row, const struct segment *segment)
{
    struct census_class like = class_of(row, segment), *found = find_exactly(view, &like);

    like.slots = 0;
    return found ? found : find_exactly(view, &like);
}

static struct census_class *add_class(struct census_view *view, struct census_class class)
{
    view->classes = mem_resize(view->classes, view->count + 1, sizeof class);
    view->classes[view->count++] = class;
    map_set(&view->index, key_of(&class), view->count);
    return &view->classes[view->count - 1];
}

static void remove_class(struct census_view *view, struct census_class *class)
{
    struct census_class *last = &view->classes[--view->count];

    map_set(&view->index, key_of(class), 0);
    if (class == last)
        return;
    *class = *last;
    map_set(&view->index, key_of(class), (uint64_t)(class - view->classes) + 1);
}

static void enter_class(struct census_view *view, const struct meta_segment *row,
                        const struct segment *segment)
{
    struct census_class *class = census_view_find(view, row, segment);

    if (!class) {
        struct census_class first = class_of(row, segment);
        if (view->count >= CLASSES_MAX)
            first.slots = 0;
        class = add_class(view, first);
    }
    class->count++;
    class->ids.first = min_u64(class->ids.first, row->id);
    class->ids.last = max_u64(class->ids.last, row->id);
}

static void leave_class(struct census_view *view, const struct meta_segment *row,
                        const struct segment *segment)
{
    struct census_class *class = census_view_find(view, row, segment);

    if (!class || row->id < class->ids.first || row->id > class->ids.last) {
        view->doubted = true;
        return;
    }
    class->count--;
    if (class->count == 0)
        remove_class(view, class);
}

/* To take a row out, its figures are multiplied by -1, and the sums wrap. */
#define ADD UINT64_C(1)
#define SUBTRACT UINT64_MAX

enum shards {
    SHARDS_TOO,
    SHARDS_UNCHANGED,
};

static void count_row(struct census *census, const struct meta_segment *row, uint64_t sign,
                      enum shards shards)
{
    struct census_totals *totals = &census->sums.totals;
    uint64_t digests[PB_MAX_SHARDS];
    struct segment segment;
    bool sealed = row->kind != META_SEGMENT_UNSEALED && !segment_from_row(row, &segment);
    uint64_t stored_bytes = sealed ? segment_live_stored_bytes(row, &segment) : row->live;

    if (sign == ADD)
        enter_class(&census->sums, row, sealed ? &segment : NULL);
    else
        leave_class(&census->sums, row, sealed ? &segment : NULL);
    totals->live_bytes += sign * row->live;
    totals->stored_bytes += sign * stored_bytes;
    totals->dead_bytes += sign * sub_or_0(sealed ? segment.length : row->length, stored_bytes);
    if (row->kind != META_SEGMENT_UNSEALED && row->live == 0)
        totals->empty += sign;
    if (!sealed)
        return;
    totals->sealed += sign;
    if (shards == SHARDS_UNCHANGED)
        return;

    uint64_t bytes = shard_file_bytes(&segment);
    shard_digests(&segment, digests);
    for (unsigned i = 0; i < segment_width(&segment); i++) {
        totals->used_bytes[segment.slot[i]] += sign * bytes;
        census->digests[segment.slot[i]][shard_directory(segment.id)] += sign * digests[i];
    }
}

static bool has_same_shards(const struct meta_segment *a, const struct meta_segment *b)
{
    return a->id == b->id && a->kind == b->kind && a->length == b->length &&
           a->layout_len == b->layout_len && memcmp(a->layout, b->layout, a->layout_len) == 0;
}

static void follow_change(void *arg, const struct meta_segment *before,
                          const struct meta_segment *after)
{
    struct census *census = arg;
    bool same = before && after && has_same_shards(before, after);
    bool was_doubted = census->sums.doubted;

    /* Adding first keeps a class of one row from being removed and begun again at every write. */
    if (after)
        count_row(census, after, ADD, same ? SHARDS_UNCHANGED : SHARDS_TOO);
    if (before)
        count_row(census, before, SUBTRACT, same ? SHARDS_UNCHANGED : SHARDS_TOO);
    if (!same || after->kind != META_SEGMENT_UNSEALED)
        note_change(census);
    if (census->sums.doubted && !was_doubted)
        log_warn(
            "the volume file's sums of its segments are wrong. The next mount counts them again");
}

static int add_row(void *arg, const struct meta_segment *row)
{
    count_row(arg, row, ADD, SHARDS_TOO);
    return 0;
}

static void follow(struct census *census, struct meta *meta)
{
    census->known = true;
    note_change(census);
    meta_watch_segments(meta, follow_change, census);
}

int census_count(struct census *census, struct meta *meta)
{
    meta_watch_segments(meta, NULL, NULL);
    forget_all(census);
    int err = meta_segments(meta, 0, add_row, census);
    if (!err)
        follow(census, meta);
    return err;
}

static int subtract_row(void *arg, const struct meta_segment *row)
{
    count_row(arg, row, SUBTRACT, SHARDS_TOO);
    return 0;
}

/* Take every row out of a copy, which has to leave nothing. */
int census_check(const struct census *census, struct meta *meta, bool *right)
{
    struct census *left = census_new(false), *none = census_new(false);

    census_describe(census, &left->sums);
    memcpy(left->digests, census->digests, sizeof left->digests);
    int err = meta_segments(meta, 0, subtract_row, left);
    *right = !left->sums.doubted && left->sums.count == 0 &&
             memcmp(&left->sums.totals, &none->sums.totals, sizeof none->sums.totals) == 0 &&
             memcmp(left->digests, none->digests, sizeof none->digests) == 0;
    census_free(left);
    census_free(none);
    return err;
}

/* 0.1.0 changes the rows and leaves this note alone. So the note names the save that it is of. */
static void write_stamp(struct writer *out, struct meta_position position, size_t undo_len)
{
    write_uint(out, NOTE_VERSION, 4);
    write_uint(out, position.epoch, 8);
    write_uint(out, position.seq, 8);
    write_uint(out, undo_len, 8);
}

static void write_class(struct writer *out, const struct census_class *class)
{
    write_uint(out, (unsigned)class->kind, 4);
    write_uint(out, class->in_use ? 1 : 0, 1);
    write_uint(out, class->shape.k ? 1 : 0, 1);
    if (class->shape.k)
        shape_write(out, &class->shape);
    write_uint(out, class->slots, 8);
    write_uint(out, class->count, 8);
    write_uint(out, class->ids.first, 8);
    write_uint(out, class->ids.last, 8);
}

static struct census_class read_class(struct reader *in)
{
    struct census_class class = {0};

    class.kind = (enum meta_segment_kind)read_uint(in, 4);
    class.in_use = read_uint(in, 1) != 0;
    if (read_uint(in, 1))
        shape_read(in, &class.shape);
    class.slots = read_uint(in, 8);
    class.count = read_uint(in, 8);
    class.ids.first = read_uint(in, 8);
    class.ids.last = read_uint(in, 8);
    return class;
}

static uint64_t holders_of(const struct census_totals *totals)
{
    uint64_t holders = 0;

    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        if (totals->used_bytes[slot])
            holders |= BIT(slot);
    return holders;
}

void census_write_note(const struct census *census, struct meta_position position, size_t undo_len,
                       struct writer *out)
{
    const struct census_totals *totals = &census->sums.totals;

    if (!census->known || !census->large || census->sums.doubted)
        return;
    write_stamp(out, position, undo_len);
    write_uint(out, totals->sealed, 8);
    write_uint(out, totals->empty, 8);
    write_uint(out, totals->live_bytes, 8);
    write_uint(out, totals->stored_bytes, 8);
    write_uint(out, totals->dead_bytes, 8);
    write_uint(out, holders_of(totals), 8);
    FOR_EACH_BIT (slot, holders_of(totals)) {
        write_uint(out, totals->used_bytes[slot], 8);
        for (unsigned directory = 0; directory < SHARD_DIRECTORIES; directory++)
            write_uint(out, census->digests[slot][directory], 8);
    }
    for (size_t i = 0; i < census->sums.count; i++)
        write_class(out, &census->sums.classes[i]);
}

/* What follows the stamp. Returns whether it is well formed. */
static bool read_sums(struct census *census, struct reader *in)
{
    struct census_totals *totals = &census->sums.totals;

    totals->sealed = read_uint(in, 8);
    totals->empty = read_uint(in, 8);
    totals->live_bytes = read_uint(in, 8);
    totals->stored_bytes = read_uint(in, 8);
    totals->dead_bytes = read_uint(in, 8);
    FOR_EACH_BIT (slot, read_uint(in, 8)) {
        totals->used_bytes[slot] = read_uint(in, 8);
        for (unsigned directory = 0; directory < SHARD_DIRECTORIES; directory++)
            census->digests[slot][directory] = read_uint(in, 8);
    }
    while (in->left && !in->bad) {
        struct census_class class = read_class(in);
        if (in->bad || class.count == 0 || find_exactly(&census->sums, &class))
            return false;
        add_class(&census->sums, class);
    }
    return !in->bad;
}

int census_attach(struct census *census, struct meta *meta)
{
    struct meta_position position;
    struct writer stamp = {0};
    uint8_t *note = NULL, *undo = NULL;
    size_t len = 0, undo_len = 0;

    forget_all(census);
    int err = meta_note(meta, META_NOTE_CENSUS, &note, &len);
    if (!err && len)
        err = meta_position(meta, &position);
    if (!err && len)
        err = meta_note(meta, META_NOTE_UNDO, &undo, &undo_len);
    if (!err && len) {
        write_stamp(&stamp, position, undo_len);
        bool current = len > stamp.len && memcmp(note, stamp.data, stamp.len) == 0;
        if (current &&
            read_sums(census, &(struct reader){note + stamp.len, len - stamp.len, false}))
            follow(census, meta);
    }
    free(stamp.data);
    free(undo);
    free(note);
    return err;
}

bool census_is_known(const struct census *census)
{
    return census->known;
}

bool census_is_large(const struct census *census)
{
    return census->large;
}

uint64_t census_changes(const struct census *census)
{
    return census->changes;
}

const struct census_totals *census_totals(const struct census *census)
{
    return &census->sums.totals;
}

uint64_t census_digest(const struct census *census, unsigned slot, unsigned directory)
{
    return census->digests[slot][directory];
}

void census_describe(const struct census *census, struct census_view *out)
{
    *out = (struct census_view){.totals = census->sums.totals, .doubted = census->sums.doubted};
    for (size_t i = 0; i < census->sums.count; i++)
        add_class(out, census->sums.classes[i]);
}

uint64_t census_view_slots(const struct census_view *view, const struct census_class *class)
{
    return class->slots || !class->shape.k ? class->slots : holders_of(&view->totals);
}
