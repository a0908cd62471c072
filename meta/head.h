/* The head of an encrypted volume file: see encryption.h. Private to this folder. */
#ifndef META_HEAD_H
#define META_HEAD_H

#include "meta/private.h"

/* Give one encrypted file the head of another. Returns SQLite's result. */
int head_copy(sqlite3 *from, sqlite3 *to);

#endif
