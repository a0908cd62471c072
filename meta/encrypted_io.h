/* SQLite's reads and writes of an encrypted file, turned into those of its stored bytes. Private to
 * this folder. All return SQLite's results. */
#ifndef META_ENCRYPTED_IO_H
#define META_ENCRYPTED_IO_H

#include "meta/encryption.h"
#include "meta/pages.h"

struct encrypted_io {
    const struct meta_cipher *cipher;
    enum meta_unit unit;

    /* The stored bytes. */
    int (*read)(void *file, void *data, int len, int64_t offset);
    int (*write)(void *file, const void *data, int len, int64_t offset);
    void *file;

    /* In a log: the header of the frame whose page comes next, and its offset, or 0. */
    uint8_t header[LOG_FRAME_HEADER_BYTES];
    int64_t header_at;
};

/* How many stored bytes come before the first that SQLite sees. */
int64_t encrypted_start(const struct encrypted_io *io);

int encrypted_read(const struct encrypted_io *io, void *data, int len, int64_t offset);

/* A write that is not of a kind that SQLite is known to make is refused, and never passed on. */
int encrypted_write(struct encrypted_io *io, const void *data, int len, int64_t offset);

/* A log's frame, counted from 0, with its header. SQLITE_CORRUPT unless it passes its tag. */
int encrypted_read_frame(const struct encrypted_io *io, int64_t index,
                         uint8_t frame[LOG_FRAME_BYTES]);

#endif
