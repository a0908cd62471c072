/* The tables of the volume file. Private to this folder. */
#ifndef META_SCHEMA_H
#define META_SCHEMA_H

#include "meta/meta.h"

/* A table that the journal records and a checkpoint holds. A later format may add columns at its
 * end, each with a default, and leaves its key alone. So the rows and the records of an earlier
 * format load into it as they are. */
struct schema_table {
    const char *name;
    unsigned key_columns;                 /* They come first. */
    unsigned columns[META_FORMAT_NEWEST]; /* In each format from 1 up; 0 in one that lacks it. */
};

/* The order is format: a new table goes at the end. */
extern const struct schema_table schema_tables[];
extern const unsigned schema_table_count;

/* How many columns that entry of schema_tables has in that format; 0 if there is no such table. */
unsigned schema_columns(unsigned table, unsigned format);

/* The rows of the table `counter`. One that is missing counts as 0. */
enum schema_counter {
    COUNTER_NEXT_INO = 1,      /* Above every inode number. */
    COUNTER_INODES = 2,        /* How many the live tree has. */
    COUNTER_NEXT_SNAPSHOT = 3, /* Rows are born, and die, with this number. */
    COUNTER_LAST_CHANGE = 4,   /* What that was when the tree last changed, but for access times. */
    COUNTER_RESTORED = 5,      /* The view that was restored, until the tree changes again. */
    COUNTER_RESTORING = 6,     /* The view that is being restored. */
};

/* An inode's columns, but for its key and its lifetime. */
#define INODE_FIELDS                                                                               \
    "generation, mode, uid, gid, nlink, rdev, size, allocated, atime, atime_ns, mtime, mtime_ns,"  \
    " ctime, ctime_ns, parent, next_cookie"

/* The last part of an extent's key, and the test for the extent that parameters 1 and 2 name. */
#define EXTENT_SPREAD(start) start " % 65521"
#define EXTENT_KEY "ino = ?1 AND start = ?2 AND spread = " EXTENT_SPREAD("?2")

/* A new file gets its header first, before it has a log, and then its tables. */
int schema_format(struct meta *meta);
int schema_create(struct meta *meta);

/* How many more tables and indexes that format has than format 1. */
unsigned schema_trees_added(unsigned format);

/* Refuse a file that is not ours, has a newer format, or lacks the tables of its own. Sets
 * meta->format. */
int schema_verify(struct meta *meta);

#endif
