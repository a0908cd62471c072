/* The digest of a directory is the sum of its objects' digests, so it can be kept up to date as
 * they come and go. Equal digests mean the same names with the same lengths. */
#ifndef FS_NODE_DIGEST_H
#define FS_NODE_DIGEST_H

#include <stdint.h>

uint64_t object_digest(const char *name, uint64_t bytes);

#endif
