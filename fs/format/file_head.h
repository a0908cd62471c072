/* The head of an encrypted volume file: what it takes to find the key to the rest. It is a copy of
 * parts of the root, and no tag covers it, so the root has the last word. Pure. */
#ifndef FS_FORMAT_FILE_HEAD_H
#define FS_FORMAT_FILE_HEAD_H

#include "fs/base/buf.h"
#include "fs/format/root.h"
#include "meta/encryption.h"

struct file_head {
    struct volume_slots root;
    char *locations[STORE_MAX_NODES]; /* As many as fit, for when these slots are out of date. */
    unsigned location_count;
};

/* It has META_HEAD_BYTES. The caller unrefs it. */
struct slice file_head_encode(const struct root *root);

/* -EBADMSG or -EPROTONOSUPPORT, which leave `out` empty. */
int file_head_decode(const uint8_t data[META_HEAD_BYTES], struct file_head *out);
void file_head_free(struct file_head *head);

/* Whether it starts as one does, sound or not. */
bool file_head_has_magic(const uint8_t data[META_HEAD_BYTES]);

#endif
