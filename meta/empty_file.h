/* A file for SQLite that is empty, lies nowhere, and refuses to be written. Private to this folder.
 */
#ifndef META_EMPTY_FILE_H
#define META_EMPTY_FILE_H

#include "meta/private.h"

int empty_file_open(sqlite3_file *file); /* Returns SQLite's result. */

#endif
