/* The two XML documents that a server sends us. Both are untrusted. */
#ifndef FS_NODE_S3_XML_H
#define FS_NODE_S3_XML_H

#include "fs/node/backend.h"

#define S3_TEXT_BYTES 4096 /* A key has up to 1,024 bytes, and each may be escaped as three. */

struct s3_error {
    char code[64], message[256], region[64];
};

struct s3_object {
    char *key;
    uint64_t bytes;
};

struct s3_page {
    struct s3_object *objects;
    size_t count;
    char next[S3_TEXT_BYTES]; /* The token of the next page; "" on the last. */
};

void s3_parse_error(const void *xml, size_t len, struct s3_error *out); /* All "" if it is none. */

/* Whether it is a whole answer to ListObjectsV2. If not, there is nothing to free. */
bool s3_parse_page(const void *xml, size_t len, struct s3_page *out);
void s3_page_free(struct s3_page *page);

#endif
