/* Arithmetic in GF(2^8), polynomial 0x11d, on coefficients. Shard bytes go through the kernels. */
#ifndef CODEC_GF_H
#define CODEC_GF_H

#include <isa-l/erasure_code.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

uint8_t pb__gf_pow(uint8_t x, unsigned exponent); /* 0^0 is 1. */

/* row += factor * other */
void pb__row_add(uint8_t *row, const uint8_t *other, uint8_t factor, size_t width);
size_t pb__row_weight(const uint8_t *row, size_t width); /* How many entries are not zero. */

/* Gauss-Jordan elimination with pivots in the first `columns` columns. Returns the rank; the rows
 * with a pivot come first, in the order of their pivots. */
size_t pb__rows_reduce(uint8_t *rows, size_t height, size_t width, size_t columns);

#endif
