/* Finding frames, and the stored form of what describes them. docs/format.md gives the bytes. */
#include "fs/format/framing.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"

#include <assert.h>

#define FLAG_TABLE 1
#define FLAG_ENCRYPTED 2
#define ENTRY_RAW 0 /* In the table, for a frame that is not compressed. */

#define RATIO_STEPS 256 /* How finely framing_stored_share tells frames apart. */

uint64_t framing_encrypted_length(uint64_t plain_length)
{
    return plain_length + div_up(plain_length, BIT(FRAME_BITS_ENCRYPTED)) * CIPHER_TAG_BYTES;
}

uint64_t framing_encrypted_capacity(uint64_t stored_length)
{
    uint64_t frames = div_up(stored_length, BIT(FRAME_BITS_ENCRYPTED) + CIPHER_TAG_BYTES);

    return sub_or_0(stored_length, frames * CIPHER_TAG_BYTES);
}

static uint32_t tag_bytes(const struct framing *framing)
{
    return framing->encrypted ? CIPHER_TAG_BYTES : 0;
}

uint32_t framing_count(const struct framing *framing)
{
    return (uint32_t)div_up(framing->plain_length, BIT(framing->frame_bits));
}

static uint32_t plain_len_of(const struct framing *framing, uint32_t index)
{
    uint32_t start = index << framing->frame_bits;

    return (uint32_t)min_u64(BIT(framing->frame_bits), framing->plain_length - start);
}

static struct frame_place place_of(const struct framing *framing, const struct frame_table *table,
                                   uint32_t index)
{
    struct frame_place place = {
        .index = index,
        .plain_start = index << framing->frame_bits,
        .plain_len = plain_len_of(framing, index),
    };

    if (framing->has_table) {
        place.stored_start = index > 0 ? table->stored_ends[index - 1] : 0;
        place.stored_len = table->stored_ends[index] - place.stored_start;
        place.compressed = place.stored_len - tag_bytes(framing) < place.plain_len;
    } else {
        place.stored_start = place.plain_start + index * tag_bytes(framing);
        place.stored_len = place.plain_len + tag_bytes(framing);
    }
    return place;
}

struct frame_place framing_find(const struct framing *framing, const struct frame_table *table,
                                uint64_t offset)
{
    assert(framing_is_present(framing) && offset < framing->plain_length);
    return place_of(framing, table, (uint32_t)(offset >> framing->frame_bits));
}

struct byte_run framing_stored_run(const struct framing *framing, const struct frame_table *table,
                                   struct byte_run plain)
{
    if (framing_is_verbatim(framing))
        return plain;
    assert(plain.len > 0);

    struct frame_place first = framing_find(framing, table, plain.start);
    struct frame_place last = framing_find(framing, table, plain.start + plain.len - 1);
    return (struct byte_run){first.stored_start,
                             last.stored_start + last.stored_len - first.stored_start};
}

uint64_t framing_plain_from(const struct framing *framing, const struct frame_table *table,
                            uint64_t stored_offset)
{
    if (framing_is_verbatim(framing))
        return stored_offset;

    uint32_t low = 0, high = framing_count(framing);
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;

        if (place_of(framing, table, middle).stored_start < stored_offset)
            low = middle + 1;
        else
            high = middle;
    }
    return min_u64((uint64_t)low << framing->frame_bits, framing->plain_length);
}

/* This runs for every change of a row, so the frames are counted into steps and not sorted. */
uint64_t framing_stored_share(const struct framing *framing, const struct frame_table *table,
                              uint64_t live)
{
    struct {
        uint32_t plain, stored;
    } steps[RATIO_STEPS + 1] = {0};
    uint32_t count = framing_count(framing);
    uint64_t share = 0;

    assert(framing->has_table);
    for (uint32_t index = 0; index < count; index++) {
        struct frame_place place = place_of(framing, table, index);
        uint32_t step = place.stored_len * RATIO_STEPS / place.plain_len;

        step = (uint32_t)min_u64(step, RATIO_STEPS);
        steps[step].plain += place.plain_len;
        steps[step].stored += place.stored_len;
    }
    for (int step = RATIO_STEPS; step >= 0 && live > 0; step--) {
        uint64_t taken = min_u64(live, steps[step].plain);

        if (taken > 0)
            share += div_up(taken * steps[step].stored, steps[step].plain);
        live -= taken;
    }
    return share;
}

