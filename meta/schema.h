/* The tables of the volume file. Private to this folder. */
#ifndef META_SCHEMA_H
#define META_SCHEMA_H

#include "meta/meta.h"

/* The tables that the journal records and a checkpoint holds. The order is format. */
extern const char *const schema_tables[];
extern const unsigned schema_table_count;

/* The last part of an extent's key, and the test for the extent that parameters 1 and 2 name. */
#define EXTENT_SPREAD(start) start " % 65521"
#define EXTENT_KEY "ino = ?1 AND start = ?2 AND spread = " EXTENT_SPREAD("?2")

/* A new file gets its header first, before it has a log, and then its tables. */
int schema_format(struct meta *meta);
int schema_create(struct meta *meta);

/* Refuse a file that is not ours, has another format, or lacks a recorded table. */
int schema_verify(struct meta *meta);

#endif
