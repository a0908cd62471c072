/* Powers, and operations on the rows of a matrix, for building codes and for solving them. */
#include "codec/gf.h"

uint8_t pb__gf_pow(uint8_t x, unsigned exponent)
{
    uint8_t result = 1;

    while (exponent) {
        if (exponent & 1)
            result = gf_mul(result, x);
        x = gf_mul(x, x);
        exponent >>= 1;
    }
    return result;
}

void pb__row_add(uint8_t *row, const uint8_t *other, uint8_t factor, size_t width)
{
    uint8_t table[32];

    if (!factor)
        return;
    /* The table holds the factor's products with each low half of a byte, and then with each high
     * half. ISA-L's vector routine is used for long rows. */
    gf_vect_mul_init(factor, table);
    if (width >= 64) {
        ec_encode_data_update((int)width, 1, 1, 0, table, (uint8_t *)other, &row);
        return;
    }
    for (size_t i = 0; i < width; i++)
        row[i] ^= table[other[i] & 15] ^ table[16 + (other[i] >> 4)];
}

size_t pb__row_weight(const uint8_t *row, size_t width)
{
    size_t weight = 0;

    for (size_t i = 0; i < width; i++)
        weight += row[i] != 0;
    return weight;
}

size_t pb__rows_reduce(uint8_t *rows, size_t height, size_t width, size_t columns)
{
    size_t rank = 0;

    for (size_t column = 0; column < columns && rank < height; column++) {
        size_t found = rank;
        while (found < height && !rows[found * width + column])
            found++;
        if (found == height)
            continue;

        /* Swap that row into place, scaling it so that its pivot is 1. Then clear the pivot's
         * column in all the other rows. */
        uint8_t *pivot = rows + rank * width, *from = rows + found * width;
        uint8_t inverse = gf_inv(from[column]);
        for (size_t i = 0; i < width; i++) {
            uint8_t scaled = gf_mul(from[i], inverse);
            from[i] = pivot[i];
            pivot[i] = scaled;
        }
        for (size_t row = 0; row < height; row++)
            if (row != rank)
                pb__row_add(rows + row * width, pivot, rows[row * width + column], width);
        rank++;
    }
    return rank;
}
