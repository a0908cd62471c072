/* The back end for a node in an S3 bucket. Only this header is for use outside the folder. */
#ifndef FS_NODE_S3_S3_H
#define FS_NODE_S3_S3_H

#include "fs/node/backend.h"

/* From s3.c, or from absent.c in a build without libcurl. */
extern const struct backend s3_backend;

#endif
