/* Keys, region and endpoint, from where the AWS tools keep them. */
#ifndef FS_NODE_S3_CONFIG_H
#define FS_NODE_S3_CONFIG_H

#include "fs/node/backend.h"
#include "fs/node/bucket.h"

struct s3_keys {
    char id[256], secret[256], token[4096];
};

struct s3_config {
    struct s3_keys keys;
    char region[64];
    char endpoint[512]; /* "" for Amazon's own. */
    char addressing_style[16];
    char ca_bundle[PATH_MAX];
};

/* Reads the environment and local files only. -ENODEV, or the errno of a shortage on this machine,
 * with the cause in `request`. */
int s3_config_load(const struct bucket *bucket, struct request *request, struct s3_config *out);

/* The bucket's URL, with no final slash. The caller frees it. */
char *s3_config_url(const struct s3_config *config, const struct bucket *bucket);

#endif
