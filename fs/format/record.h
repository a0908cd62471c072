/* A journal record: row changes, and what makes the bytes that they point to durable. Pure. */
#ifndef FS_FORMAT_RECORD_H
#define FS_FORMAT_RECORD_H

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/crypt/cipher.h"
#include "fs/format/layout.h"
#include "fs/node/node.h"

#define JOURNAL_PREFIX "journal/"

/* A decoded record. Its pointers lead into the bytes that it was decoded from. */
struct record {
    unsigned format;               /* That of the volume when it was written. */
    uint64_t volume, file, offset; /* Where it was written. */
    uint64_t epoch;                /* The id, not the counter. */
    uint64_t seq;                  /* Its number. Records count from 1, on through all epochs. */
    const uint8_t *changes;        /* An SQLite changeset. */
    size_t changes_len;
    struct reader entries; /* For record_next_entry. */
    size_t padded_len;     /* How far on the next record starts. */
};

/* About a segment that is unsealed in the rows as of this record. */
struct record_entry {
    enum {
        RECORD_TAIL = 1, /* It gained these bytes. */
        RECORD_SEAL = 2, /* It has since been written, durably, with this layout. */
    } type;
    struct segment segment; /* For a tail, only the id. */
    uint64_t start, len;    /* For a tail: where in the segment `bytes` belong. */
    const uint8_t *bytes;
    struct frame_table table; /* For a seal. */
};

/* Build a body with these. */
void record_begin(struct writer *out, uint64_t epoch, uint64_t seq, const uint8_t *changes,
                  size_t len);
void record_add_tail(struct writer *out, uint64_t segment, uint64_t start, const uint8_t *bytes,
                     size_t len);
void record_add_seal(struct writer *out, const struct segment *segment,
                     const struct frame_table *table);

/* The record as it stands at that place, and nowhere else. The caller unrefs it. */
struct slice record_wrap(struct writer *body, unsigned format, uint64_t volume, uint64_t file,
                         uint64_t offset);

/* -EBADMSG unless `data` starts with a sound record, which then points into it. */
int record_decode(const uint8_t *data, size_t len, struct record *out);

/* The same two for a volume with this key, which is NULL if it has no encryption. A record that is
 * not encrypted under it is not sound. The record may point into *plain instead, which the caller
 * frees, and which is NULL after a failure. */
struct slice record_wrap_with(const struct master_key *key, struct writer *body, unsigned format,
                              uint64_t volume, uint64_t file, uint64_t offset);
int record_decode_with(const struct master_key *key, const uint8_t *data, size_t len,
                       struct record *out, uint8_t **plain);

/* Take the next of a decoded record's entries, if there is one. */
bool record_next_entry(struct reader *entries, struct record_entry *out);

/* A journal file's number is its epoch's counter, times 2^32, plus a serial. */
void journal_name(uint64_t number, char name[NODE_NAME_BYTES]);
bool journal_parse_name(const char *name, uint64_t *number);

#endif
