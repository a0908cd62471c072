/* Little-endian fields in and out of byte strings, and their checksum. */
#ifndef FS_BASE_BYTES_H
#define FS_BASE_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* CRC32C of `data`, continuing from `crc`; 0 starts a new one. */
uint32_t crc32c(uint32_t crc, const void *data, size_t len);

uint64_t bytes_load(const uint8_t *at, unsigned width);
void bytes_store(uint8_t *at, uint64_t value, unsigned width);

/* Starts zeroed and grows as needed. The owner frees `data`. */
struct writer {
    uint8_t *data;
    size_t len, capacity;
};

void write_uint(struct writer *out, uint64_t value, unsigned width);
void write_bytes(struct writer *out, const void *data, size_t len);
void write_text(struct writer *out, const char *text); /* A 2-byte length, then the bytes. */

/* Reading past the end sets `bad` and yields zeros, so a parser checks once, when it is done. */
struct reader {
    const uint8_t *data;
    size_t left;
    bool bad;
};

uint64_t read_uint(struct reader *in, unsigned width);
const uint8_t *read_bytes(struct reader *in, size_t len); /* NULL past the end. */
void read_into(struct reader *in, void *out, size_t len);
void read_text(struct reader *in, char *text, size_t size); /* Too long, or a NUL inside, is bad. */

#endif
