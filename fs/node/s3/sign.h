/* AWS Signature Version 4. libcurl has a signer, but the one in 7.88 sends the date twice if it is
 * given one, so it cannot make up for a wrong clock. */
#ifndef FS_NODE_S3_SIGN_H
#define FS_NODE_S3_SIGN_H

#include "fs/node/s3/config.h"
#include "fs/node/s3/http.h"

#include <time.h>

/* Percent-encode as the signature demands. A path keeps its slashes, and a value in a query does
 * not. The caller frees the result. */
char *s3_escape_path(const char *text);
char *s3_escape_value(const char *text);

/* Add the headers that sign `call`. Its URL must be escaped, with its parameters in order. */
void s3_sign(struct http_call *call, const struct s3_keys *keys, const char *region, time_t now);

#endif
