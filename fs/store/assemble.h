/* Putting the parts of a store together. store_abandon takes them apart. */
#ifndef FS_STORE_ASSEMBLE_H
#define FS_STORE_ASSEMBLE_H

#include "fs/store/store.h"

/* Nothing is read yet. *out is set even on failure, for store_abandon. */
int store_new(const char *path, const struct store_options *options, struct store **out);

/* The caller frees *out. The path is taken for a file's even if it looks like a bucket's
 * address. */
int store_canonical_path(const char *path, char **out);

/* While it is being opened, and before any member is up: write nothing to the nodes after all. */
void store_only_read(struct store *store);

#endif
