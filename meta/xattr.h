/* Extended attributes. */
#ifndef META_XATTR_H
#define META_XATTR_H

#include "meta/meta.h"

/* Sets *len, and copies the value if it fits. -ENODATA if there is none. */
int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, void *value, size_t size,
                   size_t *len);
int meta_xattr_set(struct meta *meta, uint64_t ino, const char *name, const void *value,
                   size_t len);
int meta_xattr_delete(struct meta *meta, uint64_t ino, const char *name);

/* In order of name. `visit` changes no row. */
int meta_xattrs(struct meta *meta, uint64_t ino,
                void (*visit)(void *arg, const char *name, size_t value_len), void *arg);

#endif
