/* Listing a bucket, page by page. */
#ifndef FS_NODE_S3_LIST_H
#define FS_NODE_S3_LIST_H

#include "fs/node/s3/client.h"

typedef void s3_visit(void *arg, const char *name, uint64_t bytes);

/* Visit each object of the node whose name starts with `start`, housekeeping included. Errors are
 * those of s3_perform, and -ECANCELED once the request is unwanted. */
int s3_list_each(struct s3_client *client, struct request *request, const char *start,
                 s3_visit *visit, void *arg);

#endif
