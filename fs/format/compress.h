/* Compressing one frame with Zstandard, and getting it back. No I/O and no locks. */
#ifndef FS_FORMAT_COMPRESS_H
#define FS_FORMAT_COMPRESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* For the frames of one segment, in order. */
struct compressor;

struct compressor *compressor_new(unsigned level) __attribute__((returns_nonnull));
void compressor_free(struct compressor *compressor);

/* `len` is at most FRAME_BYTES_MAX. Returns the compressed bytes, which last until the next call,
 * or NULL if they would not save a sixteenth. */
const uint8_t *compress_frame(struct compressor *compressor, const uint8_t *plain, size_t len,
                              size_t *compressed_len);

/* Whether `stored`, which may be any bytes, is one compressed frame of exactly `plain_len` bytes.
 * If not, `plain` holds junk. */
bool decompress_frame(const uint8_t *stored, size_t stored_len, uint8_t *plain, size_t plain_len);

#endif
