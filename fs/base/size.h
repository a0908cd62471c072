/* Sizes as people type them. */
#ifndef FS_BASE_SIZE_H
#define FS_BASE_SIZE_H

#include <stdbool.h>
#include <stdint.h>

#define SIZE_PREFIXES "KMGTP"

/* Bytes, or 4K, 4m, 1.5G, 4MiB, 4MB and so on up to P. Every unit is a power of 1024. */
bool size_parse(const char *text, uint64_t *out);

/* Returns what follows the digits, or NULL if there are none or they overflow. */
const char *size_take_digits(const char *text, uint64_t *out);

#endif
