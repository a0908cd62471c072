/* An inode as the first columns of a result. Private to this folder. */
#ifndef META_INODE_ROW_H
#define META_INODE_ROW_H

#include "meta/sql.h"

#define INODE_COLUMNS 17

/* A row callback for "SELECT inode.*". `arg` is a struct meta_inode. */
int inode_take_row(sqlite3_stmt *stmt, void *arg);

#endif
