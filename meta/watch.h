/* The hook behind meta_watch_segments. Private to this folder. */
#ifndef META_WATCH_H
#define META_WATCH_H

#include "meta/private.h"

/* A recorder_listener, whose argument is the struct meta. */
int watch_change(void *arg, const char *table, int operation, int64_t old_rowid, int64_t new_rowid);

#endif
