/* The location of an S3 node: s3://BUCKET/PREFIX?endpoint=URL&profile=NAME&region=NAME, and
 * &size=SIZE. */
#ifndef FS_NODE_BUCKET_H
#define FS_NODE_BUCKET_H

#include <stdbool.h>
#include <stdint.h>

struct bucket {
    char name[256];
    char prefix[896]; /* "", or ends in a slash. With an object's name it fits in a key. */
    char endpoint[512], profile[128], region[64]; /* "" where not given. */
    uint64_t size_bytes;                          /* How much the node may hold; 0 for no limit. */
};

/* Whether the location starts with s3://. It may still be invalid. */
bool bucket_named(const char *location);

/* These return NULL, or what is wrong. That never quotes the input, which may hold a secret. */
const char *bucket_parse(const char *location, struct bucket *out);
const char *bucket_tidy_endpoint(char *url);
const char *bucket_check_region(const char *region);

char *bucket_format(const struct bucket *bucket); /* The canonical location. The caller frees it. */

#endif
