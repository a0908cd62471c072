/* An inode as the first columns of a result. Private to this folder. */
#ifndef META_INODE_ROW_H
#define META_INODE_ROW_H

#include "meta/schema.h"
#include "meta/sql.h"

#define SELECT_INODE "SELECT inode.ino, " INODE_FIELDS
#define INODE_COLUMNS 17

/* A row callback for SELECT_INODE. `arg` is a struct meta_inode. */
int inode_take_row(sqlite3_stmt *stmt, void *arg);

#endif
