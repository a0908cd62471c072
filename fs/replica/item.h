/* What a stream says: a header, and then items in order of inode. docs/format.md has the layout.
 *
 * Whatever is read has been checked as far as that can be done without a volume, unless the stream
 * has failed. How the inodes fit together is for the receiver to check. */
#ifndef FS_REPLICA_ITEM_H
#define FS_REPLICA_ITEM_H

#include "fs/replica/stream.h"
#include "fs/store/versions.h"
#include "meta/receiving.h"

struct item_header {
    struct meta_snapshot snapshot;  /* Its number is not sent. */
    struct meta_stream_place start; /* Inode 0 unless the stream is resumed. */
    uint64_t ino_limit;             /* Above all of the sender's inode numbers. */
};

bool item_header_is_full(const struct item_header *header);

/* The values are in the stream. */
enum item_kind {
    ITEM_END,
    ITEM_REMOVE, /* The inode is gone. */
    ITEM_INODE,
    ITEM_DATA, /* A range of the last inode. Its bytes follow. */
    ITEM_HOLE,
};

/* An ITEM_INODE has these beside those of enum rewrite_part. */
#define ITEM_FRESH (1 << 2) /* It owes nothing to an inode that had its number before. */

struct item {
    enum item_kind kind;
    uint64_t ino;
    struct version version; /* Of an ITEM_INODE, with the lists that `flags` names. */
    unsigned flags;
    uint64_t start, length; /* Of data or a hole. */
};

void item_put_header(struct stream_out *out, const struct item_header *header);
void item_put(struct stream_out *out, const struct item *item);

struct item_reader {
    struct stream_in in;
    struct item_header header;

    /* The next item must come after this. */
    uint64_t ino, offset;
    uint64_t size; /* 0 unless that inode is a regular file. */
};

/* This reads the header. */
void item_reader_open(struct item_reader *reader, struct stream_source source);

/* The caller takes the bytes of an ITEM_DATA from the stream, and frees out->version in any case.
 * After a failure it is ITEM_END. */
void item_get(struct item_reader *reader, struct item *out);

#endif
