/* Numbers as people type and read them. */
#ifndef TOOLS_UNITS_H
#define TOOLS_UNITS_H

#include <stdbool.h>
#include <stdint.h>

/* Decimal digits and nothing else. */
bool units_parse_count(const char *text, unsigned *out);

/* Bytes, or 4K, 4m, 1.5G, 4MiB, 4MB and so on up to P. Every unit is a power of 1024. */
bool units_parse_size(const char *text, uint64_t *out);

/* Returned by value, so that several fit in one printf. */
struct units_text {
    char text[24];
};

struct units_text units_size(uint64_t bytes);       /* "512 B", "1.5 MiB", "120 GiB". */
struct units_text units_duration(uint64_t seconds); /* "45 s", "3 min 20 s", "2 h 5 min". */

/* "s", unless count is 1. */
const char *units_plural(uint64_t count);

#endif