void framing_write(struct writer *out, const struct framing *framing, uint64_t stored_length)
{
    write_uint(out, stored_length, 4);
    write_uint(out, framing->method, 1);
    write_uint(out, framing->level, 1);
    write_uint(out, framing->frame_bits, 1);
    write_uint(
        out, (framing->has_table ? FLAG_TABLE : 0) | (framing->encrypted ? FLAG_ENCRYPTED : 0), 1);
    if (framing->encrypted)
        write_bytes(out, framing->seed, sizeof framing->seed);
}

static bool is_consistent(const struct framing *framing, uint64_t stored_length)
{
    if (framing->frame_bits < FRAME_BITS_MIN || framing->frame_bits > FRAME_BITS_MAX)
        return false;
    bool compressing = framing->method == COMPRESSION_ZSTD && framing->level >= 1 &&
                       framing->level <= COMPRESSION_LEVEL_MAX;
    bool only_encrypted = framing->method == COMPRESSION_NONE && framing->level == 0 &&
                          framing->encrypted && !framing->has_table;
    if (!compressing && !only_encrypted)
        return false;

    uint64_t all_raw =
        framing->plain_length + (uint64_t)framing_count(framing) * tag_bytes(framing);
    if (!framing->has_table)
        return stored_length == all_raw;
    return framing_count(framing) <= FRAME_TABLE_ENTRIES_MAX && stored_length < all_raw;
}

void framing_read(struct reader *in, struct framing *framing, uint64_t *stored_length)
{
    *stored_length = read_uint(in, 4);
    framing->method = (uint8_t)read_uint(in, 1);
    framing->level = (uint8_t)read_uint(in, 1);
    framing->frame_bits = (uint8_t)read_uint(in, 1);

    uint64_t flags = read_uint(in, 1);
    framing->has_table = flags & FLAG_TABLE;
    framing->encrypted = flags & FLAG_ENCRYPTED;
    if (framing->encrypted)
        read_into(in, framing->seed, sizeof framing->seed);
    if ((flags & ~(uint64_t)(FLAG_TABLE | FLAG_ENCRYPTED)) ||
        !is_consistent(framing, *stored_length))
        in->bad = true;
}

void frame_table_write(struct writer *out, const struct framing *framing,
                       const struct frame_table *table)
{
    if (!framing->has_table)
        return;
    for (uint32_t index = 0; index < framing_count(framing); index++) {
        struct frame_place place = place_of(framing, table, index);

        write_uint(out, place.compressed ? place.stored_len - tag_bytes(framing) : ENTRY_RAW,
                   FRAME_TABLE_ENTRY_BYTES);
    }
}

void frame_table_read(struct reader *in, const struct framing *framing, uint64_t stored_length,
                      struct frame_table *table)
{
    if (in->bad || !framing->has_table)
        return;

    uint32_t count = framing_count(framing), end = 0;
    const uint8_t *entry = read_bytes(in, (size_t)count * FRAME_TABLE_ENTRY_BYTES);
    if (!entry)
        return;
    for (uint32_t index = 0; index < count; index++, entry += FRAME_TABLE_ENTRY_BYTES) {
        uint32_t len = entry[0] | (uint32_t)entry[1] << 8, plain_len = plain_len_of(framing, index);

        if (len >= plain_len)
            in->bad = true;
        end += (len == ENTRY_RAW ? plain_len : len) + tag_bytes(framing);
        if (table)
            table->stored_ends[index] = end;
    }
    if (end != stored_length)
        in->bad = true;
}
