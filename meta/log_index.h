/* The index of SQLite's log, held in this process's memory. SQLite would map it from a file, and it
 * has a checksum of plain pages in it. Private to this folder. */
#ifndef META_LOG_INDEX_H
#define META_LOG_INDEX_H

#include <stddef.h>

/* The connections to one file share it, from any thread. */
struct log_index;

struct log_index *log_index_new(void); /* NULL if memory ran out. */
void log_index_free(struct log_index *index);

/* A region, which starts zeroed and never moves. All have one size. NULL if memory ran out. */
void *log_index_region(struct log_index *index, size_t number, size_t bytes);

#endif
