/* The families of codes, each built in a file of its own, and small tools that they share. */
#ifndef CODEC_CODES_FAMILIES_H
#define CODEC_CODES_FAMILIES_H

#include "codec/code.h"
#include "codec/gf.h"

extern const struct family pb__rs, pb__pb1, pb__pb2, pb__pb3, pb__pb_binary, pb__pb_zigzag,
    pb__pb_all, pb__pb_all2, pb__zigzag, pb__evenodd, pb__rdp, pb__rotated_rs, pb__lrc, pb__pm_msr,
    pb__less, pb__clay, pb__pb_gray, pb__pb_radix;

/* A run of consecutive numbers. */
struct span {
    unsigned first, end;
};

static inline bool span_has(struct span span, unsigned x)
{
    return x >= span.first && x < span.end;
}

/* One of `parts` runs that share out 0..count-1 evenly, the longer runs first. */
static inline struct span even_part(unsigned count, unsigned parts, unsigned part)
{
    unsigned size = count / parts, spare = count % parts;
    unsigned first = part * size + (part < spare ? part : spare);

    return (struct span){first, first + size + (part < spare)};
}

static inline bool is_power_of_two(unsigned x)
{
    return x && !(x & (x - 1));
}

/* base^exponent, or some number above PB_MAX_ALPHA if that is larger. */
static inline unsigned alpha_power(unsigned base, unsigned exponent)
{
    unsigned power = 1;

    while (exponent-- && power <= PB_MAX_ALPHA)
        power *= base;
    return power;
}

/* Digits of a sub-chunk's index, place 0 the lowest. */
static inline unsigned digit(unsigned index, unsigned place, unsigned radix)
{
    return index / alpha_power(radix, place) % radix;
}

static inline unsigned with_digit(unsigned index, unsigned place, unsigned radix, unsigned value)
{
    const unsigned unit = alpha_power(radix, place);

    return index - digit(index, place, radix) * unit + value * unit;
}

/* List sub-chunk t of shard j in a Reed-Solomon plane: row e gets factor * point^e. */
static inline void list_in_plane(pb_code *code, unsigned plane, unsigned j, unsigned t,
                                 uint8_t point, uint8_t factor)
{
    for (unsigned e = 0; e < code->r; e++, factor = gf_mul(factor, point))
        *code_check(code, plane, e, j, t) = factor;
}

/* Let the repair of `lost` read every symbol of one check. */
static inline void read_check(pb_code *code, unsigned lost, unsigned plane, unsigned row)
{
    const uint8_t *check = code_check(code, plane, row, 0, 0);
    bool *reads = code_read(code, lost, 0, 0);

    for (unsigned symbol = 0; symbol < code->symbols; symbol++)
        reads[symbol] |= check[symbol] != 0;
}

#endif
