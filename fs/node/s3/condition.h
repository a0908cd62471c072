/* Conditional writes. Servers differ in how they want a condition put, and some take none. */
#ifndef FS_NODE_S3_CONDITION_H
#define FS_NODE_S3_CONDITION_H

#include "fs/node/s3/client.h"

/* The header line that makes a write depend on the object's having this ETag or, for NULL, on its
 * absence. The caller frees it. NULL if the server takes no conditions. */
char *s3_condition(enum conditions form, const char *etag);

/* The server refused a condition in this form that was true, so go on to the next form. */
void s3_condition_refused(struct s3_client *client, enum conditions form);

/* Perform a PUT of an object whose contents change. A try that we gave up on may still be with the
 * server, so each is tied to the object that it replaces, and cannot undo a later write. */
int s3_replace(struct s3_client *client, struct request *request, struct s3_call *call);

#endif
