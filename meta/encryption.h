/* An encrypted volume file. It starts with a head, which is clear and is its user's to fill, and
 * goes on with SQLite's pages, each encrypted alone. No plain byte of it reaches a disk: not in its
 * log, in the log's index, or in a temporary file. */
#ifndef META_ENCRYPTION_H
#define META_ENCRYPTION_H

#include "meta/meta.h"

#define META_HEAD_BYTES 4096
#define META_TRAILER_BYTES 40 /* What encrypting adds to a page. */

enum meta_unit {
    META_PAGE,
    META_LOG_FRAME,
    META_TEMPORARY_PAGE,
};

/* Any thread may call these. `stored` is `len` bytes and a trailer, and is `plain` or does not
 * overlap it. `index` counts the units of one file from 0. */
struct meta_cipher {
    void (*encrypt)(const void *key, enum meta_unit unit, uint64_t index, const uint8_t *plain,
                    size_t len, uint8_t *stored);
    bool (*decrypt)(const void *key, enum meta_unit unit, uint64_t index, const uint8_t *stored,
                    size_t len, uint8_t *plain);
    const void *key;
};

/* As meta_open and meta_create, which are these with a NULL cipher. It outlives the database. A
 * page that fails its tag is damage, so the key must be known to be the right one. */
int meta_open_with(const char *path, enum meta_mode mode, const struct meta_cipher *cipher,
                   struct meta **out);
int meta_create_with(const char *path, unsigned format, const struct meta_cipher *cipher,
                     struct meta **out);

/* The first bytes of any file, with zeros past its end. -EMEDIUMTYPE if it is no regular file. */
int meta_read_head(const char *path, uint8_t head[META_HEAD_BYTES]);

/* Whether those are the start of a database without encryption. */
bool meta_head_is_plain(const uint8_t head[META_HEAD_BYTES]);

/* Put this in the head of an encrypted file that is open for writing, unless it is there already.
 * It is synced with the next fold. A temporary database has no head. A failure does not stick. */
int meta_write_head(struct meta *meta, const uint8_t head[META_HEAD_BYTES]);

#endif
